//! From the embeddings' rows to the first block's input.

use std::f64::consts::FRAC_1_SQRT_2;

use candle_core::{Module, Result, Tensor};

use super::architecture::Architecture;
use super::norm::Norm;
use super::tensors::{Part, Role, TensorSpec, find};
use crate::ops::linear::linear;

pub(crate) struct Embedding {
    gain: f32,
    /// A row for each position.
    positions: Option<Tensor>,
    /// What makes the other half of each block's embedding from the token's, and its norm.
    for_blocks: Option<(Tensor, Norm)>,
    blocks: usize,
    width: usize,
}

impl Embedding {
    pub(crate) fn new(
        a: &Architecture,
        read: impl Fn(&TensorSpec) -> Result<Tensor>,
    ) -> Result<Self> {
        let tensor = |role| find(&a.outer, role, Part::Weight).map(&read).transpose();
        Ok(Self {
            gain: a.embedding_gain,
            positions: tensor(Role::PositionEmbedding)?,
            for_blocks: tensor(Role::BlockProjection)?.zip(Norm::new(
                a.norm,
                &a.outer,
                Role::BlockProjectionNorm,
                &read,
            )?),
            blocks: a.blocks.len(),
            width: a.width,
        })
    }

    /// What a row of the blocks' embedding is multiplied by on its way into the states.
    pub(crate) fn gain_for_blocks(columns: usize, blocks: usize) -> f64 {
        ((columns / blocks) as f64).sqrt() * FRAC_1_SQRT_2
    }

    /// The [states](super::states) of tokens from position `start` on. It takes their `[sequences, positions, _]`
    /// rows in each of the model's [embeddings](Architecture::embeddings).
    pub(crate) fn forward(&self, rows: &[Tensor], start: usize) -> Result<Tensor> {
        let mut states = rows[0].clone();
        if self.gain != 1.0 {
            states = (states * f64::from(self.gain))?;
        }
        if let Some(table) = &self.positions {
            states = states.broadcast_add(&table.narrow(0, start, states.dim(1)?)?)?;
        }
        if let Some(((projection, norm), own)) = self.for_blocks.as_ref().zip(rows.get(1)) {
            let made = (linear(&states, projection, None)? / (states.dim(2)? as f64).sqrt())?;
            let made = norm
                .forward(&made.reshape(((), own.dim(2)? / self.blocks))?)?
                .reshape(own.shape())?;
            let both = ((made * FRAC_1_SQRT_2)?
                + (own * Self::gain_for_blocks(own.dim(2)?, self.blocks))?)?;
            states = Tensor::cat(&[states, both], 2)?;
        }
        states.pad_with_zeros(2, 0, self.width - states.dim(2)?)
    }
}
