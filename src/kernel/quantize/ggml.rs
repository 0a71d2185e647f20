//! Lays steps out in the blocks of GGML's types, and finds one that holds them with no change of any value.

use candle_core::quantized::GgmlDType;
use half::f16;

use super::steps::{Shift, Steps};

/// What a type adds to `scale * step`.
#[derive(Clone, Copy)]
enum Base {
    /// `-scale` times this step.
    Fixed(u8),
    /// `-scale` times a step of each block's choice, up to this one.
    Chosen(u8),
    /// Any `f16`.
    Float,
}

/// The types that candle multiplies with, smallest first, with their highest steps. In a K-quant,
/// all the sub-blocks of a block get the same scale.
const TYPES: [(GgmlDType, u8, Base); 10] = [
    (GgmlDType::Q2K, 3, Base::Chosen(15)),
    (GgmlDType::Q3K, 7, Base::Fixed(4)),
    (GgmlDType::Q4_0, 15, Base::Fixed(8)),
    (GgmlDType::Q4K, 15, Base::Chosen(63)),
    (GgmlDType::Q4_1, 15, Base::Float),
    (GgmlDType::Q5_0, 31, Base::Fixed(16)),
    (GgmlDType::Q5K, 31, Base::Chosen(63)),
    (GgmlDType::Q5_1, 31, Base::Float),
    (GgmlDType::Q6K, 63, Base::Fixed(32)),
    (GgmlDType::Q8_0, 255, Base::Fixed(128)),
];

/// The elements in the smallest block.
pub(crate) const SMALLEST_BLOCK: usize = 32;

/// `value` as an `f16`, if that is the same number.
pub(crate) fn as_half(value: f32) -> Option<f16> {
    Some(f16::from_f32(value)).filter(|half| half.to_f32() == value)
}

/// The smallest type that holds a tensor whose last dimension is `width`, and its bytes.
pub(crate) fn smallest(steps: Steps, width: usize) -> Option<(GgmlDType, Vec<u8>)> {
    let fits = |size: usize| width.is_multiple_of(size) && steps.run().is_multiple_of(size);
    TYPES
        .into_iter()
        .filter(|(dtype, ..)| fits(dtype.block_size()))
        .find_map(|(dtype, top, base)| Some((dtype, encode(steps, dtype, top, base)?)))
}

fn encode(all: Steps, dtype: GgmlDType, top: u8, base: Base) -> Option<Vec<u8>> {
    let (size, run, low) = (dtype.block_size(), all.run(), all.levels[0] as f32);
    let (mut out, mut moved) = (Vec::new(), Vec::with_capacity(size));
    for (index, steps) in all.steps.chunks(size).enumerate() {
        let entry = index * size / run;
        let (scale, shift) = (all.scales[entry], all.shift.map(|values| values[entry]));
        // The step that stands for 0, if a whole one does.
        let zero = match shift {
            Shift::None => Some(-low),
            Shift::ZeroPoint(zero) => Some(zero - low),
            Shift::Offset(_) => None,
        };
        let zero = zero.filter(|zero| zero.fract() == 0.0 && zero.abs() < 512.0);
        let (mut chosen, mut least) = (0, f16::ZERO);
        let rise = match base {
            Base::Fixed(middle) => i32::from(middle) - zero? as i32,
            Base::Chosen(most) => {
                chosen = u8::try_from(zero? as i32)
                    .ok()
                    .filter(|&zero| zero <= most)?;
                0
            }
            Base::Float => {
                least = as_half(shift.value(low, scale))?;
                let same = |step| {
                    f32::from(step) * scale + least.to_f32()
                        == shift.value(f32::from(step) + low, scale)
                };
                steps.iter().copied().all(same).then_some(0)?
            }
        };
        moved.clear();
        for &step in steps {
            moved.push(
                u8::try_from(i32::from(step) + rise)
                    .ok()
                    .filter(|&step| step <= top)?,
            );
        }
        // A block of zeros may have been given any scale.
        let is_zero = || steps.iter().all(|&step| Some(f32::from(step)) == zero);
        let scale = as_half(scale).or_else(|| is_zero().then_some(f16::ZERO))?;
        let header = Header {
            scale,
            least: if matches!(base, Base::Chosen(_)) {
                scale
            } else {
                least
            },
            factors: [&[1; 16], &[chosen as i8; 16]],
        };
        out.extend(block(dtype, &moved, &header));
    }
    Some(out)
}

