//! A table of vectors.

use candle_core::{Module, Result, Tensor};
use candle_nn::VarBuilder;
use candle_qat::nn::drop_in::Layer;

use crate::layer::Either;

/// [`candle_nn::Embedding`], quantized as the model's configuration says.
#[derive(Clone, Debug)]
pub struct Embedding(Either<candle_nn::Embedding>, usize);

impl Embedding {
    /// A layer of this table, named after it.
    pub fn new(embeddings: Tensor, hidden_size: usize) -> Self {
        Self::adopt(candle_nn::Embedding::new(embeddings, hidden_size), None)
    }

    fn adopt(plain: candle_nn::Embedding, name: Option<&str>) -> Self {
        let (table, size) = (plain.embeddings(), plain.hidden_size());
        let fits = table.dims2().is_ok_and(|(_, width)| width == size);
        Self(
            Either::new(fits.then(|| Layer::embedding(table, name)).flatten(), plain),
            size,
        )
    }

    /// The table, as the model rounds it now. A layer that is made from it shares it.
    pub fn embeddings(&self) -> &Tensor {
        self.0.weight(candle_nn::Embedding::embeddings)
    }

    /// The length of a vector.
    pub fn hidden_size(&self) -> usize {
        self.1
    }
}

impl Module for Embedding {
    fn forward(&self, indices: &Tensor) -> Result<Tensor> {
        self.0.forward(indices)
    }
}

/// As [`candle_nn::embedding()`].
pub fn embedding(entries: usize, size: usize, vb: VarBuilder) -> Result<Embedding> {
    let name = vb.prefix();
    Ok(Embedding::adopt(
        candle_nn::embedding(entries, size, vb)?,
        Some(&name),
    ))
}
