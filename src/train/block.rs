//! Fits one quantized block of a model to the outputs of its float original.

use candle_core::{D, Module, Result, Tensor, bail};

use super::{Batches, Schedule, Trainer};
use crate::Qat;
use crate::ops::data::to_vec;

/// Calibration looks at this many batches.
const CALIBRATION_BATCHES: usize = 8;

/// Tunes any module so that, hard-rounded, it maps given inputs to given targets.
///
/// To quantize a deep model in little memory, go through its blocks in order. The inputs are what
/// the quantized blocks so far give, and the targets what the float model has after this block, so
/// each block also makes up for the errors before it.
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
    schedule: Schedule,
    batch: usize,
    seed: u64,
}

impl BlockTuner {
    /// A tuner whose steps each see `batch` entries of the inputs' first dimension.
    pub fn new(schedule: Schedule, batch: usize) -> Self {
        Self { schedule, batch, seed: 0 }
    }

    /// Sets the seed of the order of batches.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Calibrates and trains `block`, which `qat` has built, and leaves it hard. `progress` gets
    /// the number of steps done.
    ///
    /// The loss is the squared error of each vector along the last dimension, relative to the
    /// target's size, so that a few huge vectors do not decide for all.
    pub fn tune(&self, qat: &Qat, block: &impl Module, inputs: &Tensor, targets: &Tensor, mut progress: impl FnMut(usize)) -> Result<()> {
        let (inputs, targets) = (inputs.detach().contiguous()?, targets.detach().contiguous()?);
        if inputs.dim(0)? != targets.dim(0)? {
            bail!("there are {} inputs and {} targets; give one target for each input", inputs.dim(0)?, targets.dim(0)?)
        }
        let mut batches = Batches::new(inputs.dim(0)?, self.batch, self.seed)?;
        let mut draw = |step: usize| {
            let indices = batches.indices(step, inputs.device())?;
            Result::Ok((inputs.index_select(&indices, 0)?, targets.index_select(&indices, 0)?))
        };
        qat.calibrate(|| (0..CALIBRATION_BATCHES).try_for_each(|step| block.forward(&draw(step)?.0).map(drop)))?;
        let mut trainer = Trainer::new(qat, self.schedule.clone())?;
        for step in 0..self.schedule.steps() {
            let (input, target) = draw(step)?;
            trainer.step(&relative_error(&block.forward(&input)?, &target)?)?;
            progress(step + 1);
        }
        Ok(())
    }
}

fn relative_error(output: &Tensor, target: &Tensor) -> Result<Tensor> {
    if output.shape() != target.shape() {
        bail!("the block gives {:?} where the targets are {:?}; they must agree", output.dims(), target.dims())
    }
    let energy = target.sqr()?.sum_keepdim(D::Minus1)?;
    // No vector counts for more than one of median size, or those near zero would take over.
    let mut sizes = to_vec(&energy)?;
    let middle = sizes.len() / 2;
    let median = *sizes.select_nth_unstable_by(middle, f32::total_cmp).1;
    let weights = (energy.maximum(if median.is_normal() { median } else { 1.0 })?.recip()? / sizes.len() as f64)?;
    // One product carries the whole gradient, which keeps the graph short.
    let pull = (output.detach() - target)?.broadcast_mul(&(weights * 2.0)?)?;
    (output * pull)?.sum_all()
}
