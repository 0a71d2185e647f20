//! The files that a quantized model can be written as.

use candle_core::Result;

use crate::ggml::types::TensorType;
use crate::llm::read::source::Source;
use crate::llm::read::stored_model::Model;
use crate::quant::grid::scheme::{Granularity, Precision, Scheme};

/// What to write.
///
/// `Q4_0`, `Q4_1`, `Q5_0`, `Q8_0` and `Int` give all the blocks' linear layers one grid, and leave the
/// embedding and head as they are. The other names are llama.cpp's presets: they give every tensor the
/// type that it does with an importance matrix, and so have its sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(non_camel_case_types)]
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
    /// A GGUF file of at most this many bytes, with each tensor's type chosen for the least divergence.
    Size(u64),
    /// The preset of about 2.3 bits a weight.
    Q2_0,
    /// The preset of about 2.7 bits a weight.
    Q2_K_S,
    /// The preset of about 3 bits a weight.
    Q2_K,
    /// The preset of about 3.4 bits a weight.
    Q3_K_S,
    /// The preset of about 3.9 bits a weight.
    Q3_K_M,
    /// The preset of about 4.2 bits a weight.
    Q3_K_L,
    /// The preset of about 4.3 bits a weight, on uneven levels.
    IQ4_XS,
    /// The preset of about 4.5 bits a weight, on uneven levels.
    IQ4_NL,
    /// The preset of about 4.6 bits a weight.
    Q4_K_S,
    /// The preset of about 4.8 bits a weight: llama.cpp's usual one.
    Q4_K_M,
    /// The preset of about 5.5 bits a weight.
    Q5_K_S,
    /// The preset of about 5.7 bits a weight.
    Q5_K_M,
    /// The preset of 6 bits a weight.
    Q5_1,
    /// The preset of about 6.6 bits a weight.
    Q6_K,
}

/// The kind of output that a format has.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    Gguf,
    Folder { bits: u8, group_size: usize },
}

/// Each name's main type and `general.file_type`.
const NAMED: [(Format, TensorType, u32); 18] = [
    (Format::Q4_0, TensorType::Q4_0, 2),
    (Format::Q4_1, TensorType::Q4_1, 3),
    (Format::Q5_0, TensorType::Q5_0, 8),
    (Format::Q8_0, TensorType::Q8_0, 7),
    (Format::Q2_0, TensorType::Q2_0, 41),
    (Format::Q2_K, TensorType::Q2_K, 10),
    (Format::Q2_K_S, TensorType::Q2_K, 21),
    (Format::Q3_K_S, TensorType::Q3_K, 11),
    (Format::Q3_K_M, TensorType::Q3_K, 12),
    (Format::Q3_K_L, TensorType::Q3_K, 13),
    (Format::IQ4_XS, TensorType::IQ4_XS, 30),
    (Format::IQ4_NL, TensorType::IQ4_NL, 25),
    (Format::Q4_K_S, TensorType::Q4_K, 14),
    (Format::Q4_K_M, TensorType::Q4_K, 15),
    (Format::Q5_K_S, TensorType::Q5_K, 16),
    (Format::Q5_K_M, TensorType::Q5_K, 17),
    (Format::Q5_1, TensorType::Q5_1, 9),
    (Format::Q6_K, TensorType::Q6_K, 18),
];

impl Format {
    pub(crate) fn target(self) -> Target {
        match self {
            Self::Int { bits, group_size } => Target::Folder { bits, group_size },
            _ => Target::Gguf,
        }
    }

    /// The type of most of the blocks' weights, if the name states one.
    pub(crate) fn main_type(self) -> Option<TensorType> {
        NAMED
            .iter()
            .find(|named| named.0 == self)
            .map(|named| named.1)
    }

    /// `general.file_type`. Without a name, it follows the `commonest` type in the file.
    pub(crate) fn file_type(self, commonest: TensorType) -> u32 {
        let named = NAMED.iter().find(|named| named.0 == self);
        named.map_or(commonest.row().file_type, |named| named.2)
    }

    /// The bits of a code, or for a size those of a weight less about half a bit for its scale.
    pub(crate) fn bits(self, model: &Model) -> usize {
        match (self, self.main_type()) {
            (Self::Int { bits, .. }, _) => bits.into(),
            (Self::Size(bytes), _) => {
                let weights: usize = model.architecture.tensors().map(|spec| spec.values()).sum();
                (8.0 * bytes as f64 / weights as f64 - 0.5) as usize
            }
            (_, dtype) => dtype.map_or(0, |dtype| 8 * dtype.row().bytes / dtype.row().values),
        }
    }
}

/// The grid of a compressed-tensors folder.
pub(crate) fn int_scheme(model: &Model, bits: u8, group_size: usize) -> Result<Scheme> {
    // Loaders convert scales to the model's dtype. f16 survives that in an f32 model too.

    let precision = match &*model.source {
        Source::Folder(folder) if folder.loads_as_bf16(&model.architecture.embedding)? => {
            Precision::Bf16
        }
        _ => Precision::F16,
    };
    Ok(Scheme::int(bits)
        .signed_scales()
        .granularity(Granularity::Group(group_size))
        .precision(precision))
}