/// `bits` bits of each step, from bit `from` on. Each byte takes them from steps `stride` apart,
/// the first in its low bits.
pub(crate) fn plane(steps: &[u8], from: usize, bits: usize, stride: usize) -> Vec<u8> {
    let byte = |stretch: &[u8], at: usize| {
        let taken = stretch[at..].iter().step_by(stride);
        taken.rfold(0, |byte, step| {
            byte << bits | step >> from & ((1 << bits) - 1)
        })
    };
    let stretches = steps.chunks(stride * 8 / bits);
    stretches
        .flat_map(|stretch| (0..stride).map(move |at| byte(stretch, at)))
        .collect()
}

/// What a block holds besides its steps.
pub(crate) struct Header<'a> {
    pub(crate) scale: f16,
    /// The base of a type with a float one. In a K-quant, minus the unit of its bases.
    pub(crate) least: f16,
    /// In a K-quant, the factors on those two for each run.
    pub(crate) factors: [&'a [i8]; 2],
}

/// Signed factors of six bits, as they are stored.
pub(crate) fn biased(factors: &[i8]) -> Vec<u8> {
    factors.iter().map(|factor| (factor + 32) as u8).collect()
}

/// Eight scales and eight bases in six bits each. The first four of both have a byte, whose spare
/// bits go to the last four.
fn sixes([scales, bases]: [&[i8]; 2]) -> Vec<u8> {
    let first = |six: &[i8]| [0, 1, 2, 3].map(|i| six[i] as u8 | six[i + 4] as u8 >> 4 << 6);
    let last = [4, 5, 6, 7].map(|i| scales[i] as u8 & 15 | (bases[i] as u8) << 4);
    [first(scales), first(bases), last].concat()
}

/// One block of a type in [`TYPES`].
pub(crate) fn block(dtype: GgmlDType, steps: &[u8], header: &Header) -> Vec<u8> {
    let codes = |from, bits, stride| plane(steps, from, bits, stride);
    let [scale, least] = [header.scale, header.least].map(f16::to_le_bytes);
    let [scales, bases] = header.factors;
    match dtype {
        GgmlDType::Q2K => {
            let pairs = scales
                .iter()
                .zip(bases)
                .map(|(&scale, &base)| scale as u8 | (base as u8) << 4);
            [&Vec::from_iter(pairs)[..], &codes(0, 2, 32), &scale, &least].concat()
        }
        GgmlDType::Q3K => {
            let sixes = biased(&scales[..16]);
            let (low, high) = (plane(&sixes, 0, 4, 8), plane(&sixes, 4, 2, 4));
            [&codes(2, 1, 32)[..], &codes(0, 2, 32), &low, &high, &scale].concat()
        }
        GgmlDType::Q4_0 => [&scale[..], &codes(0, 4, 16)].concat(),
        GgmlDType::Q4K => [&scale[..], &least, &sixes(header.factors), &codes(0, 4, 32)].concat(),
        GgmlDType::Q4_1 => [&scale[..], &least, &codes(0, 4, 16)].concat(),
        GgmlDType::Q5_0 => [&scale[..], &codes(4, 1, 1), &codes(0, 4, 16)].concat(),
        GgmlDType::Q5K => [
            &scale[..],
            &least,
            &sixes(header.factors),
            &codes(4, 1, 32),
            &codes(0, 4, 32),
        ]
        .concat(),
        GgmlDType::Q5_1 => [&scale[..], &least, &codes(4, 1, 1), &codes(0, 4, 16)].concat(),
        GgmlDType::Q6K => {
            let scales = Vec::from_iter(scales.iter().map(|&scale| scale as u8));
            [&codes(0, 4, 64)[..], &codes(4, 2, 32), &scales, &scale].concat()
        }
        _ => scale
            .into_iter()
            .chain(steps.iter().map(|step| step ^ 0x80))
            .collect(),
    }
}
