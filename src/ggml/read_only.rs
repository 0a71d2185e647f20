//! The values of the types that are read, but not written.

use half::f16;

use super::block::{field, fill, half_at};
use super::codebooks::IQ1_S;

/// An entry of the IQ1 types, whose levels -1, 0 and 1 all move an eighth up or down.
fn fill_iq1(values: &mut [f32], scale: f32, entry: usize, is_lowered: bool) {
    let shift = if is_lowered { -1.125 } else { -0.875 };
    fill(values, scale, |place| {
        f32::from(IQ1_S[entry] >> (2 * place) & 3) + shift
    });
}

fn word_at(bytes: &[u8], at: usize) -> u16 {
    u16::from_le_bytes([bytes[at], bytes[at + 1]])
}

/// A scale, the entries' low bytes, and for each 4 entries a word: their high bits, a factor and the shift.
pub(super) fn iq1_s(block: &[u8], values: &mut [f32]) {
    for (run, values) in values.chunks_mut(8).enumerate() {
        let word = word_at(block, 34 + run / 4 * 2);
        let entry = usize::from(block[2 + run]) | usize::from(word >> (run % 4 * 3) & 7) << 8;
        fill_iq1(
            values,
            half_at(block, 0) * f32::from(2 * (word >> 12 & 7) + 1),
            entry,
            word >> 15 == 1,
        );
    }
}

/// The entries' low bytes, 4 bits with each one's high bits and shift, and 4 words. Each word has 4
/// factors, and a quarter of the scale.
pub(super) fn iq1_m(block: &[u8], values: &mut [f32]) {
    let words = [48, 50, 52, 54].map(|at| word_at(block, at));
    let scale = f16::from_bits(words.iter().rfold(0, |bits, word| bits << 4 | word >> 12)).to_f32();
    for (run, values) in values.chunks_mut(8).enumerate() {
        let (high, factor) = (
            field(&block[32..], 4, 1, run),
            words[run / 8] >> (run / 2 % 4 * 3) & 7,
        );
        let entry = usize::from(block[run]) | usize::from(high & 7) << 8;
        fill_iq1(
            values,
            scale * f32::from(2 * factor + 1),
            entry,
            high >> 3 == 1,
        );
    }
}

/// Three stretches of bytes, each of which is a fraction in base 3, and then a scale.
pub(super) fn tq1_0(block: &[u8], values: &mut [f32]) {
    fill(values, half_at(block, 52), |index| {
        let (start, stride, place) = match index {
            ..160 => (0, 32, index),
            160..240 => (32, 16, index - 160),
            _ => (48, 4, index - 240),
        };
        let fraction = block[start + place % stride].wrapping_mul(3u8.pow((place / stride) as u32));
        f32::from((u16::from(fraction) * 3) >> 8) - 1.0
    });
}

/// A power of two, and 4-bit floats.
pub(super) fn mxfp4(block: &[u8], values: &mut [f32]) {
    const DOUBLED: [i8; 16] = [0, 1, 2, 3, 4, 6, 8, 12, 0, -1, -2, -3, -4, -6, -8, -12];
    let scale = 2f64.powi(i32::from(block[0]) - 128) as f32;
    fill(values, scale, |index| {
        DOUBLED[usize::from(field(&block[1..], 4, 16, index))].into()
    });
}
