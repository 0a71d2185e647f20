//! Measures how much the float model's predictions depend on each of its matrices.
//!
//! Near the float model, the divergence is half the mean square of a change in the log-likelihood of
//! tokens that it draws itself: the Fisher information. So one pass goes forward, draws, and goes
//! back, with one block in memory at a time.

use std::sync::{Arc, Mutex, PoisonError};

use candle_core::{Module, Result, Tensor, Var};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::output_metric::keep_metric;
use super::sampler::draw;
use super::spill::SpillFile;
use crate::llm::model::embedding::Embedding;
use crate::llm::model::experts::Listener;
use crate::llm::model::states::columns;

use super::vocabulary::second_moments;
use super::workspace::Workspace;
use crate::compress::sensitivity::Sensitivity;
use crate::llm::model::projection::Projection;
use crate::llm::model::rope::Rope;
use crate::llm::model::tensors::TensorSpec;
use crate::llm::read::stored_model::Model;
use crate::ops::data::to_vec;
use crate::ops::moments::{outer_squares, square_margins};
use crate::ops::record::{backward, gradient};
use crate::parallel::team::Team;
use crate::quant::config::Config;

/// The tokens that gradients are taken on.
const GRADIENT_TOKENS: usize = 4096;
/// The head's inputs are seen for this many tokens for each of their channels, within a limit.
const TOKENS_PER_CHANNEL: usize = 16;
const MOST_TOKENS: usize = 10_240;

/// The rows that stand for a matrix of experts.
const EXPERT_ROWS: usize = 1024;

/// What an error counts in a row of the embedding and in one of the head, and in each column of the blocks' embedding.
pub(super) struct Outer {
    pub(super) as_input: Tensor,
    pub(super) as_head: Tensor,
    pub(super) for_blocks: Vec<f32>,
}

/// What listens to the backward pass of experts, and adds to the sums of their squared gradients along the
/// rows and the columns. Tokens are taken to be independent, which spares the gradients themselves.
fn margins_of_experts(margins: Arc<Mutex<Vec<(TensorSpec, Margins)>>>) -> Listener {
    Arc::new(move |role, expert, pair| {
        let [inputs, outputs] = pair.map(Tensor::sqr);
        let (inputs, outputs) = (inputs?, outputs?);
        let weighed = |own: &Tensor, other: &Tensor| {
            to_vec(&own.broadcast_mul(&other.sum_keepdim(1)?)?.sum(0)?)
        };
        let mut margins = margins.lock().unwrap_or_else(PoisonError::into_inner);
        for (spec, [rows, columns]) in margins.iter_mut().filter(|(spec, _)| spec.role == role) {
            for (sums, own) in [
                (&mut rows[spec.rows_of(expert)], weighed(&outputs, &inputs)?),
                (columns, weighed(&inputs, &outputs)?),
            ] {
                sums.iter_mut().zip(own).for_each(|(sum, own)| *sum += own);
            }
        }
        Ok(())
    })
}

pub(super) struct SensitivityPass<'a> {
    pub(super) model: &'a Model,
    pub(super) team: &'a Team,
    /// Where the blocks' metrics go, if they are to be tuned.
    pub(super) workspace: Option<&'a Workspace>,
    pub(super) spill: &'a SpillFile,
    pub(super) context: usize,
    pub(super) seed: u64,
}

/// The windows that go forward, out of those there are, and the first of them that also go back.
pub(super) fn sensitivity_windows(model: &Model, windows: usize, context: usize) -> [usize; 2] {
    let forward =
        (TOKENS_PER_CHANNEL * model.architecture.hidden).clamp(GRADIENT_TOKENS, MOST_TOKENS);
    [forward, GRADIENT_TOKENS].map(|tokens| tokens.div_ceil(context).min(windows))
}

