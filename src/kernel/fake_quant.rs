//! Scale, shift, clamp, round and back, with the gradients of all of it.

use std::ops::Range;

use super::curve::Smooth;
use super::formula::{Exact, Passes, ScaleTerm, Step};
use super::real::{dot, sum};
use super::sink::{Scratch, Sink, TILE, build, tiles};
use super::{Isa, Real};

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

/// One scale, and perhaps a zero point, for each run of elements.
#[derive(Clone, Copy)]
pub(crate) struct Grid<'a, T> {
    pub(crate) scale: &'a [T],
    pub(crate) zero_point: Option<&'a [T]>,
}

/// `y = (round(clamp(x / scale + zero_point)) - zero_point) * scale`.
pub(crate) struct FakeQuant<'a, T> {
    pub(crate) isa: Isa,
    pub(crate) rule: Rule,
    pub(crate) levels: [T; 2],
    /// Element `i` uses entry `i / run % grid.scale.len()`.
    pub(crate) run: usize,
    pub(crate) grid: Grid<'a, T>,
    /// A constant grid that takes the place of `grid` inside the rounding.
    pub(crate) anchor: Option<Grid<'a, T>>,
}

pub(crate) struct Gradients<T> {
    pub(crate) x: Vec<T>,
    pub(crate) scale: Vec<T>,
    pub(crate) zero_point: Vec<T>,
    pub(crate) k: f64,
}

/// Which gradients to compute besides that of `x`. The others come back as zeros.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    pub(crate) scale: bool,
    pub(crate) zero_point: bool,
    pub(crate) k: bool,
}

/// The scale and zero point of each element of a tile.
type Columns<'a, T> = [&'a [T]; 2];

