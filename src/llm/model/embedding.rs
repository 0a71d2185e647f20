//! From the embedding's rows to the first block's input.

use candle_core::{Result, Tensor};

use super::architecture::Architecture;
use super::tensors::{Part, Role, TensorSpec, find};

pub(crate) struct Embedding {
    gain: f32,
    /// A row for each position.
    positions: Option<Tensor>,
}

impl Embedding {
    pub(crate) fn new(
        architecture: &Architecture,
        read: impl Fn(&TensorSpec) -> Result<Tensor>,
    ) -> Result<Self> {
        let positions = find(&architecture.outer, Role::PositionEmbedding, Part::Weight);
        Ok(Self {
            gain: architecture.embedding_gain,
            positions: positions.map(read).transpose()?,
        })
    }

    /// The states for the `[sequences, positions, hidden]` rows of tokens from position `start` on.
    pub(crate) fn forward(&self, mut rows: Tensor, start: usize) -> Result<Tensor> {
        if self.gain != 1.0 {
            rows = (rows * f64::from(self.gain))?;
        }
        match &self.positions {
            Some(table) => rows.broadcast_add(&table.narrow(0, start, rows.dim(1)?)?),
            None => Ok(rows),
        }
    }
}