impl<'a> SensitivityPass<'a> {
    /// Gives `visit` each matrix of the blocks, or rows that stand for it, and `report` the share that is done.
    pub(super) fn run(
        &self,
        tokens: &[u32],
        mut visit: impl FnMut(&TensorSpec, &Tensor, Sensitivity) -> Result<()>,
        mut report: impl FnMut(f64),
    ) -> Result<Outer> {
        let (model, a, context) = (self.model, &self.model.architecture, self.context);
        let [forward, back] = sensitivity_windows(model, tokens.len() / context, context);
        // Every rank has a window to go back on.
        let [forward, back] = [forward, back].map(|count| count.max(self.team.ranks()));
        let mine = self
            .team
            .share(tokens.chunks(context).take(forward))
            .flatten()
            .copied();
        let (states, rope) = (
            model.embed(&Vec::from_iter(mine), context)?,
            model.rope(context)?,
        );
        let blocks = a.blocks.len();
        let returning = Vec::from_iter(self.team.share(0..back));
        for block in 0..blocks {
            self.spill.keep_input(
                block,
                states.narrow(0, 0, returning.len())?.force_contiguous()?,
            )?;
            model.advance(block, &states, model.block_weights(block)?, &rope)?;
            report((block + 1) as f64 / (2 * blocks) as f64);
        }
        let head_inputs = outer_squares(&model.final_norm()?.forward(&states)?.detach())?;
        let (grad, differing) =
            self.drawn_gradient(&states.narrow(0, 0, returning.len())?, &returning)?;
        drop(states);
        for block in (0..blocks).rev() {
            if let Some(workspace) = self.workspace {
                keep_metric(workspace, block, &columns(&grad, &(0..a.hidden))?)?;
            }
            for (spec, [rows, columns]) in self.go_back(block, &rope, &grad)? {
                let sensitivity = Sensitivity::from_margins(rows, columns, back * context);
                if spec.experts.is_none() {
                    visit(spec, &model.tensor(spec)?, sensitivity)?;
                    continue;
                }
                let (picks, sensitivity) = sensitivity.sampled(EXPERT_ROWS);
                let rows = picks.into_iter().map(|row| model.rows(spec, row..row + 1));
                visit(
                    spec,
                    &Tensor::cat(&rows.collect::<Result<Vec<_>>>()?, 0)?,
                    sensitivity,
                )?;
            }
            report(1.0 - block as f64 / (2 * blocks) as f64);
        }
        let mut sums = [
            outer_squares(&columns(&grad, &(0..a.hidden))?)?,
            head_inputs,
            Tensor::new(differing as f32, &model.device)?,
            grad.sqr()?.sum((0, 1))?,
        ];
        self.team.sum("the sensitivity's moments", &mut sums)?;
        // A logit's error counts as far as the prediction is in doubt.
        let doubt = f64::from(sums[2].to_scalar::<f32>()?.max(1.0)) / (back * context) as f64;
        let carried = a.embeddings().nth(1).map_or(0, TensorSpec::columns);
        let gain =
            (Embedding::gain_for_blocks(carried, blocks).powi(2) / (back * context) as f64) as f32;
        Ok(Outer {
            as_input: (second_moments(&sums[0], back * context)?
                * f64::from(a.embedding_gain).powi(2))?,
            as_head: (second_moments(&sums[1], forward * context)? * doubt)?,
            for_blocks: to_vec(&sums[3])?[a.hidden..][..carried]
                .iter()
                .map(|sum| (sum * gain).max(1e-20))
                .collect(),
        })
    }