impl<T: Real> FakeQuant<'_, T> {
    pub(crate) fn forward(&self, x: &[T]) -> Vec<T> {
        let plan = match self.rule {
            Rule::Soft(smooth) => smooth.for_values::<T>(),
            _ => Box::new(Step(T::ZERO)),
        };
        let (y, _) = build(self.isa, x.len(), |range, out| {
            let (mut scratch, zeros) = (Scratch::new(), [T::ZERO; TILE]);
            for tile in tiles(range) {
                let scratch = &mut scratch.sink(self.isa);
                let ([scale, zero], inner) = self.columns(&tile, &zeros, scratch);
                let u = self.positions(&x[tile], inner, scratch);
                plan.scaled([u, scale, zero], out);
            }
        });
        y
    }

    pub(crate) fn backward(&self, x: &[T], grad: &[T], wanted: Wanted) -> Gradients<T> {
        let (plan, exact) = match self.rule {
            Rule::Soft(smooth) | Rule::Surrogate(smooth) => {
                (smooth.for_slopes::<T>(), wanted.k.then(|| smooth.series()))
            }
            Rule::Straight | Rule::Hard => (Box::new(Step(T::ONE)) as _, None),
        };
        let count = self.grid.scale.len();
        let (by_x, parts) = build(self.isa, x.len(), |range, out| {
            let (mut scratch, zeros) = (Scratch::new(), [T::ZERO; TILE]);
            let mut part = Part::new(&range, self.run, count);
            for tile in tiles(range) {
                let scratch = &mut scratch.sink(self.isa);
                let columns = self.columns(&tile, &zeros, scratch);
                let inputs = [&x[tile.clone()], &grad[tile.clone()]];
                let terms = self.differentiate(
                    (&*plan, exact.as_deref()),
                    inputs,
                    columns,
                    wanted,
                    scratch,
                    out,
                );
                part.add(self.isa, tile.start, terms);
            }
            part
        });
        let (mut totals, mut k) = ([vec![T::ZERO; count], vec![T::ZERO; count]], 0.0);
        for part in parts {
            for (total, sums) in totals.iter_mut().zip(&part.sums) {
                let (wrapped, from_first) = total.split_at_mut(part.first_run % count);
                let (early, late) = sums.split_at(sums.len().min(from_first.len()));
                from_first
                    .iter_mut()
                    .zip(early)
                    .for_each(|(total, &sum)| *total += sum);
                wrapped
                    .iter_mut()
                    .zip(late)
                    .for_each(|(total, &sum)| *total += sum);
            }
            k += part.k;
        }
        let [scale, zero_point] = totals;
        Gradients {
            x: by_x,
            scale,
            zero_point,
            k,
        }
    }

    /// The outer and the inner grid, spread over a tile.
    fn columns<'a>(
        &self,
        tile: &Range<usize>,
        zeros: &'a [T],
        scratch: &mut Sink<'a, T>,
    ) -> (Columns<'a, T>, Columns<'a, T>) {
        let index = tile.start / self.run % self.grid.scale.len();
        let runs = [self.run - tile.start % self.run, self.run];
        let mut spread = |grid: Grid<T>| {
            [Some(grid.scale), grid.zero_point].map(|values| match values {
                Some(values) => scratch.spread(values, index, runs, tile.len()),
                None => &zeros[..tile.len()],
            })
        };
        let outer = spread(self.grid);
        (outer, self.anchor.map_or(outer, spread))
    }

    /// Where each element lies on the grid, clamped to the levels.
    fn positions<'a>(
        &self,
        x: &[T],
        [scale, zero]: Columns<T>,
        scratch: &mut Sink<'a, T>,
    ) -> &'a [T] {
        let [low, high] = self.levels;
        scratch.map(
            [x, scale, zero],
            #[inline(always)]
            move |[x, scale, zero]| [(x / scale + zero).within(low, high)],
        )[0]
    }

    /// Appends the gradient of a tile of `x` to `out`, and returns the terms of the others.
    fn differentiate<'a, 'o: 'a>(
        &self,
        (plan, exact): (&dyn Passes<T>, Option<&dyn Exact<T>>),
        [x, grad]: [&[T]; 2],
        ([scale, zero], [inner_scale, inner_zero]): (Columns<T>, Columns<T>),
        wanted: Wanted,
        scratch: &mut Sink<'a, T>,
        out: &mut Sink<'o, T>,
    ) -> Terms<'a, T> {
        let [low, high] = self.levels;
        let (blocked, anchored) = (matches!(self.rule, Rule::Hard), self.anchor.is_some());
        let inward = match anchored {
            false => grad,
            true => scratch.map(
                [grad, scale, inner_scale],
                #[inline(always)]
                |[grad, scale, inner]| [grad * (scale / inner)],
            )[0],
        };
        let [u, passed] = scratch.map(
            [x, inner_scale, inner_zero, inward],
            #[inline(always)]
            move |[x, scale, zero, grad]| {
                let u = x / scale + zero;
                let stopped = (u < low) | (u > high) | blocked;
                [u.within(low, high), if stopped { T::ZERO } else { grad }]
            },
        );
        // An anchor holds the positions still: the grid then acts on the output alone.
        let moving = if anchored { T::ZERO } else { T::ONE };
        let (by_x, by_scale) = if wanted.scale {
            let hard = matches!(self.rule, Rule::Surrogate(_));
            let term = ScaleTerm { hard, moving };
            let [by_x, by_scale] = plan.scaled_slopes([u, passed, grad, zero], term, out, scratch);
            (by_x, Some(by_scale))
        } else {
            (plan.slopes([u, passed], out), None)
        };
        let by_zero = wanted.zero_point.then(|| {
            scratch.map(
                [grad, by_x, scale],
                #[inline(always)]
                move |[grad, by_x, scale]| [(moving * by_x - grad) * scale],
            )[0]
        });
        let k = exact.map_or(0.0, |exact| {
            let [by_output] = scratch.map([grad, scale], |[grad, scale]| [grad * scale]);
            dot(exact.by_k(u, scratch), by_output).wide()
        });
        Terms {
            columns: [by_scale, by_zero],
            k,
        }
    }
}

/// A tile's terms of the gradients of scale and zero point, and its sum for k.
struct Terms<'a, T> {
    columns: [Option<&'a [T]>; 2],
    k: f64,
}

/// One task's share of those gradients. Shares are added in order, whichever thread made them.
struct Part<T> {
    run: usize,
    first_run: usize,
    sums: [Vec<T>; 2],
    k: f64,
}

impl<T: Real> Part<T> {
    fn new(range: &Range<usize>, run: usize, count: usize) -> Self {
        let first_run = range.start / run;
        let len = count.min(range.end.div_ceil(run) - first_run);
        Self {
            run,
            first_run,
            sums: [vec![T::ZERO; len], vec![T::ZERO; len]],
            k: 0.0,
        }
    }

    fn add(&mut self, isa: Isa, start: usize, terms: Terms<T>) {
        self.k += terms.k;
        let (run, runs_before) = (self.run, start / self.run - self.first_run);
        for (sums, column) in self.sums.iter_mut().zip(terms.columns) {
            let Some(mut rest) = column else { continue };
            isa.run(
                #[inline(always)]
                move || {
                    let (mut index, mut count) = (runs_before % sums.len(), run - start % run);
                    while !rest.is_empty() {
                        let (now, later) = rest.split_at(count.min(rest.len()));
                        sums[index] += sum(now);
                        index = if index + 1 == sums.len() {
                            0
                        } else {
                            index + 1
                        };
                        (rest, count) = (later, run);
                    }
                },
            );
        }
    }
}
