//! The last pass: all scales train together, so that the model predicts what the float one does.
//!
//! The codes stay as they are. Each step goes forward through the blocks and then back, and holds
//! one at a time; its input, its gains and Adam's moments wait on disk. Experts stay as they are: a step
//! gives each too few tokens for a gradient that is more than noise.

use std::collections::BTreeSet;
use std::time::Instant;

use candle_core::{DType, Module, Result, Tensor, Var};
use candle_nn::Optimizer;

use super::last_state::LastState;
use super::quantized::Quantized;
use super::settings::MAX_STEPS;
use super::spill::Spilled;
use crate::compress::schedule::of_scales;
use crate::error::Locate;

use crate::llm::model::rope::Rope;

use crate::llm::read::stored_model::{Model, SLAB_TOKENS};

use crate::ops::record::{backward, gradient};
use crate::quant::config::Config;

use crate::llm::model::layers::Form;
use crate::train::adam::{Adam, ParamGroup};

pub(crate) struct LastPass<'a> {
    pub(crate) quantized: &'a Quantized<'a>,
    /// The steps that are planned.
    pub(crate) steps: usize,
    /// In a run of a given time, the seconds that are left for the pass. It then takes as many steps as fit.
    pub(crate) seconds_left: Option<&'a dyn Fn() -> f64>,
    pub(crate) batch: usize,
    pub(crate) context: usize,
}

impl LastPass<'_> {
    /// Goes through the windows of `tokens` in turn. It reports the share of the steps that is done, and
    /// whether an earlier run did them.
    pub(crate) fn run(&self, tokens: &[u32], mut report: impl FnMut(f64, bool)) -> Result<()> {
        let (quantized, context) = (self.quantized, self.context);
        let (model, team) = (quantized.model, &quantized.workspace.team);
        let (rope, blocks, windows) = (
            model.rope(context)?,
            model.architecture.blocks.len(),
            tokens.len() / context,
        );
        // A rank beyond the batch goes along on a window that counts for nothing.
        let is_idle = team.rank() >= self.batch;
        let picks = |step: usize| match is_idle {
            true => vec![0],
            false => team
                .share((step * self.batch..).take(self.batch))
                .map(|turn| turn % windows)
                .collect(),
        };
        let mine = Vec::from_iter(BTreeSet::from_iter(
            (0..self
                .seconds_left
                .map_or(self.steps.min(windows), |_| windows))
                .flat_map(picks),
        ));
        let tokens = Vec::from_iter(
            mine.iter()
                .flat_map(|window| &tokens[window * context..][..context])
                .copied(),
        );
        let (mut state, first) = LastState::restore(quantized)?;
        let (mut steps, mut step) = (self.steps.max(first), first);
        report(first as f64 / steps as f64, first > 0);
        let mut targets = model.final_states(&tokens, context)?;
        if !model.architecture.head.bends() {
            targets = self.mean_gradients([&targets; 2], Some(model))?;
        }
        let inputs = model.embed_with(&*quantized.rows, &tokens, context)?;
        let began = Instant::now();
        while step < steps {
            let mut visited = |visits: usize| {
                report(
                    (step as f64 + visits as f64 / (2 * blocks) as f64) / steps as f64,
                    false,
                )
            };
            let places = picks(step)
                .into_iter()
                .map(|window| mine.partition_point(|&other| other < window) as u32);
            let picks = Tensor::from_iter(places, &model.device)?;
            let mut states = inputs.index_select(&picks, 0)?;
            for block in 0..blocks {
                let output = model
                    .block(block, Form::Fixed, &quantized.weights(block)?, &rope)?
                    .forward(&states)?;
                quantized
                    .spill
                    .keep_input(block, std::mem::replace(&mut states, output))?;
                visited(block + 1);
            }
            let mut grad = self.head_gradient(&states, &targets.index_select(&picks, 0)?)?;
            if is_idle {
                grad = grad.zeros_like()?;
            }
            for block in (0..blocks).rev() {
                grad = self
                    .train(block, &rope, [step, steps], &grad)
                    .at(format_args!("block {block}"))?;
                visited(2 * blocks - block);
            }
            step += 1;
            state.offer(step)?;
            if let Some(left) = self.seconds_left {
                let each = began.elapsed().as_secs_f64() / (step - first) as f64;
                steps = step
                    + team
                        .first_count("counting steps", (left() / each).round() as usize)?
                        .min(MAX_STEPS);
            }
        }
        Ok(())
    }

    /// For `[windows, context, hidden]` states, the mean gradient of the quantized head's logits at the second, under
    /// what that head predicts from the first, or else under what another does.
    fn mean_gradients(&self, states: [&Tensor; 2], other: Option<&Model>) -> Result<Tensor> {
        let (quantized, head) = (
            self.quantized,
            self.quantized.model.architecture.head_matrix(),
        );
        let (tokens, other) = (
            states[0].dim(0)? * states[0].dim(1)?,
            other.filter(|_| quantized.plan.of(head).is_some()),
        );
        let means = (0..tokens).step_by(SLAB_TOKENS).map(|start| {
            let [predicting, meant] = states.map(|all| {
                all.detach()
                    .flatten_to(1)?
                    .narrow(0, start, SLAB_TOKENS.min(tokens - start))
            });
            let slabs = quantized.model.slabs().map(|slab| {
                let ours = (quantized.rows)(head, slab.clone())?;
                Ok([
                    other.map_or(Ok(ours.clone()), |other| other.rows(head, slab))?,
                    ours,
                ])
            });
            quantized
                .model
                .architecture
                .head
                .mean_logit_gradients([&predicting?, &meant?], slabs)
        });
        Tensor::cat(&means.collect::<Result<Vec<_>>>()?, 0)?.reshape(states[0].shape())
    }

    /// The gradient of the divergence by the last block's output.
    ///
    /// By a state, it is the difference of the logits' mean gradients under the two predictions. The `targets`
    /// are the float model's, or its states if those gradients depend on ours.
    fn head_gradient(&self, output: &Tensor, targets: &Tensor) -> Result<Tensor> {
        let (quantized, output) = (self.quantized, Var::from_tensor(output)?);
        let states = quantized.model.final_norm()?.forward(&output)?;
        let targets = match quantized.model.architecture.head.bends() {
            true => self.mean_gradients([targets, &states], Some(quantized.model))?,
            false => targets.clone(),
        };
        let grads =
            (&states * (self.mean_gradients([&states; 2], None)? - targets)?)?.backward()?;
        gradient(&grads, &output)
    }

    /// Updates one block's gains from the gradient of its output, and returns that of its input.
    fn train(
        &self,
        block: usize,
        rope: &Rope,
        [step, steps]: [usize; 2],
        grad: &Tensor,
    ) -> Result<Tensor> {
        let Quantized {
            model,
            plan,
            spill,
            workspace,
            ..
        } = self.quantized;
        let recall = |kind| spill.recall(kind, block, &model.device);
        let input = Var::from_tensor(&spill.input(block, &model.device)?)?;
        let (module, qat) =
            model.trained_block(block, Config::float(), self.quantized.weights(block)?, rope)?;
        let mut grads = backward(&(module.forward(&input)? * grad)?)?;
        let (planned, weights) = (
            plan.among(
                model.architecture.blocks[block]
                    .tensors
                    .iter()
                    .filter(|spec| spec.experts.is_none()),
            ),
            qat.parameters(),
        );
        let by_gains = planned.iter().map(|(spec, layout)| {
            let weight = &weights[&spec.local_name()];
            (gradient(&grads, weight)? * weight.detach())?
                .reshape(((), layout.block_size()))?
                .sum(1)
        });
        let mut by_gains = by_gains.collect::<Result<Vec<_>>>()?;
        workspace
            .team
            .sum(&format!("step {step} of the last pass"), &mut by_gains)?;
        let (mut gains, mut groups) = (recall(Spilled::Gains)?, Vec::new());
        for ((spec, layout), by_gain) in planned.iter().zip(by_gains) {
            let name = spec.local_name();
            let gain = match gains.get(&name) {
                Some(gain) => Var::from_tensor(gain)?,
                None => Var::zeros(by_gain.shape(), DType::F32, &model.device)?,
            };
            grads.insert(&gain, by_gain);
            // It shares the variable's storage, and so follows the update.
            gains.insert(name.clone(), gain.detach());
            groups.push(ParamGroup::new(
                [(name, gain)],
                of_scales([step, steps], layout.bits()?),
            ));
        }
        if groups.is_empty() {
            spill.keep(Spilled::Gains, block, &gains)?;
            spill.keep(Spilled::Moments, block, &gains)?;
            return gradient(&grads, &input);
        }
        let mut adam = Adam::with_groups(groups)?;
        if step > 0 {
            adam.load_state(&recall(Spilled::Moments)?)?;
        }
        adam.step(&grads)?;
        spill.keep(Spilled::Gains, block, &gains)?;
        spill.keep(Spilled::Moments, block, &adam.state()?)?;
        gradient(&grads, &input)
    }
}

