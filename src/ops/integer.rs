//! A weight that stays packed, and layers that multiply with its integers. Nothing here has a
//! gradient.

use std::borrow::Cow;
use std::fmt;

use candle_core::quantized::{QMatMul, QStorage, QTensor};
use candle_core::{CpuStorage, D, DType, Device, Module, Result, Tensor, bail};
use candle_nn::Conv2dConfig;

use super::data::{require_float, untracked, with_slices};
use super::{conv, linear};
use crate::ggml::exact::{SMALLEST_BLOCK, smallest};
use crate::kernel::layer::integer::packed::Packed;
use crate::kernel::layer::integer::{self, product};
use crate::kernel::quantize::steps::{Shift, Steps};
use crate::kernel::quantize::table::Table;
use crate::kernel::simd::isa::Isa;

/// A convolution whose groups have fewer outputs than this, as a depthwise one has, would leave
/// most vector lanes idle. It unpacks its few weights at each call, and multiplies in float.
const FEWEST_OUTPUTS: usize = 8;

/// The codes of a weight, and what turns them into values.
#[derive(Clone, Copy)]
pub(crate) struct IntegerParts<'a> {
    pub(crate) shape: &'a [usize],
    pub(crate) levels: [i32; 2],
    /// Each code less the lowest level, in row-major order.
    pub(crate) steps: &'a [u8],
    /// One for each run of codes.
    pub(crate) scales: &'a [f32],
    pub(crate) zero_points: Option<&'a [f32]>,
    pub(crate) offsets: Option<&'a [f32]>,
    /// Uneven levels, which the steps index.
    pub(crate) table: Option<&'a Table>,
}

impl<'a> IntegerParts<'a> {
    /// The same for the kernels, once the parts are seen to fit each other.
    pub(crate) fn checked(self) -> Result<Steps<'a>> {
        let Self {
            shape,
            levels,
            steps,
            scales,
            table,
            ..
        } = self;
        let count = shape
            .iter()
            .try_fold(1usize, |count, &dim| count.checked_mul(dim));
        if shape.is_empty() || steps.is_empty() || count != Some(steps.len()) {
            bail!(
                "{} codes do not make a weight of shape {shape:?}",
                steps.len()
            )
        }
        let (columns, run) = (steps.len() / shape[0], steps.len() / scales.len().max(1));
        if run * scales.len() != steps.len()
            || !(columns.is_multiple_of(run) || run.is_multiple_of(columns))
        {
            bail!(
                "{} scales do not divide the rows of a weight of shape {shape:?}",
                scales.len()
            )
        }
        let top = i64::from(levels[1]) - i64::from(levels[0]);
        if top > 255 || i64::from(steps.iter().fold(0, |top, &step| step.max(top))) > top {
            bail!("the codes do not lie within the levels {levels:?}, or those exceed 8 bits")
        }
        let shift = match (self.zero_points, self.offsets) {
            (None, None) => Shift::None,
            (Some(zeros), None) if zeros.len() == scales.len() => Shift::ZeroPoint(zeros),
            (None, Some(offsets)) if offsets.len() == scales.len() => Shift::Offset(offsets),
            _ => bail!("a weight needs one zero point or one offset for each scale, or none"),
        };
        if let Some(count) = table.map(|table| table.levels().len())
            && (levels != [0, count as i32 - 1] || !matches!(shift, Shift::None))
        {
            bail!("codes on a table of {count} levels must count from 0, with no zero point")
        }
        Ok(Steps {
            levels,
            steps,
            scales,
            shift,
            table,
        })
    }
}

/// A weight as a device other than the CPU holds it.
pub(super) enum Uploaded {
    /// In a type that candle has integer kernels for.
    Blocks(QMatMul),
    /// A byte for each code, in rows of one run. It is made a float tensor at each call.
    Bytes {
        steps: Tensor,
        low: f64,
        scales: Tensor,
        shift: Shift<Tensor>,
        table: Option<Tensor>,
    },
}

