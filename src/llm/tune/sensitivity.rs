//! Measures how much the float model's predictions depend on each of its matrices.
//!
//! Near the float model, the divergence is half the mean square of a change in the log-likelihood of
//! tokens that it draws itself: the Fisher information. So one pass goes forward, draws, and goes
//! back, with one block in memory at a time.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use candle_core::{Result, Tensor, Var};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::output_metric::{joins_rows, keep_metric, keep_rows};
use super::sampler::draw;
use super::sinks::Sinks;
use super::spill::SpillFile;
use crate::llm::model::embedding::Embedding;
use crate::llm::model::input_rounding::{INPUT_BLOCKS, squared_changes};
use crate::llm::model::projection::Listener;
use crate::llm::model::states::columns;

use super::vocabulary::second_moments;
use super::workspace::Workspace;
use crate::compress::sensitivity::Sensitivity;
use crate::compress::sums::Sums;
use crate::error::Locate;
use crate::llm::model::projection::Projection;
use crate::llm::model::rope::Rope;
use crate::llm::model::tensors::TensorSpec;
use crate::llm::read::stored_model::Model;
use crate::ops::data::to_vec;
use crate::ops::moments::outer_squares;
use crate::ops::record::gradient;
use crate::parallel::team::Team;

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
    /// The divergence that rounding the head's inputs adds, with each of the [`INPUT_BLOCKS`].
    pub(super) by_input_block: HashMap<usize, f64>,
}

/// What two draws of each next token show.
struct Drawn {
    /// A gradient by the last block's output whose covariance is the Fisher information: the difference of the
    /// gradients of the two tokens' logits, over √2.
    grad: Tensor,
    /// How often the two differ.
    differing: usize,
    /// The [`squared_changes`] of that difference of logits.
    roundings: Tensor,
}

pub(super) struct SensitivityPass<'a> {
    pub(super) model: &'a Model,
    pub(super) team: &'a Team,
    /// Where the blocks' metrics go, if they are to be tuned.
    pub(super) workspace: Option<&'a Workspace>,
    /// Whether this rank chooses types.
    pub(super) decides: bool,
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
    /// If it `decides`, it gives `visit` each matrix of the blocks that has a gradient, or rows that stand for it,
    /// with its sensitivity for one token. `report` gets the share that is done.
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
        let mut sinks = Sinks::among(returning.len() * context);
        for block in 0..blocks {
            let inputs = states.narrow(0, 0, returning.len())?.force_contiguous()?;
            sinks.observe(&columns(&inputs, &(0..a.hidden))?)?;
            self.spill.keep_input(block, inputs)?;
            model.advance(block, &states, model.block_weights(block)?, &rope)?;
            report((block + 1) as f64 / (2 * blocks) as f64);
        }
        let head_inputs = outer_squares(&model.final_norm()?.forward(&states)?.detach())?;
        let Drawn {
            grad,
            differing,
            roundings,
        } = self.draw(&states.narrow(0, 0, returning.len())?, &returning)?;
        drop(states);
        let grad = sinks.left_out_of(&grad)?.force_contiguous()?;
        for block in (0..blocks).rev() {
            if let Some(workspace) = self.workspace {
                keep_metric(workspace, block, &columns(&grad, &(0..a.hidden))?)?;
            }
            for (spec, sums) in self
                .go_back(block, &rope, &grad)?
                .into_iter()
                .filter(|_| self.decides)
            {
                let Some(curvature) = sums.finish().in_layer(spec.name())? else {
                    continue;
                };
                let (spec, sensitivity) = (&spec, curvature.sensitivity().per(back * context));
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
            roundings,
        ];
        self.team.sum("the sensitivity's moments", &mut sums)?;
        let [as_input, head_inputs, differing, by_column, roundings] = sums;
        // A logit's error counts as far as the prediction is in doubt.
        let doubt = f64::from(differing.to_scalar::<f32>()?.max(1.0)) / (back * context) as f64;
        let carried = a.embeddings().nth(1).map_or(0, TensorSpec::columns);
        let gain =
            (Embedding::gain_for_blocks(carried, blocks).powi(2) / (back * context) as f64) as f32;
        Ok(Outer {
            as_input: (second_moments(&as_input, back * context)?
                * f64::from(a.embedding_gain).powi(2))?,
            as_head: (second_moments(&head_inputs, forward * context)? * doubt)?,
            for_blocks: to_vec(&by_column)?[a.hidden..][..carried]
                .iter()
                .map(|sum| (sum * gain).max(1e-20))
                .collect(),
            by_input_block: INPUT_BLOCKS
                .into_iter()
                .zip(to_vec(&roundings)?)
                .map(|(block, sum)| (block, 0.5 * f64::from(sum) / (back * context) as f64))
                .collect(),
        })
    }

    /// Draws two next tokens at each position of the last block's `output` for these `windows`.
    fn draw(&self, output: &Tensor, windows: &[usize]) -> Result<Drawn> {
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
        Ok(Drawn {
            roundings: squared_changes(&states, &difference)?,
            grad: gradient(&(states * difference)?.backward()?, &output)?,
            differing,
        })
    }

    /// Replaces the gradient of a block's output by that of its input, and keeps what joins the rows of its
    /// matrices. Returns those, each with its sums over all ranks.
    fn go_back(&self, block: usize, rope: &Rope, grad: &Tensor) -> Result<Vec<(TensorSpec, Sums)>> {
        let (model, inputs) = (self.model, self.spill.input(block, &self.model.device)?);
        let specs = model.architecture.blocks[block]
            .tensors
            .iter()
            .filter(|spec| spec.is_block_matrix());
        let empty = |spec: &TensorSpec| {
            let are_joined = self.workspace.is_some() && joins_rows(spec);
            Ok((
                spec.clone(),
                Sums::new([spec.shape[0], spec.columns()], are_joined, &model.device)?,
            ))
        };
        let shared = Arc::new(Mutex::new(specs.map(empty).collect::<Result<Vec<_>>>()?));
        let heard = shared.clone();
        let listener: Listener = Arc::new(move |role, expert, pair| {
            let mut all = heard.lock().unwrap_or_else(PoisonError::into_inner);
            let mut own = all.iter_mut().filter(|(spec, _)| spec.role == role);
            own.try_for_each(|(_, sums)| sums.add_tokens(expert * pair[1].dim(1)?, pair))
        });
        model.go_back(
            block,
            (&model.block_weights(block)?, listener),
            rope,
            [&inputs, grad],
        )?;
        let mut all = std::mem::take(&mut *shared.lock().unwrap_or_else(PoisonError::into_inner));
        for (spec, sums) in &mut all {
            sums.pool(self.team, spec.name())?;
        }
        if let Some(workspace) = self.workspace {
            keep_rows(
                workspace,
                block,
                all.iter_mut()
                    .filter(|(spec, _)| joins_rows(spec))
                    .map(|(_, sums)| sums),
            )?;
        }
        Ok(all)
    }
}
