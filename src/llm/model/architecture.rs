//! What a model computes, and with which tensors. Each family fills this in.

use super::head::Head;
use super::norm::NormSpec;
use super::tensors::TensorSpec;
use crate::kernel::layer::gate::Activation;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Architecture {
    pub(crate) vocab: usize,
    pub(crate) hidden: usize,
    /// The most positions that it takes.
    pub(crate) context: usize,
    pub(crate) norm: NormSpec,
    pub(crate) embedding: TensorSpec,
    /// What the rows of the embedding are multiplied by, on the way in only.
    pub(crate) embedding_gain: f32,
    /// The other tensors outside the blocks, but for the head's matrix.
    pub(crate) outer: Vec<TensorSpec>,
    pub(crate) blocks: Vec<BlockSpec>,
    pub(crate) head: Head,
    /// The head's own matrix, which a `tied` model does without.
    pub(crate) untied_head: TensorSpec,
    /// Whether the embedding is also the head's matrix.
    pub(crate) tied: bool,
    /// Whether llama.cpp takes it for a model of 70 billion weights, whose values get more bits.
    pub(crate) counts_as_70b: bool,
}

/// One block. Those of a model may differ in all of this.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct BlockSpec {
    pub(crate) attention: AttentionSpec,
    pub(crate) feed_forward: FeedForwardSpec,
    /// In the order in which they are written.
    pub(crate) tensors: Vec<TensorSpec>,
}

/// Causal attention.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AttentionSpec {
    pub(crate) heads: usize,
    pub(crate) kv_heads: usize,
    pub(crate) head_size: usize,
    /// Scores are divided by its root. It is usually the head size.
    pub(crate) query_scalar: usize,
    /// The positions that a query sees, its own included, if not all.
    pub(crate) window: Option<usize>,
    /// The angle by which each pair of a head turns from one position to the next, if they turn.
    pub(crate) rope: Option<Vec<f32>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FeedForwardSpec {
    /// `down(activation(gate(x)) * up(x))`.
    Gated(Activation),
    /// `down(activation(up(x)))`.
    Plain(Activation),
}

impl BlockSpec {
    pub(crate) fn values(&self) -> usize {
        self.tensors.iter().map(TensorSpec::values).sum()
    }

    /// The values that its cache holds for each position.
    pub(crate) fn cached_values(&self) -> usize {
        2 * self.attention.kv_heads * self.attention.head_size
    }
}

impl Architecture {
    /// The matrix that the head multiplies with.
    pub(crate) fn head_matrix(&self) -> &TensorSpec {
        if self.tied {
            &self.embedding
        } else {
            &self.untied_head
        }
    }

    /// The embedding, and the head's matrix unless it is the same.
    pub(crate) fn vocabulary(&self) -> impl Iterator<Item = &TensorSpec> {
        self.tensors().filter(|spec| spec.is_vocabulary())
    }

    /// In the order in which they are written.
    pub(crate) fn tensors(&self) -> impl Iterator<Item = &TensorSpec> {
        [&self.embedding]
            .into_iter()
            .chain(&self.outer)
            .chain(self.blocks.iter().flat_map(|block| &block.tensors))
            .chain((!self.tied).then_some(&self.untied_head))
    }
}
