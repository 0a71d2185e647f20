//! Fake quantization: scale, zero point, clamp, rounding and back, as one op.

use std::ops::RangeInclusive;

use candle_core::{Result, Shape, Tensor, bail};

use super::data::{Lane, in_lanes, require_float, store, with_slices};
use super::device::is_host;
use super::fallback::fake_quant::fake_quantize_fallback;
use super::fused::Fused;
use super::quantization::{Grid, Quantization};
use super::record::record;
use super::rounding::Rounding;

/// `(round(clamp(x / scale + zero_point, levels)) - zero_point) * scale`, with gradients for `x`,
/// `scale` and `zero_point`.
///
/// `scale` and `zero_point` broadcast against `x`, and the result has the dtype of `x`. A scale
/// may be negative, but not zero. The clamp passes the gradient on its bounds and stops it beyond.
///
/// ```
/// use candle_core::{Device, Tensor};
/// use candle_qat::{Rounding, fake_quantize};
///
/// let x = Tensor::new(&[[0.3f32, -9.0], [0.3, 2.6]], &Device::Cpu)?;
/// let scale = Tensor::new(&[[0.25f32], [1.0]], &Device::Cpu)?;
/// let y = fake_quantize(&x, &scale, None, -8..=7, Rounding::Ste)?;
/// assert_eq!(y.to_vec2::<f32>()?, [[0.25, -2.0], [0.0, 3.0]]);
/// # Ok::<(), candle_core::Error>(())
/// ```
pub fn fake_quantize(
    x: &Tensor,
    scale: &Tensor,
    zero_point: Option<&Tensor>,
    levels: RangeInclusive<i32>,
    rounding: Rounding,
) -> Result<Tensor> {
    if levels.is_empty() {
        bail!("fake_quantize: the levels {levels:?} are empty; put the lowest first, as in -8..=7")
    }
    let mut shape = x.shape().clone();
    for (role, tensor) in [
        ("x", Some(x)),
        ("scale", Some(scale)),
        ("zero_point", zero_point),
    ] {
        let Some(tensor) = tensor else { continue };
        require_float("fake_quantize", role, tensor)?;
        let Ok(joint) = shape.broadcast_shape_binary_op(tensor.shape(), "fake_quantize") else {
            bail!(
                "fake_quantize: {role} has shape {:?}, which does not broadcast against {shape:?}",
                tensor.dims()
            )
        };
        shape = joint;
    }
    let grid = Grid {
        scale: scale.clone(),
        zero_point: zero_point.cloned(),
    };
    grid.check()?;
    let (grid, group_size) = grid.tile(&shape)?;
    let levels = [*levels.start(), *levels.end()];
    Quantization {
        grid,
        anchor: None,
        group_size,
        levels,
        table: None,
        rounding,
        k: None,
        on_gradient: None,
    }
    .apply(&expand(x, &shape)?)
}

fn expand(tensor: &Tensor, shape: &Shape) -> Result<Tensor> {
    // Even a broadcast that changes nothing would add an edge to the graph.
    if tensor.shape() == shape {
        Ok(tensor.clone())
    } else {
        tensor.broadcast_as(shape)
    }
}

impl Quantization {
    pub(crate) fn apply(&self, x: &Tensor) -> Result<Tensor> {
        require_float("fake_quantize", "x", x)?;
        match is_host(x.device()) {
            true => in_lanes!(x.dtype(), fused(self, x)),
            false => fake_quantize_fallback(self, x),
        }
    }

    /// The codes as floats, or their levels in a table: the same op with an outer scale of 1 and no outer zero point.
    pub(crate) fn codes(&self, x: &Tensor) -> Result<Tensor> {
        let anchor = self
            .anchor
            .as_ref()
            .unwrap_or(&self.grid)
            .map(|t| Ok(t.detach()))?;
        let grid = Grid {
            scale: anchor.scale.ones_like()?,
            zero_point: None,
        };
        Self {
            grid,
            anchor: Some(anchor),
            rounding: Rounding::Hard,
            k: None,
            on_gradient: None,
            ..*self
        }
        .apply(&x.detach())
    }
}

fn fused<T: Lane>(spec: &Quantization, x: &Tensor) -> Result<Tensor> {
    let op = Fused::new(spec, x)?;
    let output = (store(op.forward::<T>()?, x.dtype()), x.shape().clone());
    record(
        "fake-quantize",
        op.inputs().each_ref(),
        output,
        move |_, grad| {
            op.announce_gradient()?;
            with_slices([grad], |[grad]| op.backward::<T>(grad))?
        },
    )
}
