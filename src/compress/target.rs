//! The files that a run can aim at: the grids that each holds, and their sizes.

#[cfg(feature = "onnx")]
use std::path::PathBuf;

use candle_core::{Result, bail};

use crate::error::{Locate, listing};
#[cfg(feature = "onnx")]
use crate::export::onnx::{export, weights};
use crate::ggml::types::TensorType;
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::{Granularity, Precision, Scheme};
use crate::quant::qat::handle::Qat;

/// The file that a compressed model is meant for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// That of [`Qat::export`]: ternary to 8 bits, in groups of any size.
    Packed,
    /// That of [`Qat::export_gguf`]. A weight whose last dimension does not divide by 32 stays in float.
    Gguf,
    /// That which [`Qat::export_onnx`] makes of the float graph at this path: 2, 4 or 8 bits for a
    /// matrix, and 4 or 8 for a convolution.
    #[cfg(feature = "onnx")]
    Onnx(PathBuf),
}

/// The group sizes that are tried, besides a whole channel. Smaller ones multiply slowly.
const GROUP_SIZES: [usize; 3] = [32, 64, 128];
/// The GGUF types that hold a grid with one scale for each block.
const GGUF_TYPES: [TensorType; 6] = {
    use TensorType::*;
    [Q2_K, Q3_K, Q4_0, Q5_0, Q6_K, Q8_0]
};

/// The largest group of at most `size` values that divides a channel, unless it is much smaller.
fn fitting_group(size: usize, columns: usize) -> Option<usize> {
    (size / 2 + 1..=size).rfind(|&group| group < columns && columns.is_multiple_of(group))
}

fn sharing(group: usize, columns: usize) -> Granularity {
    match group == columns {
        true => Granularity::Channel,
        false => Granularity::Group(group),
    }
}

impl Target {
    /// The grids that it holds for a weight of this shape, each with its bytes.
    pub(super) fn grids(&self, shape: &[usize]) -> Result<Vec<(Scheme, u64)>> {
        let values: usize = shape.iter().product();
        let mut grids = Vec::new();
        match self {
            Self::Packed => {
                let columns = values / shape[0];
                let groups = GROUP_SIZES.map(|size| fitting_group(size, columns));
                let signed = (2..=8).map(|bits| Scheme::int(bits).signed_scales());
                for levels in signed
                    .chain([Scheme::ternary()])
                    .chain(super::levels::normal_tables()?)
                {
                    for group in groups.into_iter().flatten().chain([columns]) {
                        let scheme = levels.granularity(sharing(group, columns));
                        let bytes = Codes::packed_len(&scheme, values) + 2 * values / group;
                        grids.push((scheme, bytes));
                    }
                }
            }
            Self::Gguf => {
                for dtype in GGUF_TYPES {
                    if let (Ok(bytes), 2..) = (dtype.byte_len(shape), shape.len()) {
                        let levels = match dtype.training()?.bits {
                            // Runtimes negate these codes, which -128 would not survive.
                            8 => Scheme::int(8).narrow(),
                            bits => Scheme::int(bits).signed_scales(),
                        };
                        let group = Granularity::Group(dtype.row().values);
                        grids.push((levels.granularity(group), bytes));
                    }
                }
            }
            #[cfg(feature = "onnx")]
            Self::Onnx(_) => {
                let columns = values / shape[0];
                let groups = GROUP_SIZES.map(|size| fitting_group(size, columns));
                for bits in [2, 4, 8] {
                    for group in groups.into_iter().flatten().chain([columns]) {
                        let scheme = Scheme::int(bits).granularity(sharing(group, columns));
                        let bytes = weights::native_bytes(shape, bits, group);
                        grids.extend(bytes.map(|bytes| (scheme.signed_scales(), bytes)));
                    }
                }
            }
        }
        let with_half_scales =
            |(scheme, bytes): (Scheme, usize)| (scheme.precision(Precision::F16), bytes as u64);
        Ok(grids.into_iter().map(with_half_scales).collect())
    }

    /// Whether it stores a tied tensor under each of its names.
    pub(super) fn repeats_tied(&self) -> bool {
        *self == Self::Gguf
    }

    /// About the bytes of the file that no tensor accounts for.
    pub(super) fn fixed_bytes(&self) -> Result<u64> {
        match self {
            Self::Packed | Self::Gguf => Ok(1024),
            #[cfg(feature = "onnx")]
            Self::Onnx(graph) => export::bytes_without_weights(graph),
        }
    }

    /// About the bytes that its header and its padding take for a tensor.
    pub(super) fn entry_bytes(&self, name: &str, is_quantized: bool) -> u64 {
        (match (self, is_quantized) {
            // The codes, the scales, the layout and the layer's rule each name it.
            (Self::Packed, true) => 4 * name.len() + 420,
            (Self::Packed, false) => name.len() + 72,
            (Self::Gguf, _) => name.len() + 64,
            // The float graph has entries already. Codes and scales have longer ones, and more nodes.
            #[cfg(feature = "onnx")]
            (Self::Onnx(_), true) => 8 * name.len() + 160,
            #[cfg(feature = "onnx")]
            (Self::Onnx(_), false) => 0,
        }) as u64
    }

    /// The size of a model's file. It fails if that would not hold the model as it is.
    pub(super) fn file_size(&self, qat: &Qat) -> Result<u64> {
        let folder = tempfile::tempdir().at("no temporary folder can be made; set TMPDIR")?;
        let path = folder.path().join("model");
        match self {
            Self::Packed => qat.export(&path)?,
            Self::Gguf => {
                let report = qat.export_gguf(&path)?;
                let mut tensors = report.tensors.iter();
                if let Some((name, why)) =
                    tensors.find_map(|t| Some((&t.name, t.unpacked.as_ref()?)))
                {
                    bail!("a GGUF file would hold `{name}` as floats: {why}")
                }
                if !report.dropped_activations.is_empty() {
                    bail!(
                        "a GGUF file has no place for the activation grids of {}; leave them out, or aim at Target::Packed",
                        listing(&report.dropped_activations)
                    )
                }
            }
            #[cfg(feature = "onnx")]
            Self::Onnx(graph) => export::rehearse(qat, graph, &path)?,
        }
        Ok(path.metadata()?.len())
    }
}
