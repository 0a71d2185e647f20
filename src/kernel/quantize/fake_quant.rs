//! Scale, shift, clamp, round and back, with the gradients of all of it.

use std::ops::Range;

use super::gradient_sums::{Gradients, Part, Terms};
use super::grid::{Clamp, Entry, Grid, Grids};
use super::passes::{AsPasses, Derivatives, Exact, Passes, ScaleTerm};
use crate::kernel::curve::definition::Smooth;
use crate::kernel::curve::formula::Step;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::Real;
use crate::kernel::simd::run_boundaries::Runs;
use crate::kernel::simd::tiles::{BLOCK, Scratch, Sink, TILE, build, pieces};

/// What stands in for rounding in each direction.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Rule {
    /// Hard forward, slope 0.
    Hard,
    /// Hard forward, slope 1.
    Straight,
    /// Hard forward, the curve's slope.
    Surrogate(Smooth),
    /// The curve and its slope.
    Soft(Smooth),
}

/// `y = (round(clamp(x / scale + zero_point)) - zero_point) * scale`.
pub(crate) struct FakeQuant<'a, T> {
    pub(crate) isa: Isa,
    /// Whether to prefer one long loop to several passes. The bits are the same.
    pub(crate) one_loop: bool,
    pub(crate) rule: Rule,
    pub(crate) levels: [T; 2],
    /// Element `i` uses entry `i / run % grid.scale.len()`.
    pub(crate) run: usize,
    pub(crate) grid: Grid<'a, T>,
    /// A constant grid that takes the place of `grid` inside the rounding.
    pub(crate) anchor: Option<Grid<'a, T>>,
}

/// Which gradients to compute besides that of `x`. The others come back as zeros.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    pub(crate) scale: bool,
    pub(crate) zero_point: bool,
    pub(crate) k: bool,
}

/// Elements that go through all the passes together.
struct Tile<'a, T> {
    runs: Runs,
    /// As many zeros as it has elements.
    zeros: &'a [T],
    /// The outer zero point of each element.
    zero: &'a [T],
}