impl Uploaded {
    pub(super) fn new(steps: Steps, shape: &[usize], device: &Device) -> Result<Self> {
        // candle's kernels for the types of 32 take their blocks in pairs.
        if let [_, width] = *shape
            && width.is_multiple_of(2 * SMALLEST_BLOCK)
            && let Some(blocks) = smallest(steps, width)
            && blocks.bytes.as_ptr().align_offset(4) == 0
        {
            let storage =
                QStorage::from_data(Cow::Borrowed(&blocks.bytes), device, blocks.in_candle)?;
            return QMatMul::from_qtensor(QTensor::new(storage, shape)?).map(Self::Blocks);
        }
        let column = |values: &[f32]| Tensor::from_slice(values, (values.len(), 1), device);
        Ok(Self::Bytes {
            steps: Tensor::from_slice(steps.steps, (steps.scales.len(), steps.run()), device)?,
            low: steps.levels[0].into(),
            scales: column(steps.scales)?,
            shift: match steps.shift {
                Shift::None => Shift::None,
                Shift::ZeroPoint(zeros) => Shift::ZeroPoint(column(zeros)?),
                Shift::Offset(offsets) => Shift::Offset(column(offsets)?),
            },
            table: steps
                .table
                .map(|table| Tensor::new(table.levels(), device))
                .transpose()?,
        })
    }

    /// The weight in float.
    fn values(&self, shape: &[usize]) -> Result<Tensor> {
        let (steps, low, scales, shift, table) = match self {
            Self::Blocks(QMatMul::QTensor(blocks)) => return blocks.dequantize(&blocks.device()),
            Self::Blocks(QMatMul::Tensor(w) | QMatMul::TensorF16(w)) => return Ok(w.clone()),
            Self::Bytes {
                steps,
                low,
                scales,
                shift,
                table,
            } => (steps, *low, scales, shift, table),
        };
        let codes = match table {
            Some(table) => table
                .index_select(&steps.flatten_all()?, 0)?
                .reshape(steps.shape())?,
            None => (steps.to_dtype(DType::F32)? + low)?,
        };
        match shift {
            Shift::None => codes.broadcast_mul(scales)?,
            Shift::ZeroPoint(zeros) => codes.broadcast_sub(zeros)?.broadcast_mul(scales)?,
            Shift::Offset(offsets) => codes.broadcast_mul(scales)?.broadcast_add(offsets)?,
        }
        .reshape(shape)
    }

    pub(super) fn linear(
        &self,
        shape: &[usize],
        x: &Tensor,
        bias: Option<&Tensor>,
    ) -> Result<Tensor> {
        let (Self::Blocks(blocks), 1..) = (self, x.elem_count()) else {
            return linear::linear(x, &self.values(shape)?, bias);
        };
        let rows = x.to_dtype(DType::F32)?.reshape(((), shape[1]))?;
        // Rounding the input may hide a NaN or an infinity. Times zero, either is NaN.
        let flaws = (&rows * 0.0)?.sum_keepdim(1)?;
        let mut y = blocks.forward(&rows)?.broadcast_add(&flaws)?;
        if let Some(bias) = bias {
            y = y.broadcast_add(&bias.to_dtype(DType::F32)?)?;
        }
        y.reshape([&x.dims()[..x.rank() - 1], &shape[..1]].concat())?
            .to_dtype(x.dtype())
    }
}

/// A quantized weight for inference. Its layers round their input to 8 bits, in blocks of at most
/// 32 values, and give untracked results in the input's dtype.
pub(crate) struct IntegerWeight {
    shape: Vec<usize>,
    device: Device,
    packed: Packed,
    uploaded: Option<Uploaded>,
    own_rows: Option<Box<OwnRows>>,
}

/// Rows of a matrix that another weight holds. The matrix itself has zeros there.
struct OwnRows {
    /// They rise.
    rows: Vec<u32>,
    /// The same on the weight's device.
    index: Tensor,
    weight: IntegerWeight,
}

impl fmt::Debug for IntegerWeight {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "IntegerWeight[{:?}, {} bytes]",
            self.shape,
            self.packed.bytes()
        )
    }
}

impl IntegerWeight {
    pub(crate) fn new(parts: IntegerParts<'_>, device: &Device) -> Result<Self> {
        let steps = parts.checked()?;
        let uploaded = (!device.is_cpu()).then(|| Uploaded::new(steps, parts.shape, device));
        Ok(Self {
            shape: parts.shape.to_vec(),
            device: device.clone(),
            packed: Packed::new(steps, parts.shape[0]),
            uploaded: uploaded.transpose()?,
            own_rows: None,
        })
    }

    /// Takes the rising `rows`, in which it has zeros, from another `weight`.
    pub(crate) fn with_rows(self, rows: Vec<u32>, weight: Self) -> Result<Self> {
        let index = Tensor::new(&rows[..], &self.device)?;
        Ok(Self {
            own_rows: Some(Box::new(OwnRows {
                rows,
                index,
                weight,
            })),
            ..self
        })
    }

    fn values_of(&self, rows: &[usize]) -> Vec<f32> {
        let mut values = self.packed.rows(rows);
        if let Some(own) = &self.own_rows {
            for (values, &row) in values.chunks_mut(self.shape[1]).zip(rows) {
                if let Ok(place) = own.rows.binary_search(&(row as u32)) {
                    values.copy_from_slice(&own.weight.values_of(&[place]));
                }
            }
        }
        values
    }

