//! Two-level scales, as GGUF's K-quants have them: the scale of a group is a small integer times one
//! `f16` for its super-block of groups. So is its offset, if it has one.
//!
//! The integers are found with the scales and then stay; training moves the `f16` values. In every
//! block the largest scale has the farthest factor, and the largest offset the highest, so the two
//! levels can always be told apart again.

use candle_core::{DType, Result, Tensor};
use half::f16;

use crate::kernel::quantize::search::{Levels, best_of};

/// The values in a super-block.
pub(crate) const SIZE: usize = 256;
const SMALLEST: f32 = f16::MIN_POSITIVE_SUBNORMAL.to_f32_const();

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SuperBlock {
    /// The lowest and the highest factor of a scale. An offset is 0 to the highest times minus its `f16`.
    pub(crate) factors: [i16; 2],
}

/// The `f16` that is nearest on the far side from 0, and not 0.
fn outwards(value: f32) -> f32 {
    let half = f16::from_f32(value.abs().max(SMALLEST));
    let bits = half.to_bits() + u16::from(half.to_f32() < value.abs());
    f16::from_bits(bits).to_f32().copysign(value)
}

/// The place of the first value of the largest size.
fn largest(values: impl Iterator<Item = f32>) -> usize {
    let further = |best: (usize, f32), (at, x): (usize, f32)| match x.abs() > best.1 {
        true => (at, x.abs()),
        false => best,
    };
    values.enumerate().fold((0, 0.0), further).0
}

impl SuperBlock {
    /// The factor of a block's largest scale or offset.
    fn farthest(self) -> f32 {
        let [low, high] = self.factors;
        f32::from(if -low > high { low } else { high })
    }

    /// Moves one block's entries `[scale, zero point]` onto the two levels. Each group takes the
    /// nearby integers with the least error on its `values`, as `importance` weighs it.
    pub(super) fn settle(
        self,
        entries: &mut [[f32; 2]],
        [values, importance]: [&[f32]; 2],
        levels: &Levels,
    ) {
        let ([low, high], far) = (self.factors.map(f32::from), self.farthest());
        let depth = |entry: &[f32; 2]| (entry[0] * entry[1]).max(0.0);
        let widest = largest(entries.iter().map(|entry| entry[0]));
        let deepest = largest(entries.iter().map(depth));
        let units = [entries[widest][0], depth(&entries[deepest])].map(|x| outwards(x / far));
        let (group_size, mut candidates) = (values.len() / entries.len(), Vec::new());
        let has_offsets = depth(&entries[deepest]) > 0.0;
        let near = |x: f32, is_farthest: bool, least: f32| {
            let all = [0.0, -1.0, 1.0].map(|step| (x.round() + step).clamp(least, high));
            if is_farthest { [far; 3] } else { all }
        };
        for (index, entry) in entries.iter_mut().enumerate() {
            candidates.clear();
            for factor in near(entry[0] / units[0], index == widest, low) {
                let scale = units[0] * if factor == 0.0 { 1.0 } else { factor };
                match has_offsets {
                    true => candidates.extend(
                        near(depth(entry) / units[1], index == deepest, 0.0)
                            .map(|factor| [scale, units[1] * factor / scale]),
                    ),
                    false => candidates.push([scale, 0.0]),
                }
            }
            let [values, importance] =
                [values, importance].map(|all| &all[index * group_size..][..group_size]);
            *entry = best_of(values, importance, levels, &candidates);
        }
    }

    /// The `f16` and the integers of one block's scales, or of minus its offsets.
    pub(crate) fn split(self, values: &[f32]) -> (f16, Vec<i8>) {
        let unit = f16::from_f32(values[largest(values.iter().copied())] / self.farthest());
        let factor = |value: &f32| (value / unit.to_f32()).round() as i8;
        (unit, values.iter().map(factor).collect())
    }

    /// Scales, or minus the offsets, with each block's `f16` moved by the exponential of its `log`.
    /// They have no gradient.
    pub(super) fn held(
        self,
        values: &Tensor,
        blocks: usize,
        log: Option<&Tensor>,
    ) -> Result<Tensor> {
        let hold = |sizes: Tensor| {
            let sizes = sizes.clamp(SMALLEST, f16::MAX.to_f32())?;
            sizes.to_dtype(DType::F16)?.to_dtype(DType::F32)
        };
        let rows = values.detach().reshape((blocks, ()))?;
        let mut units = hold((rows.abs()?.max_keepdim(1)? / f64::from(self.farthest().abs()))?)?;
        let factors = rows.broadcast_div(&units)?.round()?;
        if let Some(log) = log {
            units = hold((units * log.detach().exp()?.unsqueeze(1)?)?)?;
        }
        factors.broadcast_mul(&units)?.flatten_all()
    }
}
