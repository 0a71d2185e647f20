//! The last pass: all scales train together, so that the model predicts what the float one does.
//!
//! The codes stay as they are. Each step goes forward through the blocks and then back, and holds
//! one at a time; its input, its gains and Adam's moments wait in the workspace.

use candle_core::backprop::GradStore;
use candle_core::{Context, DType, Module, Result, Tensor, Var, bail};
use candle_nn::{Optimizer, ParamsAdamW};

use super::workspace::{Finished, Note, Workspace};
use crate::error::Locate;
use crate::llm::model::block::Block;
use crate::llm::model::rope::Rope;
use crate::llm::read::stored_model::{Model, SLAB_TOKENS};
use crate::ops::prediction::expected_rows;
use crate::ops::record::backward;
use crate::quant::config::Config;
use crate::quant::qat::handle::Qat;
use crate::quant::scheme::Scheme;
use crate::train::adam::{Adam, ParamGroup};

/// The rate of the logarithms of the scales, times the number of levels.
const RATE_TIMES_LEVELS: f64 = 0.016;
/// With more steps than this, the rate falls as their root.
const FULL_RATE_STEPS: f64 = 32.0;
/// The name that a block's input is kept under.
const STATES: &str = "states";

pub(crate) struct Distil<'a> {
    pub(crate) model: &'a Model,
    pub(crate) workspace: &'a Workspace,
    pub(crate) scheme: Scheme,
    pub(crate) steps: usize,
    pub(crate) batch: usize,
    pub(crate) context: usize,
}

