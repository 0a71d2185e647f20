//! Fits one quantized block of a model to the outputs of its float original.

use candle_core::{Module, Result, Tensor, bail};

use super::order::Order;
use super::schedule::Schedule;

use super::trainer::Trainer;
use crate::ops::linear::linear;
use crate::quant::qat::handle::Qat;

/// Calibration looks at this many batches.
const CALIBRATION_BATCHES: usize = 8;

/// Tunes any module so that, hard-rounded, it maps given inputs to given targets.
///
/// [`tune`](Self::tune) takes one module with a [`Qat`] of its own, so that a deep model never has
/// to be in memory whole. [`tune_model`](Self::tune_model) goes through the blocks of a whole one.
///
/// After [`Qat::join`], each rank gives its [share](crate::parallel::Team::share) of the entries, and
/// the batch is the total. The batches are then the same on any number of ranks, also on one.
///
/// ```
/// use candle_core::{Device, Module, Tensor};
/// use candle_qat::{BlockTuner, Config, Qat, Schedule, Scheme, seeded_var_builder};
///
/// let vb = seeded_var_builder(0, &Device::Cpu);
/// let inputs = Tensor::randn(0f32, 1., (64, 16), &Device::Cpu)?;
/// let targets = candle_nn::linear(16, 8, vb.clone())?.forward(&inputs)?;
///
/// let (block, qat) = Qat::prepare(Config::new(Scheme::int(4)), vb, |qat, vb| qat.linear(16, 8, vb))?;
/// BlockTuner::new(Schedule::new(50), 16).tune(&qat, &block, &inputs, &targets, |_| {})?;
/// # Ok::<(), candle_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct BlockTuner {
    pub(super) schedule: Schedule,
    pub(super) batch: usize,
    pub(super) seed: u64,
    pub(super) weights: Option<Tensor>,
    metric: Option<Tensor>,
    pub(super) calibration_batches: usize,
}

impl BlockTuner {
    /// A tuner whose steps each see `batch` entries: of the inputs' first dimension, or of a list.
    pub fn new(schedule: Schedule, batch: usize) -> Self {
        Self {
            schedule,
            batch,
            seed: 0,
            weights: None,
            metric: None,
            calibration_batches: CALIBRATION_BATCHES,
        }
    }

    /// Sets the seed of the order of batches.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Weighs the squared errors. `weights` has one entry for each target along its first
    /// dimension, and broadcasts against the targets along the others.
    pub fn weights(self, weights: &Tensor) -> Self {
        Self {
            weights: Some(weights.detach()),
            ..self
        }
    }

    /// Measures an error `e` along the last dimension as `eᵀ M e`, if there is a symmetric `M`.
    #[cfg(feature = "llm")]
    pub(crate) fn metric(self, metric: Option<Tensor>) -> Self {
        Self { metric, ..self }
    }

    /// Calibrates on at most this many batches. With none, the weights must have their scales already.
    #[cfg(feature = "llm")]
    pub(crate) fn calibration_batches(self, most: usize) -> Self {
        Self {
            calibration_batches: most.min(CALIBRATION_BATCHES),
            ..self
        }
    }

