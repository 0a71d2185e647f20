//! Any model as a GGUF file for candle's quantized `VarBuilder`. See docs/formats.md.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use candle_core::quantized::GgmlDType;
use candle_core::{DType, Device, Result, Tensor, bail};
use half::f16;

use super::value::Value;
use super::write::{Outgoing, Version, write_file};
use crate::error::{Locate, listing};
use crate::export::container::bytes_of;
use crate::export::view::{Values, View};
use crate::ggml::exact::{Encoded, SMALLEST_BLOCK, as_half, smallest};
use crate::ggml::types::TensorType;
use crate::ops::data::to_vec;
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::Zero;
use crate::quant::qat::handle::Qat;

const VERSION: u32 = 1;
/// The most dimensions that a GGUF tensor can have.
const MAX_RANK: usize = 4;
const NOT_ROWS: &str = "the constructor transposes it, cuts it across its rows, or gives its parts different grids; Qat::export packs each part";

/// What one of a model's tensors became in a GGUF file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GgufTensor {
    /// The name that the model reads it under.
    pub name: String,
    /// Its type in the file.
    pub dtype: GgmlDType,
    /// Its size there.
    pub bytes: usize,
    /// For a quantized weight that is stored as float values: why, and what would help.
    pub unpacked: Option<String>,
    /// Whether its scales were rounded, which only [`Qat::export_gguf_f16_scales`] does.
    pub rounded_scales: bool,
}

/// What [`Qat::export_gguf`] wrote. Print it for a table.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use = "it tells which weights fit no block type, and so take the space of floats"]
pub struct GgufReport {
    /// In the order of their names. A tied tensor is stored under each of its names.
    pub tensors: Vec<GgufTensor>,
    /// The layers that were trained with quantized inputs. A GGUF has no place for those grids, so
    /// its reader will not apply them.
    pub dropped_activations: Vec<String>,
}

impl fmt::Display for GgufReport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let width = self.tensors.iter().map(|t| t.name.len()).max().unwrap_or(0);
        for tensor in &self.tensors {
            let dtype = format!("{:?}", tensor.dtype);
            write!(f, "{:width$}  {dtype:4}  {:>11}", tensor.name, tensor.bytes)?;
            match (&tensor.unpacked, tensor.rounded_scales) {
                (Some(reason), _) => writeln!(f, "  not packed: {reason}")?,
                (None, true) => writeln!(f, "  scales rounded to f16")?,
                (None, false) => writeln!(f)?,
            }
        }
        let total: usize = self.tensors.iter().map(|tensor| tensor.bytes).sum();
        write!(f, "{total} bytes in all")?;
        if !self.dropped_activations.is_empty() {
            let layers = listing(&self.dropped_activations);
            write!(
                f,
                "\nThe file lacks the activation grids of {layers}; Qat::export keeps them"
            )?;
        }
        Ok(())
    }
}

/// What may be done to scales that are no `f16` values.
#[derive(Clone, Copy, PartialEq)]
enum Scales {
    Keep,
    Round,
}

/// A tensor as the file holds it, and the notes on it.
struct Stored {
    shape: Vec<usize>,
    encoded: Encoded,
    unpacked: Option<String>,
    rounded_scales: bool,
}

impl Stored {
    fn exact(shape: &[usize], encoded: Encoded) -> Self {
        Self {
            shape: shape.to_vec(),
            encoded,
            unpacked: None,
            rounded_scales: false,
        }
    }

    /// An `f16` tensor as it is, and any other as `f32`.
    fn floats(values: &Tensor) -> Result<Self> {
        let (dtype, in_candle, values) = match values.dtype() {
            DType::F16 => (TensorType::F16, GgmlDType::F16, values),
            _ => (
                TensorType::F32,
                GgmlDType::F32,
                &values.to_dtype(DType::F32)?,
            ),
        };
        let encoded = Encoded {
            dtype,
            in_candle,
            bytes: bytes_of(values)?,
        };
        Ok(Self::exact(values.dims(), encoded))
    }
}