impl Distil<'_> {
    /// What [`run`](Self::run) counts to: each step visits each block twice.
    pub(crate) fn visits(&self) -> usize {
        self.steps * 2 * self.model.architecture.blocks
    }

    /// Goes through the windows of `tokens` in turn, and reports the visits done.
    pub(crate) fn run(&self, tokens: &[u32], mut report: impl FnMut(usize)) -> Result<()> {
        let (model, rope) = (self.model, self.model.rope(self.context)?);
        let (blocks, windows) = (model.architecture.blocks, tokens.len() / self.context);
        report(0);
        let targets = model.final_states(tokens, self.context)?;
        let inputs = model.embed(tokens, self.context)?;
        for step in 0..self.steps {
            let picks = (step * self.batch..).take(self.batch);
            let picks = Tensor::from_iter(picks.map(|i| (i % windows) as u32), &model.device)?;
            let mut states = inputs.index_select(&picks, 0)?;
            for block in 0..blocks {
                let (module, _) = self.block(&self.workspace.finished(block)?, &rope)?;
                let output = module.forward(&states)?.detach();
                let input = [(STATES.to_owned(), states)].into();
                self.workspace.keep(Note::Input, block, &input)?;
                states = output;
                report(2 * step * blocks + block + 1);
            }
            let mut grad = self.head_gradient(&states, &targets.index_select(&picks, 0)?)?;
            for block in (0..blocks).rev() {
                grad = self
                    .train(block, &rope, step, &grad)
                    .at(format_args!("block {block}"))?;
                report(2 * (step + 1) * blocks - block);
            }
        }
        Ok(())
    }

    /// A block as it would be written now.
    fn block(&self, finished: &Finished, rope: &Rope) -> Result<(Block, Qat)> {
        let weights = finished.weights(self.model)?;
        self.model
            .block(finished.block, Config::float(), weights, rope)
    }

    /// The gradient of the divergence by the last block's output. `targets` is what the float
    /// model's head reads.
    ///
    /// By a state, it is the difference of the head's mean rows under the two predictions.
    fn head_gradient(&self, output: &Tensor, targets: &Tensor) -> Result<Tensor> {
        let output = Var::from_tensor(output)?;
        let states = self.model.final_norm()?.forward(&output)?.flatten_to(1)?;
        let both = Tensor::cat(&[states.detach(), targets.flatten_to(1)?], 0)?;
        let head = self.model.architecture.head();
        let means = (0..both.dim(0)?).step_by(SLAB_TOKENS).map(|start| {
            let count = SLAB_TOKENS.min(both.dim(0)? - start);
            let slabs = self.model.slabs().map(|slab| self.model.rows(&head, slab));
            expected_rows(&both.narrow(0, start, count)?, slabs)
        });
        let means = Tensor::cat(&means.collect::<Result<Vec<_>>>()?, 0)?.chunk(2, 0)?;
        let grads = (&states * (&means[0] - &means[1])?)?.backward()?;
        gradient(&grads, &output)
    }

    /// Updates one block's gains from the gradient of its output, and returns that of its input.
    fn train(&self, block: usize, rope: &Rope, step: usize, grad: &Tensor) -> Result<Tensor> {
        let device = &self.model.device;
        let recall = |note| self.workspace.recall(note, block, device);
        let input = Var::from_tensor(
            &recall(Note::Input)?
                .remove(STATES)
                .context("its input was deleted from the workspace; repeat the command")?,
        )?;
        let finished = self.workspace.finished(block)?;
        let (module, qat) = self.block(&finished, rope)?;
        let mut grads = backward(&(module.forward(&input)? * grad)?)?;
        let mut gains = Vec::new();
        for (name, weight) in qat.parameters().into_iter().filter(|(_, w)| w.rank() == 2) {
            let run = self.scheme.for_weight(weight.dims())?.1;
            let by_gain = (gradient(&grads, &weight)? * weight.detach())?;
            let by_gain = by_gain.reshape(((), run))?.sum(1)?;
            let gain = match finished.gains.get(&name) {
                Some(gain) => Var::from_tensor(&gain.to_device(device)?)?,
                None => Var::zeros(by_gain.shape(), DType::F32, device)?,
            };
            grads.insert(&gain, by_gain);
            gains.push((name, gain));
        }
        let mut adam = Adam::with_groups([ParamGroup::new(gains.clone(), self.settings(step))])?;
        if step > 0 {
            adam.load_state(&recall(Note::Moments)?)?;
        }
        adam.step(&grads)?;
        let gains = gains.into_iter().map(|(name, var)| (name, var.detach()));
        self.workspace.keep(Note::Gains, block, &gains.collect())?;
        self.workspace.keep(Note::Moments, block, &adam.state()?)?;
        gradient(&grads, &input)
    }

    fn settings(&self, step: usize) -> ParamsAdamW {
        let steps = self.steps as f64;
        let peak = RATE_TIMES_LEVELS / 2f64.powi(self.scheme.bits.into())
            * (FULL_RATE_STEPS / steps).sqrt().min(1.0);
        ParamsAdamW {
            lr: peak * (1.0 - step as f64 / steps),
            beta1: 0.8,
            beta2: 0.99,
            eps: 1e-12,
            weight_decay: 0.0,
        }
    }
}

fn gradient(grads: &GradStore, var: &Var) -> Result<Tensor> {
    match grads.get(var) {
        Some(grad) => Ok(grad.detach()),
        None => bail!(
            "the divergence has no gradient for a tensor of shape {:?}",
            var.dims()
        ),
    }
}

#[cfg(test)]
mod tests {
    use candle_core::Device;
    use candle_nn::Init;

    use super::*;

    #[test]
    fn expected_rows_give_the_gradient_of_the_divergence() -> Result<()> {
        let vb = crate::train::seeded::seeded_var_builder(0, &Device::Cpu);
        let random = |rows: usize, name| {
            vb.get_with_hints((rows, 8), name, Init::Uniform { lo: -3.0, up: 3.0 })
        };
        let (head, float) = (random(50, "head")?, random(6, "float")?);
        let states = Var::from_tensor(&random(6, "states")?)?;
        let logits = |states: &Tensor| states.matmul(&head.t()?);
        let total =
            (crate::train::loss::distillation_loss(&logits(&states)?, &logits(&float)?, 1.0)?
                * 6.0)?;
        let mean = |states: &Tensor| expected_rows(states, head.chunk(3, 0)?.into_iter().map(Ok));
        let found = (mean(&states.detach())? - mean(&float)?)?;
        let error = (found - gradient(&total.backward()?, &states)?)?;
        assert!(error.abs()?.max_all()?.to_scalar::<f32>()? < 1e-4);
        Ok(())
    }
}
