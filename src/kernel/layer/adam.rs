//! One pass that updates Adam's moments and the weights.

use crate::kernel::quantize::grid::Grid;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::Real;
use crate::kernel::simd::threads;

/// A gradient below this counts as zero: its square would be a denormal.
pub(crate) const FAINTEST: f32 = 1e-17;
/// The floor of the second moment. Its root takes the place of a smaller epsilon.
pub(crate) const VARIANCE_FLOOR: f32 = 1e-36;

/// The constants of one update.
#[derive(Clone, Copy)]
pub(crate) struct Step {
    pub(crate) betas: [f32; 2],
    /// The learning rate over the first moment's bias correction.
    pub(crate) rate: f32,
    /// One over the second moment's bias correction.
    pub(crate) correction: f32,
    pub(crate) epsilon: f32,
    /// What decoupled weight decay multiplies a weight by.
    pub(crate) keep: f32,
}

/// The grid of each run of weights. The rate is counted in its steps.
#[derive(Clone, Copy)]
pub(crate) struct Reach<'a> {
    pub(crate) run: usize,
    pub(crate) grid: Grid<'a, f32>,
    /// The positions on the grid to stay between, if any.
    pub(crate) span: Option<[f32; 2]>,
}

/// A rate that is counted in no unit, and no bounds.
const FREE: [f32; 3] = [1.0, f32::NEG_INFINITY, f32::INFINITY];

impl Reach<'_> {
    /// The unit of one run's rate, and its bounds.
    #[inline(always)]
    fn at(self, index: usize) -> [f32; 3] {
        let scale = self.grid.scale[index];
        let zero = self.grid.zero_point.map_or(0.0, |zeros| zeros[index]);
        let Some([low, high]) = self.span else {
            return [scale.abs(), f32::MIN, f32::MAX];
        };
        let (a, b) = ((low - zero) * scale, (high - zero) * scale);
        [scale.abs(), a.at_most(b), a.at_least(b)]
    }
}

impl Step {
    pub(crate) fn apply(
        self,
        [weight, mean, variance]: [&mut [f32]; 3],
        grad: &[f32],
        limits: Option<Reach>,
    ) {
        let size = threads::CHUNK;
        let tasks = weight
            .chunks_mut(size)
            .zip(mean.chunks_mut(size))
            .zip(variance.chunks_mut(size));
        threads::map(
            tasks.zip(grad.chunks(size)).enumerate(),
            |(task, (((weight, mean), variance), grad))| {
                Isa::best().run(
                    #[inline(always)]
                    move || {
                        let Some(limits) = limits else {
                            return self.update(weight, mean, variance, grad, FREE);
                        };
                        let (mut start, mut end) = (0, limits.run - task * size % limits.run);
                        for index in task * size / limits.run.. {
                            end = end.min(grad.len());
                            let (mean, variance) =
                                (&mut mean[start..end], &mut variance[start..end]);
                            self.update(
                                &mut weight[start..end],
                                mean,
                                variance,
                                &grad[start..end],
                                limits.at(index),
                            );
                            if end == grad.len() {
                                break;
                            }
                            (start, end) = (end, end + limits.run);
                        }
                    },
                );
            },
        );
    }

    #[inline(always)]
    fn update(
        self,
        weight: &mut [f32],
        mean: &mut [f32],
        variance: &mut [f32],
        grad: &[f32],
        [unit, low, high]: [f32; 3],
    ) {
        let ([beta1, beta2], rate) = (self.betas, self.rate * unit);
        let flush = |x: f32, floor: f32| if x.abs() < floor { 0.0 } else { x };
        for (((weight, mean), variance), &grad) in
            weight.iter_mut().zip(mean).zip(variance).zip(grad)
        {
            let grad = flush(grad, FAINTEST);
            *mean = flush(mean.fma(beta1, (1.0 - beta1) * grad), FAINTEST * 1e-8);
            *variance = variance
                .fma(beta2, (1.0 - beta2) * grad * grad)
                .at_least(VARIANCE_FLOOR);
            let direction = *mean / ((*variance * self.correction).sqrt() + self.epsilon);
            *weight = (*weight * self.keep - rate * direction).within(low, high);
        }
    }
}
