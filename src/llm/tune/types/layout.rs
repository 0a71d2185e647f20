//! A quantized matrix as bytes: blocks along its rows, each with its own scale.

use std::collections::{BTreeMap, HashMap};

use candle_core::{DType, Device, Result, Tensor, bail};
use half::f16;

use crate::compress::feedback::{Rounded, Sides, round, round_to_codebook};
use crate::compress::matrix;
use crate::compress::sensitivity::Trial;
use crate::export::bits::{pack_bits, unpack_bits};
use crate::export::container::{bytes_of, require_finite};
use crate::export::gguf::encode;
use crate::ggml::block::half_at;
use crate::ggml::decode::decode;
use crate::ggml::types::TensorType;
use crate::ggml::vectors::VectorType;
use crate::kernel::layer::feedback::codebook::TOGETHER;
use crate::kernel::layer::feedback::factors::Feedback;
use crate::llm::model::tensors::TensorSpec;
use crate::ops::data::to_vec;
use crate::quant::config::Method;
use crate::quant::grid::codes::Codes;
use crate::quant::grid::recover::lies_on_grid;
use crate::quant::grid::scheme::{Calibration, Precision, Scheme};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Layout {
    Gguf(TensorType),
    /// For groups of this size: an `f32` scale, and the packed steps.
    Int(Scheme, usize),
}

/// The bytes of some matrices, by their names.
pub(crate) type Matrices = HashMap<String, Vec<u8>>;

/// The layout of each matrix that is not copied from the source, by its name.
#[derive(Clone, Debug, Default)]
pub(crate) struct Plan(pub(crate) BTreeMap<String, Layout>);

impl Plan {
    pub(crate) fn of(&self, spec: &TensorSpec) -> Option<Layout> {
        self.0.get(spec.name()).copied()
    }

    /// Those of `specs` that it has.
    pub(crate) fn among<'a>(
        &self,
        specs: impl IntoIterator<Item = &'a TensorSpec>,
    ) -> Vec<(&'a TensorSpec, Layout)> {
        let planned = |spec| self.of(spec).map(|layout| (spec, layout));
        specs.into_iter().filter_map(planned).collect()
    }
}

impl Layout {
    pub(crate) fn scheme(self) -> Result<Scheme> {
        match self {
            Self::Gguf(dtype) => encode::scheme(dtype),
            Self::Int(scheme, _) => Ok(scheme),
        }
    }