    /// Calibrates and trains `block`, which `qat` has built, for the least squared error, and leaves it hard. `progress` gets
    /// the number of steps done.
    pub fn tune(
        &self,
        qat: &Qat,
        block: &impl Module,
        inputs: &Tensor,
        targets: &Tensor,
        mut progress: impl FnMut(usize),
    ) -> Result<()> {
        let (inputs, targets) = (
            inputs.detach().contiguous()?,
            targets.detach().contiguous()?,
        );
        let (count, weights) = (
            inputs.dim(0)?,
            self.weights.as_ref().map(Tensor::contiguous).transpose()?,
        );
        if targets.dim(0)? != count
            || weights
                .as_ref()
                .is_some_and(|w| w.dims().first() != Some(&count) || w.rank() != targets.rank())
        {
            bail!(
                "there are {count} inputs; give as many targets, and weights of the targets' rank for each"
            )
        }
        let mut order = Order::new(qat.team(), count, self.batch, self.seed)?;
        let draw =
            |all: &Tensor, picks: &[u32]| all.index_select(&Tensor::new(picks, all.device())?, 0);
        if self.calibration_batches > 0 {
            qat.find_scales(|| {
                (0..self.calibration_batches).try_for_each(|step| match &order.picks(step)?[..] {
                    [] => Ok(()),
                    picks => block.forward(&draw(&inputs, picks)?).map(drop),
                })
            })?;
        }
        let (mut trainer, is_shared) = (self.trainer(qat)?, qat.peers().is_some());
        for step in 0..self.schedule.steps() {
            let picks = order.picks(step)?;
            let mean_loss = || {
                let weights = weights.as_ref().map(|all| draw(all, &picks)).transpose()?;
                let output = block.forward(&draw(&inputs, &picks)?)?;
                error_slope(
                    &output,
                    &draw(&targets, &picks)?,
                    weights.as_ref(),
                    self.metric.as_ref(),
                )
            };
            match picks.len() {
                0 => trainer.step_on_sum(None, 0)?,
                count if is_shared => {
                    trainer.step_on_sum(Some(&(mean_loss()? * count as f64)?), count)?
                }
                _ => trainer.step(&mean_loss()?)?,
            }
            progress(step + 1);
        }
        Ok(())
    }

    pub(super) fn trainer(&self, qat: &Qat) -> Result<Trainer> {
        Trainer::new(qat, self.schedule.clone()).map(Trainer::matching)
    }
}

/// Something with the gradient of the weighted mean squared error, though not its value. One
/// product carries that gradient, which keeps the graph short.
pub(super) fn error_slope(
    output: &Tensor,
    target: &Tensor,
    weights: Option<&Tensor>,
    metric: Option<&Tensor>,
) -> Result<Tensor> {
    if output.shape() != target.shape() {
        bail!(
            "the block gives {:?} where the targets are {:?}; they must agree",
            output.dims(),
            target.dims()
        )
    }
    let (error, factor) = (
        (output.detach() - target)?,
        2.0 / target.elem_count() as f64,
    );
    let error = match metric {
        Some(metric) => linear(&error, metric, None)?,
        None => error,
    };
    let slope = match weights {
        Some(weights) => error.broadcast_mul(&(weights * factor)?)?,
        None => (error * factor)?,
    };
    (output * slope)?.sum_all()
}

#[cfg(test)]
mod tests {
    use candle_core::{Device, Var};
    use candle_nn::Init;

    use super::*;

    #[test]
    fn the_slope_is_that_of_the_weighted_error_in_its_metric() -> Result<()> {
        let vb = crate::train::seeded::seeded_var_builder(0, &Device::Cpu);
        let random = |shape: &[usize], name| {
            vb.get_with_hints(shape, name, Init::Uniform { lo: -1.0, up: 2.0 })
        };
        let output = Var::from_tensor(&random(&[2, 5, 8], "output")?)?;
        let (target, root) = (random(&[2, 5, 8], "target")?, random(&[8, 8], "root")?);
        let weights = random(&[2, 5, 1], "weights")?.abs()?;
        let metric = root.matmul(&root.t()?)?;
        let error = (output.as_tensor() - &target)?.broadcast_matmul(&root)?;
        let losses = [
            error.sqr()?.broadcast_mul(&weights)?.mean_all()?,
            error_slope(&output, &target, Some(&weights), Some(&metric))?,
        ];
        let [expected, found] =
            losses.map(|loss| loss.backward().unwrap().remove(&output).unwrap());
        assert!((found - expected)?.abs()?.max_all()?.to_scalar::<f32>()? < 1e-5);
        Ok(())
    }
}