fn blocks(codes: &Codes) -> Result<Option<Stored>> {
    let width = codes.shape[codes.shape.len() - 1];
    let encoded = smallest(codes.parts().checked()?, width);
    Ok(encoded.map(|encoded| Stored::exact(&codes.shape, encoded)))
}

/// The same codes with `f16` scales, unless those lie beyond its range.
fn with_half_scales(codes: &Codes) -> Option<Codes> {
    let round = |values: &mut [f32]| {
        let largest = values
            .iter()
            .fold(0.0, |largest, value| value.abs().max(largest));
        values.iter_mut().all(|value| {
            let old = std::mem::replace(value, f16::from_f32(*value).into());
            (*value - old).abs() <= largest * f16::EPSILON.to_f32()
        })
    };
    let mut rounded = codes.clone();
    let offsets = rounded
        .zeros
        .as_mut()
        .filter(|_| codes.scheme.zero == Zero::Offset);
    (round(&mut rounded.scales) && offsets.is_none_or(|offsets| round(offsets))).then_some(rounded)
}

/// Why no type holds these codes. `rounding_helps` if one would with `f16` scales.
fn reason(codes: &Codes, rounding_helps: bool) -> String {
    let (width, group_size) = (codes.shape[codes.shape.len() - 1], codes.run());
    if codes.table().is_some() {
        "candle has no type with uneven levels; Qat::export packs them".to_owned()
    } else if !width.is_multiple_of(SMALLEST_BLOCK) {
        format!(
            "candle needs a last dimension that divides by {SMALLEST_BLOCK}, and this is {width}; Qat::export packs any shape"
        )
    } else if !group_size.is_multiple_of(SMALLEST_BLOCK) {
        format!(
            "{group_size} values share a scale; train it in groups of a multiple of {SMALLEST_BLOCK}"
        )
    } else if rounding_helps {
        "its scales are no f16 values; train it with Precision::F16, or call Qat::export_gguf_f16_scales".to_owned()
    } else if with_half_scales(codes).is_none() {
        "its scales lie beyond the range of f16; train it with Precision::F16".to_owned()
    } else {
        format!(
            "no type has the levels of {}; train it on a symmetric grid",
            codes.scheme
        )
    }
}

fn weight(codes: &Codes, scales: Scales) -> Result<Stored> {
    if codes.fine_rows().is_some() {
        let reason =
            "some rows have a grid of their own; give Compress Target::Gguf, or use Qat::export";
        return unpacked(&codes.dequantize(&Device::Cpu)?, reason.to_owned());
    }
    if let Some(stored) = blocks(codes)? {
        return Ok(stored);
    }
    let rounded = with_half_scales(codes).map_or(Ok(None), |codes| blocks(&codes))?;
    let rounding_helps = rounded.is_some();
    if let Some(stored) = rounded.filter(|_| scales == Scales::Round) {
        return Ok(Stored {
            rounded_scales: true,
            ..stored
        });
    }
    unpacked(
        &codes.dequantize(&Device::Cpu)?,
        reason(codes, rounding_helps),
    )
}

/// The values of a quantized weight, in the smallest float type that holds them exactly.
fn unpacked(values: &Tensor, reason: String) -> Result<Stored> {
    let dtype = match to_vec(values)?
        .into_iter()
        .all(|value| as_half(value).is_some())
    {
        true => DType::F16,
        false => DType::F32,
    };
    Ok(Stored {
        unpacked: Some(reason),
        ..Stored::floats(&values.to_dtype(dtype)?)?
    })
}

fn float(name: &str, tensor: &Tensor) -> Result<Stored> {
    let tensor = tensor.detach().to_device(&Device::Cpu)?;
    let values = tensor.to_dtype(DType::F32)?.force_contiguous()?;
    if tensor.dtype().is_int() {
        let numbers = |t: &Tensor| t.to_dtype(DType::I64)?.flatten_all()?.to_vec1::<i64>();
        if numbers(&values)? != numbers(&tensor)? {
            bail!(
                "`{name}` holds integers that f32 cannot, and candle reads no others from a GGUF; use Qat::export"
            )
        }
    }
    Stored::floats(&values)
}

