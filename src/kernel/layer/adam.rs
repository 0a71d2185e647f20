//! One pass that updates Adam's moments and the weights.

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

/// For each run of weights: the unit that the rate is counted in, and the bounds to stay within.
pub(crate) struct Limits {
    pub(crate) run: usize,
    pub(crate) runs: Vec<[f32; 3]>,
}

impl Step {
    pub(crate) fn apply(
        self,
        [weight, mean, variance]: [&mut [f32]; 3],
        grad: &[f32],
        limits: Option<&Limits>,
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
                            let free = [1.0, f32::NEG_INFINITY, f32::INFINITY];
                            return self.update(weight, mean, variance, grad, free);
                        };
                        let (mut start, mut end) = (0, limits.run - task * size % limits.run);
                        for &limit in &limits.runs[task * size / limits.run..] {
                            end = end.min(grad.len());
                            let (mean, variance) =
                                (&mut mean[start..end], &mut variance[start..end]);
                            self.update(
                                &mut weight[start..end],
                                mean,
                                variance,
                                &grad[start..end],
                                limit,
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
