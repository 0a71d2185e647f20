//! Perplexity, and the divergence from a reference, from the states that a head reads.

use std::ops::Range;

use candle_core::{Result, Tensor, bail};

use super::stored_model::{Model, SLAB_TOKENS};
use crate::kernel::simd::threads;
use crate::llm::model::head::Head;
use crate::ops::data::to_vec;

/// How well a model predicts a text.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Score {
    /// The exponential of the mean negative log-likelihood.
    pub perplexity: f64,
    /// The mean of `KL(reference ‖ model)` in nats, if there was a reference.
    pub kl_divergence: Option<f64>,
    /// The share of positions at which the model's first choice is the reference's, if there was one.
    pub equal_choices: Option<f64>,
    /// The number of tokens predicted: all but the first of each window.
    pub tokens: usize,
}

/// What a model's logits for some windows follow from.
pub(crate) struct Predictor<'a> {
    pub(crate) head: Head,
    /// Reads some rows of the head's matrix.
    pub(crate) rows: Box<dyn Fn(Range<usize>) -> Result<Tensor> + 'a>,
    /// What the head reads.
    pub(crate) states: Tensor,
}

impl<'a> Predictor<'a> {
    pub(crate) fn new(model: &'a Model, tokens: &[u32], context: usize) -> Result<Self> {
        Ok(Self {
            head: model.architecture.head,
            rows: Box::new(|rows| model.head_rows(rows)),
            states: model.final_states(tokens, context)?,
        })
    }
}

/// Running sums over one token's softmax, relative to the largest logit so far.
#[derive(Clone, Copy)]
struct Softmax {
    top: f32,
    /// The first token that has it.
    choice: usize,
    total: f64,
    /// The same sum, with each term times its logit's lead over the scored model's.
    lead: f64,
}

impl Softmax {
    const EMPTY: Self = Self {
        top: f32::MIN,
        choice: 0,
        total: 0.0,
        lead: 0.0,
    };

    /// Adds the logits of the tokens from `first` on.
    fn add(&mut self, first: usize, logits: &[f32], scored: &[f32]) {
        let top = logits.iter().copied().fold(self.top, f32::max);
        let kept = f64::from(self.top - top).exp();
        let (mut total, mut lead) = (self.total * kept, self.lead * kept);
        for (logit, scored) in logits.iter().zip(scored) {
            let term = f64::from((logit - top).exp());
            total += term;
            lead += term * f64::from(logit - scored);
        }
        let choice = match top > self.top {
            true => first + logits.iter().position(|&logit| logit == top).unwrap_or(0),
            false => self.choice,
        };
        *self = Self {
            top,
            choice,
            total,
            lead,
        };
    }

    fn log_total(&self) -> f64 {
        f64::from(self.top) + self.total.ln()
    }
}

/// What one position needs of the logits: the next token's, and the sums of the scored model and
/// of the reference.
#[derive(Clone, Copy)]
struct Tally {
    next: f32,
    sums: [Softmax; 2],
}

/// Goes through the heads slab by slab, so that each is read once and never held whole.
fn tally(model: &Model, predictors: &[&Predictor], tokens: &[u32]) -> Result<Vec<Tally>> {
    let mut tallies = vec![
        Tally {
            next: 0.0,
            sums: [Softmax::EMPTY; 2]
        };
        tokens.len()
    ];
    for slab in model.slabs() {
        let heads = predictors.iter().map(|one| (one.rows)(slab.clone()));
        let heads = heads.collect::<Result<Vec<_>>>()?;
        for (start, tallies) in (0..)
            .step_by(SLAB_TOKENS)
            .zip(tallies.chunks_mut(SLAB_TOKENS))
        {
            let logits = predictors.iter().zip(&heads).map(|(one, rows)| {
                let states = one.states.flatten_to(1)?.narrow(0, start, tallies.len())?;
                to_vec(&one.head.logits(&states, rows)?)
            });
            let logits = logits.collect::<Result<Vec<_>>>()?;
            threads::map(tallies.iter_mut().enumerate(), |(row, tally)| {
                let of = |model: usize| &logits[model][row * slab.len()..][..slab.len()];
                for (model, sums) in tally.sums.iter_mut().enumerate().take(logits.len()) {
                    sums.add(slab.start, of(model), of(0));
                }
                if let Some(next) = tokens
                    .get(start + row + 1)
                    .map(|&next| next as usize)
                    .filter(|next| slab.contains(next))
                {
                    tally.next = of(0)[next - slab.start];
                }
            });
        }
    }
    Ok(tallies)
}

/// Scores a predictor of `model`'s sizes on whole windows of `tokens`. A second is the reference.
pub(crate) fn score_predictor(
    model: &Model,
    predictors: &[&Predictor],
    tokens: &[u32],
    context: usize,
) -> Result<Score> {
    let (mut sums, has_reference) = ([0.0; 3], predictors.len() > 1);
    for window in tally(model, predictors, tokens)?.chunks(context) {
        for Tally {
            next,
            sums: [ours, theirs],
        } in &window[..context - 1]
        {
            sums[0] += ours.log_total() - f64::from(*next);
            if has_reference {
                sums[1] += theirs.lead / theirs.total - theirs.log_total() + ours.log_total();
                sums[2] += f64::from(ours.choice == theirs.choice);
            }
        }
    }
    if !sums.iter().all(|sum| sum.is_finite()) {
        bail!(
            "{}: the logits overflow; its weights, or the reference's, are damaged",
            model.path.display()
        )
    }
    let count = tokens.len() / context * (context - 1);
    let [loss, kl, equal] = sums.map(|sum| sum / count as f64);
    Ok(Score {
        perplexity: loss.exp(),
        kl_divergence: has_reference.then_some(kl),
        equal_choices: has_reference.then_some(equal),
        tokens: count,
    })
}
