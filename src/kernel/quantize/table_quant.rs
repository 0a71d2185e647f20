//! Fake quantization on a table of levels.
//!
//! `x / scale` lies between two levels, and so at a fraction of an index. The rounding acts on that.

use std::ops::Range;

use super::fake_quant::{FakeQuant, Rule};
use super::gradient_sums::{Gradients, Part, Terms};
use super::table::{Ladder, Table};
use crate::kernel::curve::uneven::{STRETCH, Sums, Uneven};
use crate::kernel::simd::lanes::Real;
use crate::kernel::simd::tiles::{Scratch, Sink, build, pieces};

/// The grid has no zero points, and a smooth rule is the sigmoid.
pub(crate) struct TableQuant<'a, T> {
    op: FakeQuant<'a, T>,
    curve: Uneven<T>,
    ladder: Ladder<T>,
    ends: [T; 2],
}

/// Where the elements of a stretch lie in the table.
struct Places<T> {
    /// Over the inner scale, and clamped.
    positions: [T; STRETCH],
    indices: [u8; STRETCH],
    /// How far each is from its nearest level, over the gap on that side.
    remainders: [T; STRETCH],
    gaps: [T; STRETCH],
    sums: Sums<T>,
}

impl<T: Real> Places<T> {
    fn new() -> Self {
        let zeros = [T::ZERO; STRETCH];
        Self {
            positions: zeros,
            indices: [0; STRETCH],
            remainders: zeros,
            gaps: zeros,
            sums: [zeros; 3],
        }
    }
}

impl<'a, T: Real> TableQuant<'a, T> {
    pub(crate) fn new(op: FakeQuant<'a, T>, table: &Table) -> Self {
        let k = match op.rule {
            Rule::Soft(smooth) | Rule::Surrogate(smooth) => smooth.k,
            Rule::Hard | Rule::Straight => f64::INFINITY,
        };
        Self {
            op,
            curve: Uneven::new(&table.wide(), k),
            ladder: table.ladder(),
            ends: table.ends().map(|end| T::of(end.into())),
        }
    }

    /// The outer and the inner scale of each element.
    fn scales<'s>(&self, range: &Range<usize>, scratch: &mut Sink<'s, T>) -> [&'s [T]; 2] {
        let (runs, grids) = (self.op.runs(range.clone()), self.op.grids());
        [grids.outer, grids.inner].map(|grid| scratch.spread(grid.scale, runs, range.len()))
    }

    /// Leaves in `at.sums` the output over the scale, and if `DERIVE` its derivatives by the
    /// position and by k.
    fn evaluate<const DERIVE: bool>(&self, x: &[T], inner: &[T], at: &mut Places<T>) {
        let (curve, ladder, [low, high]) = (&self.curve, self.ladder, self.ends);
        let (is_soft, slope) = match self.op.rule {
            Rule::Soft(_) => (true, None),
            Rule::Surrogate(_) => (false, None),
            Rule::Straight => (false, Some(T::ONE)),
            Rule::Hard => (false, Some(T::ZERO)),
        };
        self.op.isa.run(
            #[inline(always)]
            move || {
                let len = x.len().min(STRETCH);
                let (x, inner) = (&x[..len], &inner[..len]);
                for i in 0..len {
                    at.positions[i] = (x[i] / inner[i]).within(low, high);
                    at.indices[i] = ladder.index(at.positions[i]);
                }
                if is_soft || DERIVE && slope.is_none() {
                    let [mut below, mut above] = [[T::ZERO; STRETCH]; 2];
                    for i in 0..len {
                        at.remainders[i] = curve.level(at.indices[i]);
                        [below[i], above[i]] = curve.gaps(at.indices[i], 0);
                    }
                    for i in 0..len {
                        let past = at.positions[i] - at.remainders[i];
                        let is_below = (past < T::ZERO) | (above[i] == T::ZERO);
                        // A choice between the two arrays would be compiled to a branch for each element.
                        let share = if is_below { T::ONE } else { T::ZERO };
                        at.gaps[i] = share.fma(below[i], (T::ONE - share) * above[i]);
                        at.remainders[i] = past / at.gaps[i];
                    }
                    curve.sum::<DERIVE>(&at.indices[..len], &at.remainders, &mut at.sums);
                }
                if !is_soft {
                    for i in 0..len {
                        at.sums[0][i] = curve.level(at.indices[i]);
                    }
                }
                match slope.filter(|_| DERIVE) {
                    Some(slope) => at.sums[1] = [slope; STRETCH],
                    None if DERIVE => {
                        (0..len).for_each(|i| at.sums[1][i] = at.sums[1][i] / at.gaps[i])
                    }
                    None => {}
                }
            },
        );
    }

    pub(crate) fn forward(&self, x: &[T]) -> Vec<T> {
        let (y, _) = build(self.op.isa, x.len(), |range, out| {
            let (mut scratch, mut at) = (Scratch::new(), Places::new());
            for range in pieces(range, STRETCH) {
                let [scale, inner] = self.scales(&range, &mut scratch.sink(self.op.isa));
                let x = &x[range];
                self.evaluate::<false>(x, inner, &mut at);
                out.map(
                    [x, &at.sums[0][..x.len()], scale],
                    #[inline(always)]
                    |[x, level, scale]| [if x.is_nan() { x } else { level * scale }],
                );
            }
        });
        y
    }

    pub(crate) fn backward(&self, x: &[T], grad: &[T], wants_k: bool) -> Gradients<T> {
        let (isa, count, [low, high]) = (self.op.isa, self.op.grid.scale.len(), self.ends);
        let moving = self.op.scale_term().moving;
        let (by_x, parts) = build(isa, x.len(), |range, out| {
            let (mut scratch, mut at) = (Scratch::new(), Places::new());
            let mut part = Part::new(&range, self.op.run, count);
            for range in pieces(range, STRETCH) {
                let scratch = &mut scratch.sink(isa);
                let [scale, inner] = self.scales(&range, scratch);
                let (x, grad) = (&x[range.clone()], &grad[range.clone()]);
                self.evaluate::<true>(x, inner, &mut at);
                let [levels, slopes, by_k] = at.sums.each_ref().map(|sums| &sums[..x.len()]);
                let [_, by_scale] = out.fork(
                    scratch,
                    [x, grad, scale, inner, levels, slopes],
                    #[inline(always)]
                    move |[x, grad, scale, inner, level, slope]| {
                        let free = x / inner;
                        let passed = grad * slope * (scale / inner);
                        let by_x = if (free < low) | (free > high) {
                            T::ZERO
                        } else {
                            passed
                        };
                        [
                            by_x,
                            grad.fma(level, -moving * by_x * free.within(low, high)),
                        ]
                    },
                );
                let by_output = wants_k.then(|| {
                    scratch.map(
                        [grad, scale],
                        #[inline(always)]
                        |[grad, scale]| [grad * scale],
                    )[0]
                });
                let terms = Terms {
                    columns: [Some(by_scale), None],
                    k: by_output.map(|by_output| [by_k, by_output]),
                };
                part.add(isa, range, terms);
            }
            part
        });
        Part::total(by_x, parts, count)
    }
}