#[cfg(test)]
mod tests {
    use candle_core::Device;
    use candle_nn::Init;

    use super::*;
    use crate::llm::model::head::Head;

    #[test]
    fn mean_logit_gradients_give_the_gradient_of_the_divergence() -> Result<()> {
        let vb = crate::train::seeded::seeded_var_builder(0, &Device::Cpu);
        let random = |rows: usize, name| {
            vb.get_with_hints((rows, 8), name, Init::Uniform { lo: -3.0, up: 3.0 })
        };
        let (head, float_head, float) = (
            random(50, "head")?,
            random(50, "float head")?,
            random(6, "float")?,
        );
        let states = Var::from_tensor(&random(6, "states")?)?;
        for kind in [Head::Linear, Head::Capped(4.0)] {
            let total = (crate::train::loss::distillation_loss(
                &kind.logits(&states, &head)?,
                &kind.logits(&float, &float_head)?,
                1.0,
            )? * 6.0)?;
            let mean = |predicting: &Tensor, rows: &Tensor| {
                let slabs = rows.chunk(3, 0)?.into_iter().zip(head.chunk(3, 0)?);
                kind.mean_logit_gradients([predicting, &states], slabs.map(|pair| Ok(pair.into())))
            };
            let found = (mean(&states.detach(), &head)? - mean(&float, &float_head)?)?;
            let error = (found - gradient(&total.backward()?, &states)?)?;
            assert!(
                error.abs()?.max_all()?.to_scalar::<f32>()? < 1e-4,
                "{kind:?}"
            );
        }
        Ok(())
    }
}
