//! The contents of one block, and the bit fields that the types' layouts are made of.

use half::f16;

/// One block before it is laid out.
pub(crate) struct Block<'a> {
    /// Each code, counted from the type's lowest level.
    pub(crate) codes: &'a [u8],
    pub(crate) scale: f16,
    /// The offset of a type that has one. In a super-block, minus the unit of its groups' offsets.
    pub(crate) min: f16,
    /// In a super-block, each group's factor on `scale`.
    pub(crate) scale_factors: &'a [i8],
    /// In a super-block, each group's factor on `min`.
    pub(crate) min_factors: &'a [i8],
}

impl Block<'_> {
    pub(super) fn scale(&self) -> Vec<u8> {
        self.scale.to_le_bytes().into()
    }

    pub(super) fn min(&self) -> Vec<u8> {
        self.min.to_le_bytes().into()
    }

    /// A [`plane`] of the codes.
    pub(super) fn codes(&self, from: usize, bits: usize, stride: usize) -> Vec<u8> {
        plane(self.codes, from, bits, stride)
    }

    /// A [`plane`] of signed 6-bit scale factors, which are stored plus 32.
    pub(super) fn factors(&self, from: usize, bits: usize, stride: usize) -> Vec<u8> {
        let biased = self.scale_factors.iter().map(|factor| (factor + 32) as u8);
        plane(&Vec::from_iter(biased), from, bits, stride)
    }

    /// A byte for each group: its scale factor in the low half, and its offset's in the high one.
    pub(super) fn four_bit_factors(&self) -> Vec<u8> {
        let pairs = self.scale_factors.iter().zip(self.min_factors);
        pairs
            .map(|(&scale, &min)| scale as u8 | (min as u8) << 4)
            .collect()
    }

    /// Eight factors of each kind in six bits each. The first four of both have a byte, whose spare
    /// bits go to the last four.
    pub(super) fn six_bit_factors(&self) -> Vec<u8> {
        let (scales, mins) = (self.scale_factors, self.min_factors);
        let first = |six: &[i8]| [0, 1, 2, 3].map(|i| six[i] as u8 | six[i + 4] as u8 >> 4 << 6);
        let last = [4, 5, 6, 7].map(|i| scales[i] as u8 & 15 | (mins[i] as u8) << 4);
        [first(scales), first(mins), last].concat()
    }
}

/// `bits` bits of each value, from bit `from` on. Each byte takes them from values `stride` apart,
/// the first in its low bits.
pub(super) fn plane(values: &[u8], from: usize, bits: usize, stride: usize) -> Vec<u8> {
    let byte = |stretch: &[u8], at: usize| {
        let taken = stretch[at..].iter().step_by(stride);
        taken.rfold(0, |byte, value| {
            byte << bits | value >> from & ((1 << bits) - 1)
        })
    };
    let stretches = values.chunks(stride * 8 / bits);
    stretches
        .flat_map(|stretch| (0..stride).map(move |at| byte(stretch, at)))
        .collect()
}

/// Value `index` of a [`plane`] with these `bits` and this `stride`.
#[inline]
pub(super) fn field(bytes: &[u8], bits: usize, stride: usize, index: usize) -> u8 {
    let stretch = stride * 8 / bits;
    let byte = bytes[index / stretch * stride + index % stride];
    byte >> (index % stretch / stride * bits) & ((1 << bits) - 1)
}

/// The `f16` that starts at a byte of a block.
pub(crate) fn half_at(block: &[u8], at: usize) -> f32 {
    f16::from_le_bytes([block[at], block[at + 1]]).into()
}

/// Sets each value to `scale` times the level that its place has.
pub(super) fn fill(values: &mut [f32], scale: f32, level: impl Fn(usize) -> f32) {
    for (index, value) in values.iter_mut().enumerate() {
        *value = scale * level(index);
    }
}
