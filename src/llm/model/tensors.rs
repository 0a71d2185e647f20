//! A model's tensors, each known by its role.

use std::ops::Range;

use super::storage::{Holding, Stored};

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
    /// In a delta net, which has a `Qkv` too: what gates its output, and the layer that reads that.
    DeltaGate,
    DeltaOut,
    /// Its convolution, and the norm of each head of its output.
    DeltaTaps,
    DeltaNorm,
    /// The matrix, the bias and the factor of its decay, and the matrix of its `β`.
    DeltaDecay,
    DeltaBias,
    DeltaRate,
    DeltaBeta,
    Router,
    RouterNorm,
    ExpertGate,
    ExpertUp,
    ExpertDown,
    /// A factor on each expert's result.
    ExpertScales,
    /// The norms of the experts' input and result, where they have their own.
    ExpertsNorm,
    ExpertsOutNorm,
    /// The gate and the norm on the result of a feed-forward network beside experts.
    SharedGate,
    SharedOutNorm,
    /// A row for each token, with a part for each block.
    BlockEmbedding,
    /// What makes as many values from the token's embedding, and their norm.
    BlockProjection,
    BlockProjectionNorm,
    /// In a block: what gates its part of those, what adds that to the states, and the norm of the result.
    EmbeddingGate,
    EmbeddingOut,
    EmbeddingOutNorm,
    /// A factor on a block's output.
    OutputScale,
    /// What joins a token and the states for the draft block, and the norms around that block.
    DraftProjection,
    DraftNorm,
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
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) part: Part,
    /// The block that it belongs to.
    pub(crate) block: Option<usize>,
    /// The name of its layer within that block.
    pub(crate) layer: &'static str,
    /// As the model computes with it. A matrix has its inputs last.
    pub(crate) shape: Vec<usize>,
    /// If it is one matrix of so many experts, whose rows follow each other.
    pub(crate) experts: Option<usize>,
    /// In a Hugging Face folder.
    pub(crate) hf: Stored,
    pub(crate) gguf: Stored,
}

impl TensorSpec {
    /// The name that messages and plans know it by: that in a folder, with its first row if it shares a tensor.
    pub(crate) fn name(&self) -> &str {
        &self.name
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

    /// Whether it may be quantized. The others steer far more weights than they have, or runtimes want them in float.
    pub(crate) fn is_quantizable(&self) -> bool {
        use Role::*;
        self.part == Part::Weight
            && match self.role {
                TokenEmbedding | Head => true,
                Query | Key | Value | Qkv | AttentionOut | Gate | Up | Down => true,
                DeltaGate | DeltaOut | ExpertGate | ExpertUp | ExpertDown => true,
                BlockEmbedding | EmbeddingGate | EmbeddingOut | DraftProjection => true,
                PositionEmbedding | BlockProjection | OutputScale => false,
                AttentionNorm | QueryNorm | KeyNorm | AttentionOutNorm => false,
                FeedForwardNorm | FeedForwardOutNorm | FinalNorm | DraftNorm => false,
                DeltaTaps | DeltaNorm | DeltaDecay | DeltaBias | DeltaRate | DeltaBeta => false,
                Router | RouterNorm | ExpertScales | ExpertsNorm | ExpertsOutNorm => false,
                SharedGate | SharedOutNorm | BlockProjectionNorm | EmbeddingOutNorm => false,
            }
    }

    /// Whether it is quantized with its block.
    pub(crate) fn is_block_matrix(&self) -> bool {
        self.block.is_some() && self.is_quantizable()
    }

    /// Whether it has a row for each token.
    pub(crate) fn is_vocabulary(&self) -> bool {
        self.part == Part::Weight
            && matches!(
                self.role,
                Role::TokenEmbedding | Role::BlockEmbedding | Role::Head
            )
    }

    pub(crate) fn rows_of(&self, expert: usize) -> Range<usize> {
        let each = self.shape[0] / self.experts.unwrap_or(1);
        expert * each..(expert + 1) * each
    }

    /// The names and shapes of the tensors that hold it in one form.
    pub(crate) fn holders(&self, stored: &Stored) -> Vec<(String, Vec<usize>)> {
        let mut shape = stored.transform.shape(&self.shape);
        shape[0] = match stored.holding {
            Holding::Within { of, .. } => of,
            _ => shape[0] / self.experts.unwrap_or(1),
        };
        match (stored.holding, self.experts) {
            (Holding::ByExpert, Some(count)) => (0..count)
                .map(|expert| (stored.name_of(expert), shape.clone()))
                .collect(),
            _ => vec![(
                stored.name.clone(),
                self.experts.into_iter().chain(shape).collect(),
            )],
        }
    }

    /// Where some of its stored `rows` lie: in which tensors, and at which of their values.
    pub(crate) fn places(
        &self,
        stored: &Stored,
        rows: Range<usize>,
    ) -> Vec<(String, Range<usize>)> {
        let all = stored.transform.shape(&self.shape)[0];
        let (each, width) = (all / self.experts.unwrap_or(1), self.values() / all);
        let place = |expert: usize| {
            let first = match stored.holding {
                Holding::Whole => expert * each,
                Holding::ByExpert => 0,
                Holding::Within { start, of } => expert * of + start,
            };
            let [start, end] = [rows.start, rows.end]
                .map(|row| (first + row.saturating_sub(expert * each).min(each)) * width);
            (stored.name_of(expert), start..end)
        };
        (rows.start / each..rows.end.div_ceil(each))
            .map(place)
            .collect()
    }
}

/// The tensor with this role and part.
pub(crate) fn find(specs: &[TensorSpec], role: Role, part: Part) -> Option<&TensorSpec> {
    specs
        .iter()
        .find(|spec| spec.role == role && spec.part == part)
}
