//! Sums over a whole weight: how it lies on its grid, and a random projection of it.

use super::grid::Grid;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::Real;
use crate::kernel::simd::threads;

/// Partial sums that are kept side by side, so that the loops vectorize.
const LANES: usize = 8;
/// The length of a [`sketch`].
pub(crate) const SKETCH: usize = 256;

/// Four sums of squares over `values`, on a grid that spans the positions `[low, high]` in steps of
/// one scale: of what is clipped off, of what is left, of the expected rounding error, and of the
/// step at each value.
pub(crate) fn coverage(
    values: &[f32],
    group_size: usize,
    grid: Grid<f32>,
    [low, high]: [f32; 2],
) -> [f64; 4] {
    let groups = threads::rows_per_task(group_size);
    let tasks = values.chunks(groups * group_size).enumerate();
    let parts = threads::map(tasks, |(task, values)| {
        Isa::best().run(
            #[inline(always)]
            move || {
                let (mut sums, mut steps) = ([[0f32; LANES]; 3], 0f32);
                for (index, group) in (task * groups..).zip(values.chunks(group_size)) {
                    let scale = grid.scale[index];
                    let zero = grid.zero_point.map_or(0.0, |zeros| zeros[index]);
                    let (a, b) = ((low - zero) * scale, (high - zero) * scale);
                    let bounds = [a.at_most(b), a.at_least(b), scale * scale / 12.0];
                    let (whole, rest) = group.as_chunks::<LANES>();
                    for values in whole {
                        add(&mut sums, values, bounds);
                    }
                    if !rest.is_empty() {
                        let mut apart = [[0f32; LANES]; 3];
                        add(&mut apart, rest, bounds);
                        for (sum, apart) in sums.iter_mut().zip(apart) {
                            *sum = std::array::from_fn(|lane| sum[lane] + apart[lane]);
                        }
                    }
                    steps += scale * scale;
                }
                let [clipped, kept, noise] = sums.map(|lanes| lanes.iter().sum::<f32>());
                [clipped, kept, noise, steps * group_size as f32]
            },
        )
    });
    std::array::from_fn(|sum| parts.iter().map(|part| f64::from(part[sum])).sum())
}

#[inline(always)]
fn add(sums: &mut [[f32; LANES]; 3], values: &[f32], [low, high, variance]: [f32; 3]) {
    for (lane, &value) in values.iter().enumerate() {
        let kept = value.within(low, high);
        sums[0][lane] += (value - kept) * (value - kept);
        sums[1][lane] += kept * kept;
        // A value that rounds to 0 loses no more than itself.
        sums[2][lane] += (kept * kept).at_most(variance);
    }
}

/// A count sketch (Charikar et al., 2002): each value is added, with a fixed random sign, to one of
/// a few sums. Sketches have about the norms and the inner products of their inputs.
pub(crate) fn sketch(values: &[f32]) -> [f32; SKETCH] {
    let tasks = values.chunks(threads::CHUNK).enumerate();
    let parts = threads::map(tasks, |(task, values)| {
        Isa::best().run(
            #[inline(always)]
            move || {
                let mut sums = [0f32; SKETCH];
                let starts = (task * threads::CHUNK..).step_by(SKETCH);
                for (start, values) in starts.zip(values.chunks(SKETCH)) {
                    for (at, (sum, value)) in sums.iter_mut().zip(values).enumerate() {
                        let mixed = (start as u32 | at as u32).wrapping_mul(0x9e37_79b1);
                        let sign = (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b) & 1 << 31;
                        *sum += f32::from_bits(value.to_bits() ^ sign);
                    }
                }
                sums
            },
        )
    });
    std::array::from_fn(|at| parts.iter().map(|part| part[at]).sum())
}
