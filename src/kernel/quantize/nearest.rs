//! Hard rounding of whole tensors to codes, and the range that a grid must cover for it.

use super::search::Levels;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::{LANES, Real};
use crate::kernel::simd::threads;

/// The least and the largest of `values`, leaving out NaN.
pub(crate) fn extremes(values: &[f32]) -> [f32; 2] {
    let (blocks, rest) = values.as_chunks::<LANES>();
    let (mut lows, mut highs) = ([f32::MAX; LANES], [f32::MIN; LANES]);
    for block in blocks {
        for lane in 0..LANES {
            lows[lane] = block[lane].at_most(lows[lane]);
            highs[lane] = block[lane].at_least(highs[lane]);
        }
    }
    let [lows, highs] = [&lows, &highs].map(|lanes| lanes.iter().chain(rest));
    [
        lows.fold(f32::MAX, |low, x| x.at_most(low)),
        highs.fold(f32::MIN, |high, x| x.at_least(high)),
    ]
}

/// The place of each value's nearest level, from the lowest. Each run has a `[scale, zero point]`.
pub(crate) fn steps(values: &[f32], run: usize, grids: &[[f32; 2]], levels: Levels) -> Vec<u8> {
    let (mut steps, runs) = (vec![0; values.len()], threads::rows_per_task(run));
    let tasks = steps.chunks_mut(runs * run).zip(values.chunks(runs * run));
    threads::map(tasks.zip(grids.chunks(runs)), |((steps, values), grids)| {
        Isa::best().run(
            #[inline(always)]
            move || match levels {
                Levels::Even(ends) => fill(steps, values, run, grids, Levels::Even(ends)),
                table => fill(steps, values, run, grids, table),
            },
        )
    });
    steps
}

#[inline(always)]
fn fill(steps: &mut [u8], values: &[f32], run: usize, grids: &[[f32; 2]], levels: Levels) {
    for ((steps, values), [scale, zero]) in steps.chunks_mut(run).zip(values.chunks(run)).zip(grids)
    {
        for (step, x) in steps.iter_mut().zip(values) {
            *step = levels.step(x / scale + zero);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::super::table::Table;
    use super::*;

    fn random(len: usize, reach: f32) -> Vec<f32> {
        let mut rng = ChaCha8Rng::seed_from_u64(len as u64);
        Vec::from_iter((0..len).map(|_| rng.random_range(-reach..reach)))
    }

    #[test]
    fn the_extremes_are_the_ends_of_the_sorted_values() {
        for len in 1..70 {
            let mut values = random(len, 3.0);
            let found = extremes(&values);
            values.sort_by(f32::total_cmp);
            assert_eq!(found, [values[0], values[len - 1]]);
        }
    }

    #[test]
    fn no_level_is_nearer_than_the_one_chosen() {
        let uneven = [-4.0, -1.5, 0.0, 0.25, 3.0];
        let even = |low: i16, high: i16| {
            let ends = [low, high].map(f32::from);
            (Levels::Even(ends), (low..=high).map(f32::from).collect())
        };
        let table = Levels::Table(Table::new(&uneven).unwrap().ladder());
        for (levels, all) in [even(-4, 3), even(-128, 127), (table, uneven.to_vec())] {
            // Runs that fill no vector, that cross several tasks, and that are longer than one.
            for (run, count) in [(3, 5), (37, 2000), (threads::CHUNK + 1, 2)] {
                let values = random(run * count, -2.0 * all[0]);
                let grid = |index| [[0.5, 1.0], [-1.25, 0.0], [2.0, -1.0]][index % 3];
                let grids = Vec::from_iter((0..count).map(grid));
                let steps = steps(&values, run, &grids, levels);
                for (index, x) in values.iter().enumerate() {
                    let [scale, zero] = grids[index / run];
                    let miss = |level: &f32| (x / scale + zero - level).abs();
                    let least = all.iter().map(miss).fold(f32::MAX, f32::min);
                    assert_eq!(miss(&all[usize::from(steps[index])]), least);
                }
            }
        }
    }
}
