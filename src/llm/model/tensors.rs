//! A model's tensors, each known by its role.

use super::storage::Stored;

/// What a layer does in a model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    TokenEmbedding,
    /// A learned row for each position, which is added to the token's.
    PositionEmbedding,
    /// The norm of the attention's input.
    AttentionNorm,
    Query,
    Key,
    Value,
    /// The rows of the queries, the keys and the values in one matrix, in that order.
    Qkv,
    /// The norm of each head of the queries.
    QueryNorm,
    /// The norm of each head of the keys.
    KeyNorm,
    AttentionOut,
    /// The norm of what the attention adds to the states.
    AttentionOutNorm,
    /// The norm of the feed-forward network's input.
    FeedForwardNorm,
    Gate,
    Up,
    Down,
    /// The norm of what the feed-forward network adds to the states.
    FeedForwardOutNorm,
    /// The norm of the head's input.
    FinalNorm,
    Head,
}

/// Which of its layer's tensors one is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Weight,
    Bias,
}

impl Part {
    /// How the names of such tensors end, in both formats.
    pub(crate) fn suffix(self) -> &'static str {
        match self {
            Self::Weight => "weight",
            Self::Bias => "bias",
        }
    }
}

/// One tensor.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TensorSpec {
    pub(crate) role: Role,
    pub(crate) part: Part,
    /// The block that it belongs to.
    pub(crate) block: Option<usize>,
    /// The name of its layer within that block.
    pub(crate) layer: &'static str,
    /// As the model computes with it. A matrix has its inputs last.
    pub(crate) shape: Vec<usize>,
    /// In a Hugging Face folder.
    pub(crate) hf: Stored,
    pub(crate) gguf: Stored,
}

impl TensorSpec {
    /// The name that messages and plans know it by: that in a folder.
    pub(crate) fn name(&self) -> &str {
        &self.hf.name
    }

    /// Its name within its block.
    pub(crate) fn local_name(&self) -> String {
        format!("{}.{}", self.layer, self.part.suffix())
    }

    pub(crate) fn values(&self) -> usize {
        self.shape.iter().product()
    }

    /// The length of a row, along which quantized blocks lie.
    pub(crate) fn columns(&self) -> usize {
        self.shape[self.shape.len() - 1]
    }

    /// Whether it may be quantized. llama.cpp wants all other tensors in float.
    pub(crate) fn is_quantizable(&self) -> bool {
        use Role::*;
        self.part == Part::Weight
            && match self.role {
                TokenEmbedding | Head => true,
                Query | Key | Value | Qkv | AttentionOut | Gate | Up | Down => true,
                PositionEmbedding => false,
                AttentionNorm | QueryNorm | KeyNorm | AttentionOutNorm => false,
                FeedForwardNorm | FeedForwardOutNorm | FinalNorm => false,
            }
    }

    /// Whether it is quantized with its block.
    pub(crate) fn is_block_matrix(&self) -> bool {
        self.block.is_some() && self.is_quantizable()
    }

    /// Whether it has a row for each token.
    pub(crate) fn is_vocabulary(&self) -> bool {
        self.part == Part::Weight && matches!(self.role, Role::TokenEmbedding | Role::Head)
    }
}

/// The tensor with this role and part.
pub(crate) fn find(specs: &[TensorSpec], role: Role, part: Part) -> Option<&TensorSpec> {
    specs
        .iter()
        .find(|spec| spec.role == role && spec.part == part)
}