    /// Its codebook, if it has one in place of a [`scheme`](Self::scheme). Its codes then do not train.
    pub(crate) fn vectors(self) -> Option<&'static VectorType> {
        match self {
            Self::Gguf(dtype) => dtype.vectors(),
            Self::Int(..) => None,
        }
    }

    /// About the bits of a code.
    pub(crate) fn bits(self) -> Result<u8> {
        self.vectors()
            .map_or_else(|| Ok(self.scheme()?.bits), |vectors| Ok(vectors.bits))
    }

    /// The columns that a metric must keep together for it.
    pub(crate) fn together(self) -> usize {
        self.vectors().map_or(1, |_| TOGETHER)
    }

    /// Whether some rows lie on its grid already.
    pub(crate) fn holds(self, rows: &Tensor) -> Result<bool> {
        Ok(self.vectors().is_none() && lies_on_grid(self.scheme()?, &to_vec(rows)?, rows.dim(1)?)?)
    }

    /// The bytes of a matrix that is rounded with error feedback, and then tuned on its own for some steps.
    /// Also where any further training of its codes would start.
    pub(crate) fn tuned(
        self,
        float: &Tensor,
        sides: Sides,
        tuning: (Method, usize),
    ) -> Result<(Vec<u8>, Option<Rounded>)> {
        if let Some(vectors) = self.vectors() {
            return Ok((round_to_codebook(vectors, &to_vec(float)?, sides)?, None));
        }
        let start = round(self.scheme()?, &to_vec(float)?, sides)?;
        let rounded = matrix::tune(float, start, sides, tuning)?;
        Ok((self.encode(&rounded.codes)?, Some(rounded)))
    }

    /// Rows with no error feedback, on the grid that is closest to them. `importance` weighs their columns.
    pub(crate) fn closest(self, rows: &Tensor, importance: Option<&[f32]>) -> Result<Vec<u8>> {
        if self.is_float() {
            return self.nearest(rows);
        }
        let (values, columns) = (to_vec(rows)?, rows.dim(1)?);
        let importance = importance.map_or(vec![1.0; columns], Vec::from);
        if let Some(vectors) = self.vectors() {
            return Ok(vectors.round(&values, &Feedback::diagonal(importance))?.0);
        }
        let error = |bytes: &[u8]| {
            let rounded = to_vec(&self.decode(bytes, rows.dims(), &Device::Cpu)?)?;
            let squares = rounded
                .iter()
                .zip(&values)
                .zip(importance.iter().cycle())
                .map(|((rounded, x), weight)| f64::from((rounded - x).powi(2) * weight));
            Ok::<f64, candle_core::Error>(squares.sum())
        };
        // The search is no sure gain where scales are rounded in their turn.
        let (searched, covering) = (
            self.encode(&Codes::nearest(
                self.scheme()?,
                &values,
                columns,
                Some(&importance),
            )?)?,
            self.nearest(rows)?,
        );
        Ok(if error(&searched)? <= error(&covering)? {
            searched
        } else {
            covering
        })
    }

    /// Whether only recent runtimes read it.
    pub(crate) fn is_recent(self) -> bool {
        matches!(self, Self::Gguf(dtype) if dtype.training().is_ok_and(|training| training.is_recent))
    }

    pub(crate) fn is_float(self) -> bool {
        matches!(self, Self::Gguf(dtype) if dtype.is_float())
    }

    /// The values in a block.
    pub(crate) fn block_size(self) -> usize {
        match self {
            Self::Gguf(dtype) => dtype.row().values,
            Self::Int(_, group) => group,
        }
    }

    /// The bytes of whole blocks of `values`.
    pub(crate) fn byte_len(self, values: usize) -> usize {
        let block_bytes = match self {
            Self::Gguf(dtype) => dtype.row().bytes,
            Self::Int(scheme, group) => 4 + (group * usize::from(scheme.bits)).div_ceil(8),
        };
        values / self.block_size() * block_bytes
    }

    pub(crate) fn encode(self, codes: &Codes) -> Result<Vec<u8>> {
        let (scheme, group) = match self {
            Self::Gguf(dtype) => return encode::encode(dtype, codes),
            Self::Int(scheme, group) => (scheme, group),
        };
        let mut bytes = Vec::with_capacity(self.byte_len(codes.steps.len()));
        for (steps, scale) in codes.steps.chunks(group).zip(&codes.scales) {
            bytes.extend(scale.to_le_bytes());
            pack_bits(steps.iter().copied(), scheme.bits, &mut bytes);
        }
        Ok(bytes)
    }

    /// Rows with no tuning: each value at the nearest level of a grid that covers its group.
    pub(crate) fn nearest(self, rows: &Tensor) -> Result<Vec<u8>> {
        if let Some(vectors) = self.vectors() {
            return Ok(vectors
                .round(&to_vec(rows)?, &Feedback::diagonal(vec![1.0; rows.dim(1)?]))?
                .0);
        }
        let dtype = match self {
            Self::Gguf(TensorType::F32) => DType::F32,
            Self::Gguf(TensorType::F16) => DType::F16,
            Self::Gguf(TensorType::BF16) => DType::BF16,
            _ => {
                let scheme = self.scheme()?.calibration(Calibration::MinMax);
                return self.encode(&Codes::nearest(scheme, &to_vec(rows)?, rows.dim(1)?, None)?);
            }
        };
        let floats = rows.to_device(&Device::Cpu)?.to_dtype(dtype)?;
        if require_finite("", &floats).is_err() {
            bail!("it has values beyond {dtype:?}; choose another type for it")
        }
        bytes_of(&floats)
    }

    /// The codes of an [`Int`](Self::Int) layout.
    pub(crate) fn codes(self, bytes: &[u8], shape: &[usize]) -> Result<Codes> {
        let (scheme, group) = (self.scheme()?, self.block_size());
        let (mut steps, mut scales) = (Vec::with_capacity(shape.iter().product()), Vec::new());
        for (scale, packed) in bytes
            .chunks(self.byte_len(group))
            .filter_map(<[u8]>::split_first_chunk)
        {
            scales.push(f32::from_le_bytes(*scale));
            steps.extend(unpack_bits(packed, scheme.bits, group));
        }
        Ok(Codes {
            scheme,
            shape: shape.to_vec(),
            steps,
            scales,
            zeros: None,
            fine: None,
        })
    }

    /// The values that a runtime reads.
    pub(crate) fn decode(self, bytes: &[u8], shape: &[usize], device: &Device) -> Result<Tensor> {
        match self {
            // A copy is aligned as candle needs it.
            Self::Gguf(dtype) => decode(dtype, &Vec::from(bytes), shape)?.to_device(device),
            Self::Int(..) => self.codes(bytes, shape)?.dequantize(device),
        }
    }

    /// Multiplies the values of each block by the exponential of its gain, as nearly as the precision of
    /// its scale allows. The codes stay.
    pub(crate) fn amplify(self, bytes: &mut [u8], gains: &[f32]) {
        let amplified = |value: f32, gain: f32, precision: Precision| {
            let (smallest, largest) = precision.limits();
            let size = (value.abs() * gain.exp()).clamp(smallest.min(value.abs()), largest);
            precision.round(size).copysign(value)
        };
        for (block, &gain) in bytes
            .chunks_mut(self.byte_len(self.block_size()))
            .zip(gains)
        {
            match self {
                Self::Gguf(dtype) => {
                    for &at in dtype.scales_at() {
                        let value = amplified(half_at(block, at), gain, Precision::F16);
                        block[at..at + 2].copy_from_slice(&f16::from_f32(value).to_le_bytes());
                    }
                }
                Self::Int(scheme, _) => {
                    if let Some(field) = block.first_chunk_mut() {
                        *field = amplified(f32::from_le_bytes(*field), gain, scheme.precision)
                            .to_le_bytes();
                    }
                }
            }
        }
    }
}

impl Trial for Layout {
    fn rounded(self, rows: &[f32], importance: &[f32]) -> Result<Vec<f32>> {
        match self.vectors() {
            Some(vectors) => Ok(vectors
                .round(rows, &Feedback::diagonal(importance.into()))?
                .1),
            None => self.scheme()?.rounded(rows, importance),
        }
    }
}

#[cfg(test)]
#[path = "tests.rs"]
mod tests;