    /// `x wᵀ + bias`.
    pub(crate) fn linear(&self, x: &Tensor, bias: Option<&Tensor>) -> Result<Tensor> {
        let y = self.product(x, bias)?;
        match &self.own_rows {
            Some(own) if y.elem_count() > 0 => {
                y.index_add(&own.index, &own.weight.product(x, None)?, D::Minus1)
            }
            _ => Ok(y),
        }
    }

    fn product(&self, x: &Tensor, bias: Option<&Tensor>) -> Result<Tensor> {
        let (x, bias) = self.operands(x, bias)?;
        let [outputs, inputs] = self.shape[..] else {
            bail!(
                "a linear layer needs a matrix, but the weight has shape {:?}",
                self.shape
            )
        };
        linear::check_input(&x, inputs)?;
        if let Some(uploaded) = &self.uploaded {
            return uploaded.linear(&self.shape, &x, bias.as_ref());
        }
        let shape = [&x.dims()[..x.rank() - 1], &[outputs]].concat();
        compute(&x, bias.as_ref(), shape, |x, bias| {
            product::linear(Isa::best(), &self.packed, x, bias)
        })
    }

    /// A convolution over one or two axes, as the rank of the weight says.
    pub(crate) fn conv(
        &self,
        x: &Tensor,
        bias: Option<&Tensor>,
        config: Conv2dConfig,
    ) -> Result<Tensor> {
        let (x, bias) = self.operands(x, bias)?;
        let (kernel, shape) = conv::plan(x.dims(), &self.shape, config)?;
        if let Some(uploaded) = &self.uploaded {
            return conv::conv(&x, &uploaded.values(&self.shape)?, bias.as_ref(), config);
        }
        if kernel.groups > 1 && kernel.outputs < FEWEST_OUTPUTS {
            return conv::conv(&x, &self.dequantize()?, bias.as_ref(), config);
        }
        compute(&x, bias.as_ref(), shape, |x, bias| {
            integer::conv::forward(Isa::best(), &kernel, &self.packed, x, bias)
        })
    }

    /// The rows at `indices`, of any shape, as exact `f32` values.
    pub(crate) fn rows(&self, indices: &Tensor) -> Result<Tensor> {
        if !indices.dtype().is_int() {
            bail!(
                "the indices have dtype {}; convert them to u32 with to_dtype",
                indices.dtype().as_str()
            )
        }
        let flat = indices
            .flatten_all()?
            .to_device(&Device::Cpu)?
            .to_dtype(DType::I64)?;
        let count = self.shape[0];
        let rows = flat
            .to_vec1::<i64>()?
            .into_iter()
            .map(|index| match usize::try_from(index) {
                Ok(row) if row < count => Ok(row),
                _ => bail!("the index {index} is not one of the {count} rows, numbered from 0"),
            });
        let values = self.values_of(&rows.collect::<Result<Vec<_>>>()?);
        Tensor::from_vec(
            values,
            [indices.dims(), &self.shape[1..]].concat(),
            &self.device,
        )
    }

    /// The values that hard evaluation gives, bit for bit.
    pub(crate) fn dequantize(&self) -> Result<Tensor> {
        let values = self.values_of(&(0..self.shape[0]).collect::<Vec<_>>());
        Tensor::from_vec(values, self.shape.as_slice(), &self.device)
    }

    /// The input and the bias, checked and untracked.
    fn operands(&self, x: &Tensor, bias: Option<&Tensor>) -> Result<(Tensor, Option<Tensor>)> {
        require_float("integer inference", "the input", x)?;
        if let Some(bias) = bias.filter(|bias| bias.dims() != &self.shape[..1]) {
            bail!(
                "the bias has shape {:?}, but must have {:?}",
                bias.dims(),
                &self.shape[..1]
            )
        }
        Ok((x.detach(), bias.map(Tensor::detach)))
    }
}

/// The result of a CPU kernel, in the dtype of `x`.
fn compute(
    x: &Tensor,
    bias: Option<&Tensor>,
    shape: Vec<usize>,
    kernel: impl FnOnce(&[f32], Option<&[f32]>) -> Vec<f32>,
) -> Result<Tensor> {
    let y = match bias {
        Some(bias) => with_slices([x, bias], |[x, bias]| kernel(x, Some(bias)))?,
        None => with_slices([x], |[x]| kernel(x, None))?,
    };
    untracked(CpuStorage::F32(y), shape.into()).to_dtype(x.dtype())
}