fn check_rank(name: &str, dims: &[usize]) -> Result<()> {
    if !(1..=MAX_RANK).contains(&dims.len()) {
        bail!(
            "`{name}` has shape {dims:?}, but candle reads only 1 to {MAX_RANK} dimensions from a GGUF; have the model read it in such a shape, or use Qat::export"
        )
    }
    Ok(())
}

impl Qat {
    /// Writes the model, atomically, as a GGUF file that candle's quantized `VarBuilder` reads under
    /// the model's own tensor names.
    ///
    /// Every tensor has exactly the values that [`evaluate`](Self::evaluate) uses. A weight takes
    /// the smallest block type that holds its codes and scales. That needs scales trained in
    /// [`Precision::F16`](crate::Precision::F16), and groups and a last dimension that divide by 32.
    /// Any other weight is stored as its float values, and the report says why.
    ///
    /// Slices and transposes that the constructor gave to layers are put back together. It fails on
    /// a tensor that was computed in another way, such as a weight norm.
    ///
    /// ```
    /// use candle_core::{Device, quantized::GgmlDType};
    /// use candle_qat::{Config, Granularity, Precision, Qat, Scheme, seeded_var_builder};
    ///
    /// let scheme = Scheme::int(3).granularity(Granularity::Group(64)).precision(Precision::F16);
    /// let vb = seeded_var_builder(0, &Device::Cpu);
    /// let (_, qat) = Qat::prepare(Config::new(scheme), vb, |qat, vb| qat.linear_no_bias(128, 8, vb))?;
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("model.gguf");
    /// let report = qat.export_gguf(&path)?;
    /// assert_eq!(report.tensors[0].dtype, GgmlDType::Q4_0);
    /// # Ok::<(), candle_core::Error>(())
    /// ```
    pub fn export_gguf(&self, path: impl AsRef<Path>) -> Result<GgufReport> {
        write(View::of_model(self)?, path.as_ref(), Scales::Keep)
    }

    /// [`export_gguf`](Self::export_gguf) for a model that was trained with wider scales. Where only
    /// they keep a weight out of a block type, they are rounded to `f16`, and the codes stay. No scale
    /// moves by more than a thousandth of its weight's largest.
    pub fn export_gguf_f16_scales(&self, path: impl AsRef<Path>) -> Result<GgufReport> {
        write(View::of_model(self)?, path.as_ref(), Scales::Round)
    }
}

fn write(view: View, path: &Path, scales: Scales) -> Result<GgufReport> {
    let mut stored = BTreeMap::new();
    for (name, values) in view.tensors {
        let tensor = match values {
            Values::Codes(codes) => weight(&codes, scales).in_layer(&name)?,
            Values::Dequantized(values) => unpacked(&values, NOT_ROWS.to_owned())?,
            Values::Float(values) => float(&name, &values)?,
        };
        check_rank(&name, &tensor.shape)?;
        stored.insert(name, tensor);
    }
    let aliases = view
        .aliases
        .iter()
        .filter_map(|(alias, name)| Some((alias, stored.get(name)?)));
    let named: BTreeMap<_, _> = stored.iter().chain(aliases).collect();
    let tensors = named.iter().map(|(&name, &stored)| Outgoing {
        name: name.clone(),
        shape: stored.shape.clone(),
        dtype: stored.encoded.dtype,
        bytes: Box::new(|| Ok(stored.encoded.bytes.clone())),
    });
    let stamp = [("candle_qat.format_version".to_owned(), Value::u32(VERSION))];
    write_file(path, Version::Two, &stamp, tensors.collect())?;
    let describe = |(name, stored): (&String, &Stored)| GgufTensor {
        name: name.clone(),
        dtype: stored.encoded.in_candle,
        bytes: stored.encoded.bytes.len(),
        unpacked: stored.unpacked.clone(),
        rounded_scales: stored.rounded_scales,
    };
    Ok(GgufReport {
        tensors: named.into_iter().map(describe).collect(),
        dropped_activations: view.activations.into_keys().collect(),
    })
}
