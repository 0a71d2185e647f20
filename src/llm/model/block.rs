//! One differentiable transformer block: attention or a delta net, and then a feed-forward network or
//! experts or both, each added to the hidden states.

use std::ops::Range;

use candle_core::{Context, Device, Module, Result, Tensor, bail};

use super::architecture::{BlockSpec, MixerSpec};
use super::attention::Attention;
use super::delta_net::{DeltaCache, DeltaNet};
use super::experts::Experts;
use super::feed_forward::FeedForward;
use super::kv_cache::KvCache;
use super::layers::Layers;
use super::norm::Norm;
use super::projection::Projection;
use super::rope::Rope;
use super::states::{columns, replaced};
use super::tensors::Role;
use crate::kernel::layer::gate::Activation;
use crate::ops::transformer::gated;

/// Tokens that go through a block together when nothing trains, and through one with experts, which it reads each time.
pub(crate) const TOKENS_AT_ONCE: [usize; 2] = [1024, 4096];

/// One of the things that a block adds to the hidden states. Its *entry* matrices read the normalized
/// states, and its *exit* matrix makes the result.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Branch {
    Mixer,
    FeedForward,
    /// The token's embedding for this block, gated by the states.
    Embedding,
}

impl Branch {
    pub(crate) fn entries(self) -> &'static [Role] {
        match self {
            Self::Mixer => &[
                Role::Query,
                Role::Key,
                Role::Value,
                Role::Qkv,
                Role::DeltaGate,
            ],
            Self::FeedForward => &[Role::Gate, Role::Up],
            Self::Embedding => &[Role::EmbeddingGate],
        }
    }

    /// A block has at most one of these.
    pub(crate) fn exits(self) -> &'static [Role] {
        match self {
            Self::Mixer => &[Role::AttentionOut, Role::DeltaOut],
            Self::FeedForward => &[Role::Down],
            Self::Embedding => &[Role::EmbeddingOut],
        }
    }
}

/// What brings the earlier positions in.
enum Mixer {
    Attention(Box<Attention>),
    DeltaNet(Box<DeltaNet>),
}

/// What a block keeps of some sequences, which grow in step.
pub(crate) enum Cache {
    Attention(KvCache),
    DeltaNet(DeltaCache),
}

impl Cache {
    pub(crate) fn new(
        spec: &BlockSpec,
        sequences: usize,
        capacity: usize,
        device: &Device,
    ) -> Result<Self> {
        match &spec.mixer {
            MixerSpec::Attention(spec) => {
                KvCache::new(spec, sequences, capacity, device).map(Self::Attention)
            }
            MixerSpec::DeltaNet(spec) => {
                DeltaCache::new(spec, sequences, device).map(Self::DeltaNet)
            }
        }
    }

    /// The next position, where that matters.
    pub(crate) fn position(&self) -> usize {
        match self {
            Self::Attention(cache) => cache.len,
            Self::DeltaNet(_) => 0,
        }
    }
}

/// Maps [states](super::states) to states.
pub(crate) struct Block {
    /// The columns of the hidden states.
    hidden: Range<usize>,
    mixer: Mixer,
    feed_forward: Option<FeedForward>,
    pub(crate) experts: Option<Experts>,
    /// The columns of its embedding, and that branch's two layers.
    embedding: Option<(Range<usize>, Activation, [Projection; 2])>,
    /// For each branch, the norms of its input and of its result.
    norms: [[Option<Norm>; 2]; 3],
    /// What the hidden states are multiplied by at its end.
    scale: Option<Tensor>,
}

impl Block {
    pub(crate) fn new(
        spec: &BlockSpec,
        hidden: usize,
        layers: &Layers,
        rope: &Rope,
    ) -> Result<Self> {
        let activation = spec.feed_forward.activation();
        let embedding = |place| {
            Ok::<_, candle_core::Error>((
                place,
                activation,
                [
                    layers.linear(Role::EmbeddingGate)?,
                    layers.linear(Role::EmbeddingOut)?,
                ],
            ))
        };
        Ok(Self {
            hidden: 0..hidden,
            mixer: match &spec.mixer {
                MixerSpec::Attention(spec) => {
                    Mixer::Attention(Attention::new(spec, layers, rope)?.into())
                }
                MixerSpec::DeltaNet(spec) => Mixer::DeltaNet(DeltaNet::new(spec, layers)?.into()),
            },
            feed_forward: layers
                .has(Role::Down)
                .then(|| FeedForward::new(spec.feed_forward, layers))
                .transpose()?,
            experts: spec
                .experts
                .map(|experts| Experts::new(experts, activation, layers))
                .transpose()?,
            embedding: spec.embedding.clone().map(embedding).transpose()?,
            norms: [
                [
                    layers.norm(Role::AttentionNorm)?,
                    layers.norm(Role::AttentionOutNorm)?,
                ],
                [
                    layers.norm(Role::FeedForwardNorm)?,
                    layers.norm(Role::FeedForwardOutNorm)?,
                ],
                [None, layers.norm(Role::EmbeddingOutNorm)?],
            ],
            scale: layers.float_if_any(Role::OutputScale)?,
        })
    }

