//! Small integers packed into bytes.

use crate::Scheme;
use crate::quant::Codes;

const POWERS_OF_THREE: [u8; 5] = [1, 3, 9, 27, 81];

/// Value `i` takes the bits from `i * bits` on, least significant first. Spare bits are 0.
pub(super) fn pack_bits(values: impl IntoIterator<Item = u8>, bits: u8, out: &mut Vec<u8>) {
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
pub(super) fn unpack_bits(bytes: &[u8], bits: u8, count: usize) -> impl Iterator<Item = u8> {
    (0..count).map(move |i| {
        let start = i * usize::from(bits);
        let pair = [
            bytes[start / 8],
            bytes.get(start / 8 + 1).copied().unwrap_or(0),
        ];
        (u16::from_le_bytes(pair) >> (start % 8) & ((1 << bits) - 1)) as u8
    })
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
    let (steps, [low, high]) = (
        unpack_bits(bytes, scheme.bits, count).collect::<Vec<_>>(),
        scheme.levels(),
    );
    steps
        .iter()
        .all(|&step| i32::from(step) <= high - low)
        .then_some(steps)
}
