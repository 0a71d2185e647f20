//! Small integers packed into bytes.

use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::Scheme;

const POWERS_OF_THREE: [u8; 5] = [1, 3, 9, 27, 81];

/// Value `i` takes the bits from `i * bits` on, least significant first. Spare bits are 0.
pub(crate) fn pack_bits(values: impl IntoIterator<Item = u8>, bits: u8, out: &mut Vec<u8>) {
    let (mut pending, mut filled) = (0u16, 0);
    for value in values {
        pending |= u16::from(value) << filled;
        filled += bits;
        if filled >= 8 {
            out.push(pending as u8);
            (pending, filled) = (pending >> 8, filled - 8);
        }
    }
    out.extend((filled > 0).then_some(pending as u8));
}

/// The first `count` values of `bytes`, which must be long enough.
pub(crate) fn unpack_bits(bytes: &[u8], bits: u8, count: usize) -> Vec<u8> {
    let (width, mask) = (usize::from(bits), u8::MAX >> (8 - bits));
    // Eight values fill whole bytes.
    let mut values = vec![[0; 8]; count.div_ceil(8)];
    for (values, start) in values.iter_mut().zip((0..).step_by(width)) {
        let word = match bytes[start..].first_chunk() {
            Some(&eight) => u64::from_le_bytes(eight),
            None => bytes[start..]
                .iter()
                .rfold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        *values = std::array::from_fn(|i| (word >> (i * width)) as u8 & mask);
    }
    let mut values = values.into_flattened();
    values.truncate(count);
    values
}

pub(super) fn pack(scheme: &Scheme, steps: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(Codes::packed_len(scheme, steps.len()));
    if scheme.is_ternary() {
        let byte = |digits: &[u8]| {
            digits
                .iter()
                .zip(POWERS_OF_THREE)
                .map(|(digit, power)| digit * power)
                .sum::<u8>()
        };
        out.extend(steps.chunks(5).map(byte));
    } else {
        pack_bits(steps.iter().copied(), scheme.bits, &mut out);
    }
    out
}

/// None if a value lies beyond the scheme's levels.
pub(super) fn unpack(scheme: &Scheme, bytes: &[u8], count: usize) -> Option<Vec<u8>> {
    if scheme.is_ternary() {
        let digits = bytes
            .iter()
            .flat_map(|byte| POWERS_OF_THREE.map(|power| byte / power % 3));
        return bytes
            .iter()
            .all(|&byte| byte < 243)
            .then(|| digits.take(count).collect());
    }
    let (steps, [low, high]) = (unpack_bits(bytes, scheme.bits, count), scheme.levels());
    let highest = steps.iter().copied().fold(0, u8::max);
    (i32::from(highest) <= high - low).then_some(steps)
}
