//! Attention sinks: tokens whose hidden state some block makes far larger than the others', and to which
//! most heads then attend. The first token of a window becomes one, and in some models a few others do.

use candle_core::{Result, Tensor};

use crate::ops::data::to_vec;

/// A sink's squared size is over this many times that of its window's median token. In SmolLM2, sinks reach
/// thousands, and other tokens about 25.
const SINK_ENERGY: f32 = 100.0;

/// Whether each token of some windows has been a sink so far.
pub(super) struct Sinks(Vec<bool>);

impl Sinks {
    pub(super) fn among(tokens: usize) -> Self {
        Self(vec![false; tokens])
    }

    /// Takes the `[windows, context, hidden]` states before a block.
    pub(super) fn observe(&mut self, states: &Tensor) -> Result<()> {
        let (context, energies) = (states.dim(1)?, to_vec(&states.sqr()?.sum(2)?)?);
        for (sinks, energies) in self.0.chunks_mut(context).zip(energies.chunks(context)) {
            let mut sorted = energies.to_vec();
            let typical = *sorted.select_nth_unstable_by(context / 2, f32::total_cmp).1;
            for (is_sink, &energy) in sinks.iter_mut().zip(energies) {
                *is_sink |= energy > SINK_ENERGY * typical;
            }
        }
        Ok(())
    }

    /// A gradient by the last block's output, without the sinks' own predictions. What the other tokens
    /// take from a sink still counts.
    ///
    /// A late block cancels a sink's state again, so its prediction is a small difference of huge values. Its
    /// gradient is then far above another token's, though its divergence stays within a few nats. Counted in
    /// full, a few sinks would draw to that block the bits that all other tokens need.
    pub(super) fn left_out_of(&self, grad: &Tensor) -> Result<Tensor> {
        let kept = self.0.iter().map(|&is_sink| f32::from(!is_sink));
        let kept = Tensor::from_iter(kept, grad.device())?.reshape(((), grad.dim(1)?, 1))?;
        grad.broadcast_mul(&kept)
    }
}

/// How much each token counts in error feedback, from its `[windows, context, 1]`
/// [importance](super::streams::Streams::importance).
///
/// The first token's error reaches all the others. It is like none of them, and at a weight of one they would
/// have it shrunk. Once it is a sink, its importance is next to none, which is right for what a block adds to
/// its state. But every token reads its key and its value, so for a matrix that `makes_keys` it counts as a
/// whole window.
pub(super) fn token_weights(importance: &Tensor, makes_keys: bool) -> Result<Tensor> {
    let (context, mut weights) = (importance.dim(1)?, to_vec(importance)?);
    for first in weights.iter_mut().step_by(context) {
        *first = match makes_keys && *first * SINK_ENERGY < 1.0 {
            true => context as f32,
            false => *first * (context as f32).sqrt(),
        };
    }
    Tensor::from_vec(weights, importance.shape(), importance.device())
}

#[cfg(test)]
mod tests {
    use candle_core::Device;

    use super::*;

    #[test]
    fn a_token_that_was_huge_for_its_window_before_any_block_is_left_out() -> Result<()> {
        let mut sinks = Sinks::among(10);
        for sizes in [
            [[1f32, 1.0, 1.0, 1.0, 1.0], [0.0; 5]],
            [[70.0, 1.0, 5.0, 1.0, 0.01], [70.0; 5]],
            [[1.0, 1.0, 1.0, 1.0, 1.0], [70.0, 70.0, 70.0, -900.0, 70.0]],
        ] {
            sinks.observe(&Tensor::new(&sizes, &Device::Cpu)?.unsqueeze(2)?)?;
        }
        let grad = Tensor::full(3f32, (2, 5, 1), &Device::Cpu)?;
        assert_eq!(
            to_vec(&sinks.left_out_of(&grad)?)?,
            [0.0, 3.0, 3.0, 3.0, 3.0, 3.0, 3.0, 3.0, 0.0, 3.0]
        );
        Ok(())
    }

    #[test]
    fn a_first_token_that_is_a_sink_counts_as_a_window_for_keys_alone() -> Result<()> {
        let importance = [[0.001f32, 1.0, 0.001, 0.5], [0.5, 1.0, 1.0, 1.0]];
        let importance = Tensor::new(&importance, &Device::Cpu)?.unsqueeze(2)?;
        for (makes_keys, sink) in [(true, 4.0), (false, 0.002)] {
            assert_eq!(
                to_vec(&token_weights(&importance, makes_keys)?)?,
                [sink, 1.0, 0.001, 0.5, 1.0, 1.0, 1.0, 1.0]
            );
        }
        Ok(())
    }
}
