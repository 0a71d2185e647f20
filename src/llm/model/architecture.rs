//! What a model computes, and with which tensors. Each family fills this in.

use std::ops::Range;

use super::head::Head;
use super::norm::NormSpec;
use super::storage::Transform;
use super::tensors::{Part, Role, TensorSpec, find};
use crate::kernel::layer::delta_rule::DeltaRule;
use crate::kernel::layer::gate::Activation;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Architecture {
    pub(crate) vocab: usize,
    pub(crate) hidden: usize,
    /// That of its [states](super::states).
    pub(crate) width: usize,
    /// The most positions that it takes.
    pub(crate) context: usize,
    pub(crate) norm: NormSpec,
    pub(crate) embedding: TensorSpec,
    /// What the rows of the embedding are multiplied by, on the way in only.
    pub(crate) embedding_gain: f32,
    /// The other tensors outside the blocks, but for the head's matrix.
    pub(crate) outer: Vec<TensorSpec>,
    pub(crate) blocks: Vec<BlockSpec>,
    /// The tensors of a block that drafts further tokens. They are kept, and take no part in its predictions.
    pub(crate) draft: Vec<TensorSpec>,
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
    pub(crate) mixer: MixerSpec,
    /// That of its feed-forward network, its experts, or both.
    pub(crate) feed_forward: FeedForwardSpec,
    pub(crate) experts: Option<ExpertsSpec>,
    /// The columns of the states that hold the token's embedding for this block.
    pub(crate) embedding: Option<Range<usize>>,
    /// In the order in which they are written.
    pub(crate) tensors: Vec<TensorSpec>,
}

/// What brings the earlier positions in.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum MixerSpec {
    Attention(AttentionSpec),
    DeltaNet(DeltaNetSpec),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct DeltaNetSpec {
    pub(crate) rule: DeltaRule,
    /// The positions that its convolution sees.
    pub(crate) taps: usize,
    /// Whether its output layer reads one value head of each key head in turn, as in GGUF.
    pub(crate) takes_turns: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ExpertsSpec {
    pub(crate) count: usize,
    /// For each token.
    pub(crate) used: usize,
    /// Whether the shares of those are scaled to sum to 1.
    pub(crate) normalizes: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RopeSpec {
    /// The angle by which each pair turns from one position to the next. The rest of a head stays.
    pub(crate) frequencies: Vec<f32>,
    /// What the pairs are multiplied by.
    pub(crate) gain: f32,
    /// With `(β, span)`, those of a query are also multiplied by `1 + β ln(1 + ⌊position / span⌋)`.
    pub(crate) temperature: Option<(f32, usize)>,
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
    pub(crate) rope: Option<RopeSpec>,
    /// Whether each head's query is followed by as many values, whose sigmoid gates that head's output.
    pub(crate) gates_output: bool,
    /// Whether each head of the values has a norm with no weight.
    pub(crate) normalizes_values: bool,
    /// The first column of the states for keys and values that blocks share. A block that has a layer for
    /// keys leaves its own there, and one that has none takes those.
    pub(crate) shared: Option<usize>,
}

impl AttentionSpec {
    /// Attention with no window, no rope and nothing else.
    pub(crate) fn plain(heads: usize, kv_heads: usize, head_size: usize) -> Self {
        Self {
            heads,
            kv_heads,
            head_size,
            query_scalar: head_size,
            window: None,
            rope: None,
            gates_output: false,
            normalizes_values: false,
            shared: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FeedForwardSpec {
    /// `down(activation(gate(x)) * up(x))`.
    Gated(Activation),
    /// `down(activation(up(x)))`.
    Plain(Activation),
}

impl FeedForwardSpec {
    pub(crate) fn activation(self) -> Activation {
        let (Self::Gated(activation) | Self::Plain(activation)) = self;
        activation
    }
}

impl BlockSpec {
    /// One with no experts and no embedding.
    pub(crate) fn dense(
        attention: AttentionSpec,
        feed_forward: FeedForwardSpec,
        tensors: Vec<TensorSpec>,
    ) -> Self {
        Self {
            mixer: MixerSpec::Attention(attention),
            feed_forward,
            experts: None,
            embedding: None,
            tensors,
        }
    }

    pub(crate) fn attention(&self) -> Option<&AttentionSpec> {
        match &self.mixer {
            MixerSpec::Attention(attention) => Some(attention),
            MixerSpec::DeltaNet(_) => None,
        }
    }

    pub(crate) fn values(&self) -> usize {
        self.tensors.iter().map(TensorSpec::values).sum()
    }

    /// The values that its cache holds for a sequence of so many `positions`.
    pub(crate) fn cached_values(&self, positions: usize) -> usize {
        match &self.mixer {
            MixerSpec::Attention(attention) => {
                2 * attention.kv_heads * attention.head_size * positions
            }
            MixerSpec::DeltaNet(DeltaNetSpec { rule, taps, .. }) => {
                rule.values() * rule.key_size + taps * rule.width()
            }
        }
    }
}

impl Architecture {
    /// Has each delta net's output layer read its heads as a folder stores them. Groups of weights lie along
    /// those columns, so a matrix must be quantized in the order in which it is written.
    pub(crate) fn order_as_in_folders(&mut self) {
        for block in &mut self.blocks {
            if let MixerSpec::DeltaNet(spec) = &mut block.mixer
                && std::mem::take(&mut spec.takes_turns)
            {
                for tensor in block
                    .tensors
                    .iter_mut()
                    .filter(|tensor| tensor.role == Role::DeltaOut)
                {
                    if let Transform::Columns(order) =
                        std::mem::replace(&mut tensor.hf.transform, Transform::None)
                    {
                        tensor.gguf.transform = Transform::Columns(order.undone());
                    }
                }
            }
        }
    }

    /// The tables that tokens are looked up in: the embedding, and any for the blocks.
    pub(crate) fn embeddings(&self) -> impl Iterator<Item = &TensorSpec> {
        [&self.embedding]
            .into_iter()
            .chain(find(&self.outer, Role::BlockEmbedding, Part::Weight))
    }

    /// The matrix that the head multiplies with.
    pub(crate) fn head_matrix(&self) -> &TensorSpec {
        if self.tied {
            &self.embedding
        } else {
            &self.untied_head
        }
    }

    /// The matrices outside the blocks that may be quantized: the embeddings, the draft's and the head's.
    pub(crate) fn outer_matrices(&self) -> impl Iterator<Item = &TensorSpec> {
        self.tensors()
            .filter(|spec| spec.is_quantizable() && spec.block.is_none())
    }

    /// In the order in which they are written.
    pub(crate) fn tensors(&self) -> impl Iterator<Item = &TensorSpec> {
        [&self.embedding]
            .into_iter()
            .chain(&self.outer)
            .chain(self.blocks.iter().flat_map(|block| &block.tensors))
            .chain(&self.draft)
            .chain((!self.tied).then_some(&self.untied_head))
    }
}
