//! Measures how much the float model's predictions depend on each of its matrices.
//!
//! Near the float model, the divergence is half the mean square of a change in the log-likelihood of
//! tokens that it draws itself: the Fisher information. So one pass goes forward, draws, and goes
//! back, with one block in memory at a time.

use candle_core::{Module, Result, Tensor, Var};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::last_pass::gradient;
use super::output_metric::keep_metric;
use super::sampler::draw;
use super::spill::SpillFile;

use super::vocabulary::second_moments;
use super::workspace::Workspace;
use crate::compress::sensitivity::Sensitivity;
use crate::llm::model::projection::Projection;
use crate::llm::model::rope::Rope;
use crate::llm::model::tensors::TensorSpec;
use crate::llm::read::stored_model::Model;
use crate::ops::data::to_vec;
use crate::ops::moments::{outer_squares, square_margins};
use crate::ops::record::backward;
use crate::parallel::team::Team;
use crate::quant::config::Config;

/// The tokens that gradients are taken on.
const GRADIENT_TOKENS: usize = 4096;
/// The head's inputs are seen for this many tokens for each of their channels, within a limit.
const TOKENS_PER_CHANNEL: usize = 16;
const MOST_TOKENS: usize = 10_240;

/// From the sums of the squared gradients along each row and each column.
fn from_margins(rows: Vec<f32>, mut columns: Vec<f32>, tokens: usize) -> Sensitivity {
    let total = columns.iter().sum::<f32>().max(f32::MIN_POSITIVE);
    columns
        .iter_mut()
        .for_each(|column| *column = (*column / total).max(1e-12));
    // The strongest inputs go together with others, whose weights tuning uses to make up for theirs.
    // So a column is taken half-way to the typical one.
    let typical =
        (columns.iter().map(|column| column.ln()).sum::<f32>() / columns.len() as f32).exp();
    columns
        .iter_mut()
        .for_each(|column| *column = (*column * typical).sqrt());
    let rows = rows.into_iter().map(|row| row / tokens as f32).collect();
    Sensitivity::new(rows, columns)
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
    /// Gives `visit` each matrix of the blocks, and `report` the share that is done. It returns what
    /// an error counts in a row of the embedding, and in one of the head.
    pub(super) fn run(
        &self,
        tokens: &[u32],
        mut visit: impl FnMut(&TensorSpec, &Tensor, Sensitivity) -> Result<()>,
        mut report: impl FnMut(f64),
    ) -> Result<[Tensor; 2]> {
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
                keep_metric(workspace, block, &grad)?;
            }
            for (spec, weight, [rows, columns]) in self.go_back(block, &rope, &grad)? {
                visit(spec, &weight, from_margins(rows, columns, back * context))?;
            }
            report(1.0 - block as f64 / (2 * blocks) as f64);
        }
        let mut sums = [
            outer_squares(&grad)?,
            head_inputs,
            Tensor::new(differing as f32, &model.device)?,
        ];
        self.team.sum("the sensitivity's moments", &mut sums)?;
        // A logit's error counts as far as the prediction is in doubt.
        let doubt = f64::from(sums[2].to_scalar::<f32>()?.max(1.0)) / (back * context) as f64;
        Ok([
            (second_moments(&sums[0], back * context)? * f64::from(a.embedding_gain).powi(2))?,
            (second_moments(&sums[1], forward * context)? * doubt)?,
        ])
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
        let rows = Tensor::from_vec(rows, (pairs.len(), 2, ()), &model.device)?.chunk(2, 1)?;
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
    fn go_back(&self, block: usize, rope: &Rope, grad: &Tensor) -> Result<Vec<Measured<'a>>> {
        let (model, inputs) = (self.model, self.spill.input(block, &self.model.device)?);
        let (module, qat) =
            model.trained_block(block, Config::float(), model.block_weights(block)?, rope)?;
        let (specs, weights) = (&model.architecture.blocks[block].tensors, qat.parameters());
        let specs = Vec::from_iter(specs.iter().filter(|spec| spec.is_block_matrix()));
        let mut margins: Vec<Tensor> = Vec::new();
        for window in 0..inputs.dim(0)? {
            let input = Var::from_tensor(&inputs.narrow(0, window, 1)?)?;
            let grads = backward(&(module.forward(&input)? * grad.narrow(0, window, 1)?)?)?;
            let own = specs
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
        self.team
            .sum(&format!("the sensitivity of block {block}"), &mut margins)?;
        let measured = |(spec, margins): (&'a TensorSpec, &[Tensor])| {
            Ok((
                spec,
                weights[&spec.local_name()].detach(),
                [to_vec(&margins[0])?, to_vec(&margins[1])?],
            ))
        };
        specs
            .into_iter()
            .zip(margins.chunks(2))
            .map(measured)
            .collect()
    }
}

/// A matrix, its values, and its sums along the rows and along the columns.
type Measured<'a> = (&'a TensorSpec, Tensor, [Vec<f32>; 2]);
