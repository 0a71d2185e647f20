//! Sums the terms of a grid's gradients, in an order that no thread count changes.

use std::ops::Range;

use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::{Real, SPAN, dot, sum};
use crate::kernel::simd::run_boundaries::Runs;
use crate::kernel::simd::tiles::pieces;

pub(crate) struct Gradients<T> {
    pub(crate) x: Vec<T>,
    pub(crate) scale: Vec<T>,
    pub(crate) zero_point: Vec<T>,
    pub(crate) k: f64,
}

/// A tile's terms of the gradients that are wanted.
pub(super) struct Terms<'a, T> {
    /// Those of the scales, and those of the zero points.
    pub(super) columns: [Option<&'a [T]>; 2],
    /// The two factors of those of k.
    pub(super) k: Option<[&'a [T]; 2]>,
}

/// One task's share of those gradients.
pub(super) struct Part<T> {
    run: usize,
    first_run: usize,
    sums: [Vec<T>; 2],
    k: f64,
}

impl<T: Real> Part<T> {
    /// For a `range` of elements, on a grid of `count` entries.
    pub(super) fn new(range: &Range<usize>, run: usize, count: usize) -> Self {
        let first_run = range.start / run;
        let len = count.min(range.end.div_ceil(run) - first_run);
        Self {
            run,
            first_run,
            sums: [vec![T::ZERO; len], vec![T::ZERO; len]],
            k: 0.0,
        }
    }

    pub(super) fn add(&mut self, isa: Isa, tile: Range<usize>, terms: Terms<T>) {
        let (start, entries) = (tile.start - self.first_run * self.run, self.sums[0].len());
        for span in pieces(0..tile.len(), SPAN) {
            if let Some([a, b]) = terms.k {
                self.k += dot(&a[span.clone()], &b[span.clone()]).wide();
            }
            let runs = Runs::new(start + span.start..start + span.end, self.run, entries);
            for (sums, column) in self.sums.iter_mut().zip(terms.columns) {
                let Some(column) = column else { continue };
                let mut rest = &column[span.clone()];
                isa.run(
                    #[inline(always)]
                    move || {
                        for (count, index) in runs {
                            let (now, later) = rest.split_at(count);
                            sums[index] += sum(now);
                            rest = later;
                        }
                    },
                );
            }
        }
    }

    /// The gradient of `x`, with those that the parts add up to on a grid of `count` entries.
    pub(super) fn total(x: Vec<T>, parts: Vec<Self>, count: usize) -> Gradients<T> {
        let (mut totals, mut k) = ([vec![T::ZERO; count], vec![T::ZERO; count]], 0.0);
        for part in parts {
            for (total, sums) in totals.iter_mut().zip(&part.sums) {
                let (wrapped, from_first) = total.split_at_mut(part.first_run % count);
                let (early, late) = sums.split_at(sums.len().min(from_first.len()));
                for (total, sums) in [(from_first, early), (wrapped, late)] {
                    total
                        .iter_mut()
                        .zip(sums)
                        .for_each(|(total, &sum)| *total += sum);
                }
            }
            k += part.k;
        }
        let [scale, zero_point] = totals;
        Gradients {
            x,
            scale,
            zero_point,
            k,
        }
    }
}
