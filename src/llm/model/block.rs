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

/// One of the two things that a block adds to the states. Its *entry* matrices read the normalized
/// states, and its *exit* matrix makes the result.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Branch {
    Attention,
    FeedForward,
}

impl Branch {
    pub(crate) const ALL: [Self; 2] = [Self::Attention, Self::FeedForward];

    pub(crate) fn entries(self) -> &'static [Role] {
        match self {
            Self::Attention => &[Role::Query, Role::Key, Role::Value, Role::Qkv],
            Self::FeedForward => &[Role::Gate, Role::Up],
        }
    }

    pub(crate) fn exit(self) -> Role {
        match self {
            Self::Attention => Role::AttentionOut,
            Self::FeedForward => Role::Down,
        }
    }
}

/// Maps `[batch, positions, hidden]` to the same.
pub(crate) struct Block {
    attention: Attention,
    feed_forward: FeedForward,
    /// For each branch, the norms of its input and of its result.
    norms: [[Option<Norm>; 2]; 2],
}

/// `[windows, context, hidden]` states in the parts that go through a block together, each with its first window.
pub(crate) fn parts(states: &Tensor) -> Result<Vec<(usize, Tensor)>> {
    let (windows, context, _) = states.dims3()?;
    let share = TOKENS_AT_ONCE.div_ceil(context);
    let part = |start| Ok((start, states.narrow(0, start, share.min(windows - start))?));
    (0..windows).step_by(share).map(part).collect()
}

impl Block {
    pub(crate) fn new(spec: &BlockSpec, layers: &Layers, rope: &Rope) -> Result<Self> {
        Ok(Self {
            attention: Attention::new(&spec.attention, layers, rope)?,
            feed_forward: FeedForward::new(spec.feed_forward, layers)?,
            norms: [
                [
                    layers.norm(Role::AttentionNorm)?,
                    layers.norm(Role::AttentionOutNorm)?,
                ],
                [
                    layers.norm(Role::FeedForwardNorm)?,
                    layers.norm(Role::FeedForwardOutNorm)?,
                ],
            ],
        })
    }

    /// What a branch's entry matrices read.
    pub(crate) fn input(&self, branch: Branch, states: &Tensor) -> Result<Tensor> {
        self.norms[branch as usize][0].as_ref().forward(states)
    }

    /// What its exit matrix reads.
    pub(crate) fn inner(
        &self,
        branch: Branch,
        states: &Tensor,
        cache: Option<&mut KvCache>,
    ) -> Result<Tensor> {
        let input = self.input(branch, states)?;
        match branch {
            Branch::Attention => self.attention.inner(&input, cache),
            Branch::FeedForward => self.feed_forward.inner(&input),
        }
    }

    pub(crate) fn exit(&self, branch: Branch, inner: &Tensor) -> Result<Tensor> {
        match branch {
            Branch::Attention => self.attention.output.forward(inner),
            Branch::FeedForward => self.feed_forward.down.forward(inner),
        }
    }

    /// Whether what the exit matrix makes is added to the states as it is.
    pub(crate) fn adds_directly(&self, branch: Branch) -> bool {
        self.norms[branch as usize][1].is_none()
    }

    /// The states after a branch whose exit matrix has made `result`.
    pub(crate) fn add(&self, branch: Branch, states: &Tensor, result: &Tensor) -> Result<Tensor> {
        states + self.norms[branch as usize][1].as_ref().forward(result)?
    }

    fn run(
        &self,
        branches: &[Branch],
        x: &Tensor,
        mut cache: Option<&mut KvCache>,
    ) -> Result<Tensor> {
        branches.iter().try_fold(x.clone(), |x, &branch| {
            self.add(
                branch,
                &x,
                &self.exit(branch, &self.inner(branch, &x, cache.as_deref_mut())?)?,
            )
        })
    }

    /// The output for `[sequences, 1, hidden]` at the position after those in `cache`, with no gradient.
    pub(crate) fn step(&self, x: &Tensor, cache: &mut KvCache) -> Result<Tensor> {
        Ok(self.run(&Branch::ALL, x, Some(cache))?.detach())
    }

    /// Overwrites `states` with what some branches make of them, a few windows at a time.
    pub(crate) fn advance(&self, branches: &[Branch], states: &Tensor) -> Result<()> {
        for (start, part) in parts(states)? {
            states.slice_set(&self.run(branches, &part, None)?.detach(), 0, start)?;
        }
        Ok(())
    }
}

impl Module for Block {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        self.run(&Branch::ALL, x, None)
    }
}
