//! Perplexity, and the divergence from a reference model.

use candle_core::{Result, bail};

use super::{Model, Text};
use crate::kernel::threads;
use crate::ops::data::to_vec;

/// Logits of one model that are in memory at once.
const LOGITS: usize = 1 << 24;

/// How well a model predicts a text.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Score {
    /// The exponential of the mean negative log-likelihood.
    pub perplexity: f64,
    /// The mean of `KL(reference ‖ model)` in nats, if there was a reference.
    pub kl_divergence: Option<f64>,
    /// The number of tokens predicted: all but the first of each window.
    pub tokens: usize,
}

fn log_total(logits: &[f32]) -> f64 {
    let top = logits.iter().copied().fold(f32::MIN, f32::max);
    f64::from(top)
        + logits
            .iter()
            .map(|logit| f64::from((logit - top).exp()))
            .sum::<f64>()
            .ln()
}

fn divergence(reference: &[f32], logits: &[f32], total: f64) -> f64 {
    let reference_total = log_total(reference);
    let term = |(&p, &q): (&f32, &f32)| {
        let log_p = f64::from(p) - reference_total;
        f64::from((log_p as f32).exp()) * (log_p - (f64::from(q) - total))
    };
    reference.iter().zip(logits).map(term).sum()
}

impl Model {
    /// Scores the first `windows` runs of `context` tokens of a text, each on its own and with no
    /// token put before it. The reference must have the same vocabulary.
    pub fn score(
        &self,
        text: &Text,
        context: usize,
        windows: usize,
        reference: Option<&Model>,
    ) -> Result<Score> {
        if context < 2 || windows == 0 {
            bail!(
                "{windows} windows of {context} tokens leave nothing to predict; give at least 1 window of 2"
            )
        }
        self.rope(context)?;
        let (tokens, vocab) = (
            self.enough_tokens(text, [windows, context], 1)?,
            self.architecture.vocab,
        );
        if let Some(other) = reference
            && (other.architecture.vocab != vocab || other.tokenize(text, tokens.len())? != tokens)
        {
            bail!(
                "{} and {} tokenize differently; give the model that was quantized as the reference",
                self.path.display(),
                other.path.display()
            )
        }
        let models = [self].into_iter().chain(reference);
        let states = models
            .map(|model| Ok((model, model.final_states(&tokens, context)?.flatten_to(1)?)))
            .collect::<Result<Vec<_>>>()?;
        let (share, mut sums) = (LOGITS.div_ceil(vocab), [0.0; 2]);
        for start in (0..tokens.len()).step_by(share) {
            let rows = share.min(tokens.len() - start);
            let logits = states
                .iter()
                .map(|(model, states)| to_vec(&model.head(&states.narrow(0, start, rows)?)?))
                .collect::<Result<Vec<_>>>()?;
            let terms = threads::map(0..rows, |row| {
                let next = start + row + 1;
                if next.is_multiple_of(context) {
                    return [0.0; 2];
                }
                let ours = &logits[0][row * vocab..][..vocab];
                let total = log_total(ours);
                let kl = logits.get(1).map_or(0.0, |theirs| {
                    divergence(&theirs[row * vocab..][..vocab], ours, total)
                });
                [total - f64::from(ours[tokens[next] as usize]), kl]
            });
            sums = terms
                .iter()
                .fold(sums, |sums, term| [sums[0] + term[0], sums[1] + term[1]]);
        }
        if !sums.iter().all(|sum| sum.is_finite()) {
            bail!(
                "{}: the logits overflow; its weights, or the reference's, are damaged",
                self.path.display()
            )
        }
        let count = windows * (context - 1);
        let [loss, kl] = sums.map(|sum| sum / count as f64);
        Ok(Score {
            perplexity: loss.exp(),
            kl_divergence: reference.map(|_| kl),
            tokens: count,
        })
    }
}