impl<T: Real> FakeQuant<'_, T> {
    pub(crate) fn forward(&self, x: &[T]) -> Vec<T> {
        let plan = match self.rule {
            Rule::Soft(smooth) => smooth.for_values::<T, _>(AsPasses),
            _ => Box::new(Step(T::ZERO)),
        };
        let clamp = self.clamp();
        let (y, _) = build(self.isa, x.len(), |range, out| {
            if self.one_loop && self.has_long_runs() {
                let placing = (self.runs(range.clone()), self.grids(), clamp);
                return plan.placed(&x[range], placing, out);
            }
            let (mut scratch, zeros) = (Scratch::new(), [T::ZERO; TILE]);
            for range in pieces(range, TILE) {
                let scratch = &mut scratch.sink(self.isa);
                let (x, tile) = (&x[range.clone()], self.tile(range, &zeros, scratch));
                let [u, scale] = self.across(
                    &tile,
                    [x, x],
                    scratch,
                    #[inline(always)]
                    move |entry, [x, _]| [clamp.place(entry, x), entry.scale],
                );
                plan.scaled([u, scale, tile.zero], out);
            }
        });
        y
    }

    pub(crate) fn backward(&self, x: &[T], grad: &[T], wanted: Wanted) -> Gradients<T> {
        let derivatives = match self.rule {
            Rule::Soft(smooth) | Rule::Surrogate(smooth) => Derivatives::of(smooth, wanted.k),
            Rule::Straight | Rule::Hard => Derivatives::straight(),
        };
        let (plan, exact) = derivatives.passes(wanted.k);
        let count = self.grid.scale.len();
        let one_loop = self.one_loop && self.has_long_runs() && !wanted.zero_point && !wanted.k;
        let (by_x, parts) = build(self.isa, x.len(), |range, out| {
            let (mut scratch, zeros) = (Scratch::new(), [T::ZERO; TILE]);
            let mut part = Part::new(&range, self.run, count);
            for range in pieces(range, TILE) {
                let scratch = &mut scratch.sink(self.isa);
                let inputs = [&x[range.clone()], &grad[range.clone()]];
                let terms = if one_loop {
                    let placing = (self.runs(range.clone()), self.grids(), self.clamp());
                    let [_, by_scale] =
                        plan.placed_slopes(inputs, placing, self.scale_term(), out, scratch);
                    Terms {
                        columns: [wanted.scale.then_some(by_scale), None],
                        k: None,
                    }
                } else {
                    let tile = self.tile(range.clone(), &zeros, scratch);
                    self.differentiate((plan, exact), inputs, &tile, wanted, scratch, out)
                };
                part.add(self.isa, range, terms);
            }
            part
        });
        Part::total(by_x, parts, count)
    }

    /// Long runs are taken one at a time. The entries of shorter ones are spread into columns.
    fn has_long_runs(&self) -> bool {
        self.run >= BLOCK
    }

    pub(super) fn runs(&self, range: Range<usize>) -> Runs {
        Runs::new(range, self.run, self.grid.scale.len())
    }

    pub(super) fn grids(&self) -> Grids<'_, T> {
        Grids {
            outer: self.grid,
            inner: self.anchor.unwrap_or(self.grid),
        }
    }

    fn clamp(&self) -> Clamp<T> {
        Clamp {
            levels: self.levels,
            blocked: matches!(self.rule, Rule::Hard),
        }
    }

    pub(super) fn scale_term(&self) -> ScaleTerm<T> {
        ScaleTerm {
            hard: matches!(self.rule, Rule::Surrogate(_)),
            // An anchor holds the positions still: the grid then acts on the output alone.
            moving: self.anchor.map_or(T::ONE, |_| T::ZERO),
        }
    }

    fn tile<'a>(
        &self,
        range: Range<usize>,
        zeros: &'a [T],
        scratch: &mut Sink<'a, T>,
    ) -> Tile<'a, T> {
        let zeros = &zeros[..range.len()];
        let runs = self.runs(range);
        let spread = |values| scratch.spread(values, runs, zeros.len());
        let zero = self.grid.zero_point.map_or(zeros, spread);
        Tile { runs, zeros, zero }
    }

    /// Appends `M` columns, computed from each element's entry and its row of `inputs`.
    #[inline(always)]
    fn across<'a, const M: usize>(
        &self,
        tile: &Tile<T>,
        inputs: [&[T]; 2],
        scratch: &mut Sink<'a, T>,
        formula: impl Fn(Entry<T>, [T; 2]) -> [T; M],
    ) -> [&'a [T]; M] {
        let grids = self.grids();
        if self.has_long_runs() {
            return scratch.map_runs(
                inputs,
                tile.runs,
                #[inline(always)]
                move |index| grids.entry(index),
                formula,
            );
        }
        let mut spread = |values| scratch.spread(values, tile.runs, tile.zeros.len());
        let scale = spread(self.grid.scale);
        let [inner_scale, inner_zero] = self.anchor.map_or([scale, tile.zero], |anchor| {
            [
                spread(anchor.scale),
                anchor.zero_point.map_or(tile.zeros, spread),
            ]
        });
        scratch.map(
            [
                inputs[0],
                inputs[1],
                scale,
                tile.zero,
                inner_scale,
                inner_zero,
            ],
            #[inline(always)]
            move |[a, b, scale, zero, inner_scale, inner_zero]| {
                let entry = Entry {
                    scale,
                    zero,
                    inner_scale,
                    inner_zero,
                };
                formula(entry, [a, b])
            },
        )
    }

    /// Appends the gradient of a tile of `x` to `out`, and returns the terms of the others.
    fn differentiate<'a, 'o: 'a>(
        &self,
        (plan, exact): (&dyn Passes<T>, Option<&dyn Exact<T>>),
        [x, grad]: [&[T]; 2],
        tile: &Tile<T>,
        wanted: Wanted,
        scratch: &mut Sink<'a, T>,
        out: &mut Sink<'o, T>,
    ) -> Terms<'a, T> {
        let (clamp, term) = (self.clamp(), self.scale_term());
        let [u, passed] = self.across(
            tile,
            [x, grad],
            scratch,
            #[inline(always)]
            move |entry, row| clamp.pass(entry, row),
        );
        let (by_x, by_scale) = if wanted.scale {
            let [by_x, by_scale] =
                plan.scaled_slopes([u, passed, grad, tile.zero], term, out, scratch);
            (by_x, Some(by_scale))
        } else {
            (plan.slopes([u, passed], out), None)
        };
        let by_zero = wanted.zero_point.then(|| {
            self.across(
                tile,
                [grad, by_x],
                scratch,
                #[inline(always)]
                move |entry, [grad, by_x]| [(term.moving * by_x - grad) * entry.scale],
            )[0]
        });
        let k = exact.map(|exact| {
            let [by_output] = self.across(
                tile,
                [grad; 2],
                scratch,
                #[inline(always)]
                |entry, [grad, _]| [grad * entry.scale],
            );
            [exact.by_k(u, scratch), by_output]
        });
        Terms {
            columns: [by_scale, by_zero],
            k,
        }
    }
}