    /// In the order in which they compute.
    pub(crate) fn branches(&self) -> &'static [Branch] {
        &[Branch::Mixer, Branch::FeedForward, Branch::Embedding]
            [..2 + usize::from(self.embedding.is_some())]
    }

    /// The states in the parts that go through it together, each with its first window.
    pub(crate) fn parts(&self, states: &Tensor) -> Result<Vec<(usize, Tensor)>> {
        let (windows, context, _) = states.dims3()?;
        let share = TOKENS_AT_ONCE[usize::from(self.experts.is_some())].div_ceil(context);
        let part = |start| Ok((start, states.narrow(0, start, share.min(windows - start))?));
        (0..windows).step_by(share).map(part).collect()
    }

    pub(crate) fn hidden(&self, states: &Tensor) -> Result<Tensor> {
        columns(states, &self.hidden)
    }

    /// What a branch's entry matrices read.
    pub(crate) fn input(&self, branch: Branch, states: &Tensor) -> Result<Tensor> {
        self.norms[branch as usize][0]
            .as_ref()
            .forward(&self.hidden(states)?)
    }

    /// What its exit matrix reads.
    pub(crate) fn inner(
        &self,
        branch: Branch,
        states: &Tensor,
        cache: Option<&mut Cache>,
    ) -> Result<Tensor> {
        let input = self.input(branch, states)?;
        match (branch, &self.mixer, cache) {
            (Branch::FeedForward, ..) => self
                .feed_forward
                .as_ref()
                .context("the block has only experts")?
                .inner(&input),
            (Branch::Embedding, ..) => {
                let (place, activation, [gate, _]) = self
                    .embedding
                    .as_ref()
                    .context("the block has no embedding")?;
                gated(
                    *activation,
                    &gate.forward(&input)?,
                    &columns(states, place)?,
                )
            }
            (_, Mixer::Attention(mixer), None) => mixer.inner(&input, states, None),
            (_, Mixer::Attention(mixer), Some(Cache::Attention(cache))) => {
                mixer.inner(&input, states, Some(cache))
            }
            (_, Mixer::DeltaNet(mixer), None) => mixer.inner(&input, None),
            (_, Mixer::DeltaNet(mixer), Some(Cache::DeltaNet(cache))) => {
                mixer.inner(&input, Some(cache))
            }
            _ => bail!("the cache is that of another block"),
        }
    }

    /// None where there are only experts.
    pub(crate) fn exit(&self, branch: Branch) -> Option<&Projection> {
        match (branch, &self.mixer) {
            (Branch::Mixer, Mixer::Attention(mixer)) => Some(&mixer.output),
            (Branch::Mixer, Mixer::DeltaNet(mixer)) => Some(&mixer.output),
            (Branch::FeedForward, _) => self.feed_forward.as_ref().map(|network| &network.down),
            (Branch::Embedding, _) => self.embedding.as_ref().map(|(.., [_, output])| output),
        }
    }

    /// Whether what the exit matrix makes is all that is added to the states, and as it is.
    pub(crate) fn adds_directly(&self, branch: Branch) -> bool {
        self.norms[branch as usize][1].is_none()
            && self.scale.is_none()
            && (branch != Branch::FeedForward || self.experts.is_none())
    }

    /// What a branch's exit matrix makes, and the states after that branch.
    pub(crate) fn pass(
        &self,
        branch: Branch,
        states: &Tensor,
        cache: Option<&mut Cache>,
    ) -> Result<(Option<Tensor>, Tensor)> {
        let (hidden, start) = (
            self.hidden(states)?,
            cache.as_ref().map_or(0, |cache| cache.position()),
        );
        let made = self
            .exit(branch)
            .map(|exit| exit.forward(&self.inner(branch, states, cache)?))
            .transpose()?;
        let result = match (
            branch,
            &self.experts,
            self.feed_forward.as_ref().zip(made.as_ref()),
        ) {
            (Branch::FeedForward, Some(experts), Some((shared, made))) => {
                (shared.beside_experts(&self.input(branch, states)?, made)?
                    + experts.forward(&hidden)?)?
            }
            (Branch::FeedForward, Some(experts), None) => experts.forward(&hidden)?,
            _ => made
                .clone()
                .context("a branch of the block has no layers")?,
        };
        let mut sum = (hidden + self.norms[branch as usize][1].as_ref().forward(&result)?)?;
        if let Some(scale) = self
            .scale
            .as_ref()
            .filter(|_| self.branches().last() == Some(&branch))
        {
            sum = sum.broadcast_mul(scale)?;
        }
        let mut after = replaced(states, 0, sum)?;
        if let (Branch::Mixer, Mixer::Attention(mixer)) = (branch, &self.mixer)
            && let Some(place) = mixer.shares_in()
        {
            after = replaced(
                &after,
                place,
                Tensor::cat(
                    &mixer.keys_and_values(&self.input(branch, states)?, start)?,
                    2,
                )?,
            )?;
        }
        Ok((made, after))
    }

    fn run(
        &self,
        branches: &[Branch],
        x: &Tensor,
        mut cache: Option<&mut Cache>,
    ) -> Result<Tensor> {
        branches.iter().try_fold(x.clone(), |x, &branch| {
            Ok(self.pass(branch, &x, cache.as_deref_mut())?.1)
        })
    }

    /// The output for one position after those in `cache`, with no gradient.
    pub(crate) fn step(&self, x: &Tensor, cache: &mut Cache) -> Result<Tensor> {
        Ok(self.run(self.branches(), x, Some(cache))?.detach())
    }

    /// Overwrites `states` with what some branches make of them, a few windows at a time.
    pub(crate) fn advance(&self, branches: &[Branch], states: &Tensor) -> Result<()> {
        for (start, part) in self.parts(states)? {
            states.slice_set(
                &self.run(branches, &part, None)?.detach().contiguous()?,
                0,
                start,
            )?;
        }
        Ok(())
    }
}

impl Module for Block {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        self.run(self.branches(), x, None)
    }
}
