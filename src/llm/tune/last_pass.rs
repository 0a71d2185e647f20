//! The last pass: the [whole-model pass](crate::compress::whole_model) of a model that is read a block at a time.
//!
//! Each step goes forward through the blocks and then back, and holds
//! one at a time; its input, its gains and Adam's moments wait on disk. Experts stay as they are: a step
//! gives each too few tokens for a gradient that is more than noise.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, PoisonError};

use candle_core::{DType, Result, Tensor, Var, backprop::GradStore};
use candle_nn::Optimizer;

use super::last_state::LastState;
use super::quantized::Quantized;
use super::settings::MAX_STEPS;
use super::spill::Spilled;
use super::types::layout::Layout;
use super::windows::Windows;
use crate::compress::schedule::of_scales;
use crate::compress::whole_model::{WholeModel, tune};
use crate::error::Locate;
use crate::llm::model::projection::Listener;
use crate::llm::model::rope::Rope;
use crate::llm::model::tensors::TensorSpec;
use crate::llm::read::predictor::{Predictor, score_predictor};
use crate::llm::read::stored_model::{Model, SLAB_TOKENS};
use crate::ops::moments::gain_gradients;
use crate::ops::record::gradient;
use crate::train::adam::{Adam, ParamGroup};

pub(crate) struct LastPass<'a> {
    pub(crate) quantized: &'a Quantized<'a>,
    /// The steps that are planned.
    pub(crate) steps: usize,
    /// In a run of a given time, the seconds that are left for its steps. It then takes as many as fit.
    pub(crate) seconds_left: Option<&'a dyn Fn() -> f64>,
    pub(crate) batch: usize,
    pub(crate) context: usize,
}

/// The pass at work.
struct Streamed<'a> {
    pass: &'a LastPass<'a>,
    rope: Rope,
    /// The number of all windows, and this rank's, with their first states and their targets.
    windows: usize,
    mine: Vec<usize>,
    inputs: Tensor,
    targets: Tensor,
    /// The tokens that it is judged on, and the float model's predictions for them.
    validation: (&'a [u32], Predictor<'a>),
    state: LastState<'a>,
    report: &'a mut dyn FnMut(f64, bool),
}

impl WholeModel for Streamed<'_> {
    fn step(&mut self, step: usize, steps: usize) -> Result<()> {
        let (pass, quantized) = (self.pass, self.pass.quantized);
        let (model, blocks) = (quantized.model, quantized.model.architecture.blocks.len());
        let mut visited = |visits: usize| {
            (self.report)(
                (step as f64 + visits as f64 / (2 * blocks) as f64) / steps as f64,
                false,
            )
        };
        let places = pass.picks(step, self.windows).into_iter();
        let picks = Tensor::from_iter(
            places.map(|window| self.mine.partition_point(|&other| other < window) as u32),
            &model.device,
        )?;
        let states = self.inputs.index_select(&picks, 0)?;
        for block in 0..blocks {
            quantized.spill.keep_input(block, states.clone())?;
            model.advance(block, &states, quantized.weights(block)?, &self.rope)?;
            visited(block + 1);
        }
        let grad = match pass.is_idle() {
            true => states.zeros_like()?,
            false => pass
                .head_gradient(&states, &self.targets.index_select(&picks, 0)?)?
                .force_contiguous()?,
        };
        for block in (0..blocks).rev() {
            pass.train(block, &self.rope, [step, steps], &grad)
                .at(format_args!("block {block}"))?;
            visited(2 * blocks - block);
        }
        self.state.offer(step + 1)
    }

    fn steps_left(&self, seconds: f64) -> Result<Option<usize>> {
        let team = &self.pass.quantized.workspace.team;
        let count = |left: &dyn Fn() -> f64| {
            team.first_count(
                "counting steps",
                ((left() / seconds).round() as usize).min(MAX_STEPS),
            )
        };
        self.pass.seconds_left.map(count).transpose()
    }

    fn keep(&mut self, share: f64) -> Result<()> {
        self.pass.quantized.share.set(share);
        Ok(())
    }

    fn error(&mut self) -> Result<f64> {
        let (
            &LastPass {
                quantized, context, ..
            },
            (tokens, float),
        ) = (self.pass, &self.validation);
        let model = quantized.model;
        let states = model.embed_with(&*quantized.rows, tokens, context)?;
        for block in 0..model.architecture.blocks.len() {
            model.advance(block, &states, quantized.weights(block)?, &self.rope)?;
        }
        let ours = Predictor {
            head: float.head,
            rows: Box::new(|slab| (quantized.rows)(model.architecture.head_matrix(), slab)),
            states: model.final_norm()?.forward(&states)?,
        };
        // The divergence needs no next token, so the windows may be scored as one.
        let score = score_predictor(model, &[&ours, float], tokens, tokens.len())?;
        Ok(score.kl_divergence.unwrap_or(f64::NAN))
    }
}

