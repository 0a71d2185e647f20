//! One differentiable transformer block: attention and a feed-forward network, each added to the states.

use candle_core::{Module, Result, Tensor};

use super::architecture::BlockSpec;
use super::attention::Attention;
use super::feed_forward::FeedForward;
use super::kv_cache::KvCache;
use super::layers::Layers;
use super::norm::Norm;
use super::rope::Rope;
use super::tensors::Role;

/// Tokens that go through a block together when nothing trains.
const TOKENS_AT_ONCE: usize = 1024;

/// Maps `[batch, positions, hidden]` to the same.
pub(crate) struct Block {
    attention: Attention,
    /// The norms of the attention's input and output.
    attention_norms: [Option<Norm>; 2],
    feed_forward: FeedForward,
    /// The norms of the feed-forward network's input and output.
    feed_forward_norms: [Option<Norm>; 2],
}

/// `x` plus what `branch` makes of it, between two norms.
fn residual(
    x: &Tensor,
    [before, after]: &[Option<Norm>; 2],
    branch: impl FnOnce(&Tensor) -> Result<Tensor>,
) -> Result<Tensor> {
    x + after
        .as_ref()
        .forward(&branch(&before.as_ref().forward(x)?)?)?
}

impl Block {
    pub(crate) fn new(spec: &BlockSpec, layers: &Layers, rope: &Rope) -> Result<Self> {
        Ok(Self {
            attention: Attention::new(&spec.attention, layers, rope)?,
            attention_norms: [
                layers.norm(Role::AttentionNorm)?,
                layers.norm(Role::AttentionOutNorm)?,
            ],
            feed_forward: FeedForward::new(spec.feed_forward, layers)?,
            feed_forward_norms: [
                layers.norm(Role::FeedForwardNorm)?,
                layers.norm(Role::FeedForwardOutNorm)?,
            ],
        })
    }

    fn run(&self, x: &Tensor, cache: Option<&mut KvCache>) -> Result<Tensor> {
        let x = residual(x, &self.attention_norms, |x| {
            self.attention.forward(x, cache)
        })?;
        residual(&x, &self.feed_forward_norms, |x| {
            self.feed_forward.forward(x)
        })
    }

    /// The output for `[sequences, 1, hidden]` at the position after those in `cache`, with no gradient.
    pub(crate) fn step(&self, x: &Tensor, cache: &mut KvCache) -> Result<Tensor> {
        Ok(self.run(x, Some(cache))?.detach())
    }

    /// Overwrites `states` with the block's outputs, a few windows at a time.
    pub(crate) fn advance(&self, states: &Tensor) -> Result<()> {
        let (windows, context, _) = states.dims3()?;
        let share = TOKENS_AT_ONCE.div_ceil(context);
        for start in (0..windows).step_by(share) {
            let output = self.forward(&states.narrow(0, start, share.min(windows - start))?)?;
            states.slice_set(&output.detach(), 0, start)?;
        }
        Ok(())
    }
}

impl Module for Block {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        self.run(x, None)
    }
}
