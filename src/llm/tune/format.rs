//! The files that a quantized model can be written as.

use candle_core::Result;

use crate::export::gguf::encode;
use crate::export::gguf::tensor_type::TensorType;
use crate::llm::read::stored_model::{Model, Source};
use crate::quant::scheme::{Granularity, Precision, Scheme};

/// The grid of the blocks' linear layers, and with it the kind of output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// A GGUF file with 4 bits and a scale for each 32 weights.
    Q4_0,
    /// A GGUF file with 4 bits, and a scale and an offset for each 32 weights.
    Q4_1,
    /// A GGUF file with 5 bits and a scale for each 32 weights.
    Q5_0,
    /// A GGUF file with 8 bits and a scale for each 32 weights.
    Q8_0,
    /// A compressed-tensors folder with symmetric integers.
    Int {
        /// 2 to 8. Widths that do not divide 32 need compressed-tensors 0.18 or later.
        bits: u8,
        /// The weights that share a scale. It must divide every layer's inputs.
        group_size: usize,
    },
}

/// The kind of output that a format has.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    Gguf(TensorType),
    Folder { bits: u8, group_size: usize },
}

impl Format {
    pub(crate) fn target(self) -> Target {
        match self {
            Self::Q4_0 => Target::Gguf(TensorType::Q4_0),
            Self::Q4_1 => Target::Gguf(TensorType::Q4_1),
            Self::Q5_0 => Target::Gguf(TensorType::Q5_0),
            Self::Q8_0 => Target::Gguf(TensorType::Q8_0),
            Self::Int { bits, group_size } => Target::Folder { bits, group_size },
        }
    }

    pub(crate) fn scheme(self, model: &Model) -> Result<Scheme> {
        let (bits, group_size) = match self.target() {
            Target::Gguf(dtype) => return Ok(encode::scheme(dtype)?.0),
            Target::Folder { bits, group_size } => (bits, group_size),
        };
        // Loaders convert scales to the model's dtype. f16 survives that in an f32 model too.
        let embedding = model.architecture.embedding();
        let precision = match &model.source {
            Source::Folder(folder) if folder.loads_as_bf16(&embedding)? => Precision::Bf16,
            _ => Precision::F16,
        };
        Ok(Scheme::int(bits)
            .signed_scales()
            .granularity(Granularity::Group(group_size))
            .precision(precision))
    }
}