impl LastPass<'_> {
    /// Goes through its windows in turn, and returns the share of its change that is kept. It reports the share
    /// of the steps that is done, and whether an earlier run did them.
    pub(crate) fn run(&self, all: &Windows, mut report: impl FnMut(f64, bool)) -> Result<f64> {
        let (quantized, context) = (self.quantized, self.context);
        let (model, windows) = (quantized.model, all.last_pass.len() / context);
        let first_round = 0..self
            .seconds_left
            .map_or(self.steps.min(windows), |_| windows);
        let mine = Vec::from_iter(BTreeSet::from_iter(
            first_round.flat_map(|step| self.picks(step, windows)),
        ));
        let tokens = Vec::from_iter(
            mine.iter()
                .flat_map(|window| &all.last_pass[window * context..][..context])
                .copied(),
        );
        let (state, first) = LastState::restore(quantized)?;
        let steps = self.steps.max(first);
        report(first as f64 / steps as f64, first > 0);
        let mut targets = model.final_states(&tokens, context)?;
        if !model.architecture.head.bends() {
            targets = self.mean_gradients([&targets; 2], Some(model))?;
        }
        let mut streamed = Streamed {
            pass: self,
            rope: model.rope(context)?,
            windows,
            mine,
            inputs: model.embed_with(&*quantized.rows, &tokens, context)?,
            targets,
            validation: (
                &all.validation,
                Predictor::new(model, &all.validation, context)?,
            ),
            state,
            report: &mut report,
        };
        tune(&mut streamed, first..steps, &quantized.workspace.team)
    }

    /// A rank beyond the batch goes along on a window that counts for nothing.
    fn is_idle(&self) -> bool {
        self.quantized.workspace.team.rank() >= self.batch
    }

    /// This rank's in a step, out of so many `windows`.
    fn picks(&self, step: usize, windows: usize) -> Vec<usize> {
        let turns = self
            .quantized
            .workspace
            .team
            .share((step * self.batch..).take(self.batch));
        match self.is_idle() {
            true => vec![0],
            false => turns.map(|turn| turn % windows).collect(),
        }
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

    /// Replaces the gradient of a block's output by that of its input, and returns this rank's by the gains of the `planned` matrices.
    fn go_back(
        &self,
        block: usize,
        planned: &[(&TensorSpec, Layout)],
        rope: &Rope,
        grad: &Tensor,
    ) -> Result<Vec<Tensor>> {
        let (model, weights) = (self.quantized.model, self.quantized.weights(block)?);
        let zeros = |(spec, layout): &(&TensorSpec, Layout)| {
            Tensor::zeros(
                spec.values() / layout.block_size(),
                DType::F32,
                &model.device,
            )
        };
        let sums = Arc::new(Mutex::new(
            planned.iter().map(zeros).collect::<Result<Vec<_>>>()?,
        ));
        let (heard, matrices) = (
            sums.clone(),
            Vec::from_iter(planned.iter().map(|(spec, layout)| {
                (
                    spec.role,
                    weights.tensors[&spec.local_name()].clone(),
                    layout.block_size(),
                )
            })),
        );
        let listener: Listener = Arc::new(move |role, _, pair| {
            let mut sums = heard.lock().unwrap_or_else(PoisonError::into_inner);
            for (sum, (_, weight, run)) in sums
                .iter_mut()
                .zip(&matrices)
                .filter(|(_, matrix)| matrix.0 == role)
            {
                *sum = (&*sum + gain_gradients(pair, weight, *run)?)?;
            }
            Ok(())
        });
        let input = self.quantized.spill.input(block, &model.device)?;
        model.go_back(block, (&weights, listener), rope, [&input, grad])?;
        Ok(sums.lock().unwrap_or_else(PoisonError::into_inner).clone())
    }

    /// Updates one block's gains from the gradient of its output, which it replaces by that of its input.
    fn train(
        &self,
        block: usize,
        rope: &Rope,
        [step, steps]: [usize; 2],
        grad: &Tensor,
    ) -> Result<()> {
        let Quantized {
            model,
            plan,
            spill,
            workspace,
            ..
        } = self.quantized;
        let recall = |kind| spill.recall(kind, block, &model.device);
        let specs = model.architecture.blocks[block].tensors.iter();
        let planned = plan.among(specs.filter(|spec| spec.experts.is_none()));
        let mut by_gains = self.go_back(block, &planned, rope, grad)?;
        workspace
            .team
            .sum(&format!("step {step} of the last pass"), &mut by_gains)?;
        let (mut gains, mut moments) = (recall(Spilled::Gains)?, HashMap::new());
        let (mut grads, mut groups) = (GradStore::default(), Vec::new());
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
        if !groups.is_empty() {
            let mut adam = Adam::with_groups(groups)?;
            if step > 0 {
                adam.load_state(&recall(Spilled::Moments)?)?;
            }
            adam.step(&grads)?;
            moments = adam.state()?;
        }
        spill.keep(Spilled::Gains, block, &gains)?;
        spill.keep(Spilled::Moments, block, &moments)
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