    /// A gradient by the last block's `output` whose covariance is the Fisher information: the difference of
    /// the gradients of two drawn tokens' logits, over √2. Also how often the two differ.
    fn drawn_gradient(&self, output: &Tensor, windows: &[usize]) -> Result<(Tensor, usize)> {
        let (model, head) = (self.model, self.model.architecture.head_matrix());
        let output = Var::from_tensor(&output.force_contiguous()?)?;
        let states = model.final_norm()?.forward(&output)?.flatten_to(1)?;
        let mut generators = Vec::from_iter(windows.iter().map(|&window| {
            let mut generator = ChaCha8Rng::seed_from_u64(!self.seed);
            generator.set_stream(window as u64);
            generator
        }));
        let slabs = model
            .slabs()
            .map(|slab| Ok(Projection::Fixed(model.head_rows(slab)?, None)));
        let pairs = draw::<2>(model, &states.detach(), slabs, |token| {
            generators[token / self.context].random()
        })?;
        let rows = model.look_up(
            &|spec, rows| model.rows(spec, rows),
            head,
            pairs.as_flattened(),
        )?;
        let rows = rows.reshape((pairs.len(), 2, ()))?.chunk(2, 1)?;
        let [first, second] = [0, 1].map(|draw| {
            model
                .architecture
                .head
                .logit_gradients(&states.detach(), rows[draw].squeeze(1)?)
        });
        let difference = ((first? - second?)? * std::f64::consts::FRAC_1_SQRT_2)?;
        let differing = pairs
            .iter()
            .filter(|[first, second]| first != second)
            .count();
        Ok((
            gradient(&(states * difference)?.backward()?, &output)?.force_contiguous()?,
            differing,
        ))
    }

    /// Replaces the gradient of a block's output by that of its input. Returns its matrices, each with the
    /// sums of its windows' squared gradients along the rows and along the columns.
    fn go_back(
        &self,
        block: usize,
        rope: &Rope,
        grad: &Tensor,
    ) -> Result<Vec<(&'a TensorSpec, Margins)>> {
        let (model, inputs) = (self.model, self.spill.input(block, &self.model.device)?);
        let (mut module, qat) =
            model.trained_block(block, Config::float(), model.block_weights(block)?, rope)?;
        let (specs, weights) = (&model.architecture.blocks[block].tensors, qat.parameters());
        let (dense, stacked): (Vec<_>, Vec<_>) = specs
            .iter()
            .filter(|spec| spec.is_block_matrix())
            .partition(|spec| spec.experts.is_none());
        let empty = |spec: &&TensorSpec| {
            (
                (*spec).clone(),
                [vec![0.0; spec.shape[0]], vec![0.0; spec.columns()]],
            )
        };
        let of_experts = Arc::new(Mutex::new(Vec::from_iter(stacked.iter().map(empty))));
        // Experts are read once for all windows. Their gradients are independent, so a sum's square serves as well.
        let (mut margins, each) = (
            Vec::<Tensor>::new(),
            if stacked.is_empty() {
                1
            } else {
                inputs.dim(0)?
            },
        );
        if let Some(experts) = &mut module.experts {
            experts.listen(margins_of_experts(of_experts.clone()));
        }
        for window in (0..inputs.dim(0)?).step_by(each) {
            let input = Var::from_tensor(&inputs.narrow(0, window, each)?)?;
            let grads = backward(&(module.forward(&input)? * grad.narrow(0, window, each)?)?)?;
            let own = dense
                .iter()
                .map(|spec| square_margins(&gradient(&grads, &weights[&spec.local_name()])?));
            let own = own.collect::<Result<Vec<_>>>()?.into_flattened();
            margins = match window {
                0 => own,
                _ => margins
                    .iter()
                    .zip(own)
                    .map(|(sum, own)| sum + own)
                    .collect::<Result<_>>()?,
            };
            grad.slice_set(&gradient(&grads, &input)?.force_contiguous()?, 0, window)?;
        }
        for sums in of_experts
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .drain(..)
            .flat_map(|(_, sums)| sums)
        {
            margins.push(Tensor::new(sums, &model.device)?);
        }
        self.team
            .sum(&format!("the sensitivity of block {block}"), &mut margins)?;
        let measured = |(spec, margins): (_, &[Tensor])| {
            Ok((spec, [to_vec(&margins[0])?, to_vec(&margins[1])?]))
        };
        dense
            .into_iter()
            .chain(stacked)
            .zip(margins.chunks(2))
            .map(measured)
            .collect()
    }
}

/// Sums along a matrix's rows and along its columns.
type Margins = [Vec<f32>; 2];
