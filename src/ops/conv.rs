//! Convolution and max pooling with correct gradients.
//!
//! candle 0.11 divides the gradient of max pooling by the window's area, and fails in the backward
//! pass of a strided convolution whose height and width leave different remainders.

use candle_core::{CpuStorage, Result, Tensor, bail};
use candle_nn::Conv2dConfig;

use super::data::{fusable, in_one_dtype, like, with_slices};
use super::fallback::conv::{conv_fallback, max_pool_fallback};
use super::products::multiplier;
use super::record::{if_tracked, record};
use crate::kernel::layer::conv::{Axis, Conv, MaxPool};

/// A convolution over one or two axes, as the rank of `weight` says. The result has the dtype of
/// `x`, whatever those of the others.
pub(crate) fn conv(
    x: &Tensor,
    weight: &Tensor,
    bias: Option<&Tensor>,
    config: Conv2dConfig,
) -> Result<Tensor> {
    in_one_dtype(x, [weight], bias, |x, [weight], bias| {
        convolve(x, weight, bias, config)
    })
}

/// The kernel for an input and filters of these shapes, and the shape of its result.
pub(super) fn plan(
    dims: &[usize],
    filter: &[usize],
    config: Conv2dConfig,
) -> Result<(Conv, Vec<usize>)> {
    let Conv2dConfig {
        padding,
        stride,
        dilation,
        groups,
        ..
    } = config;
    if !(3..=4).contains(&filter.len()) || groups == 0 || !filter[0].is_multiple_of(groups) {
        bail!("filters of shape {filter:?} do not make a convolution in {groups} groups")
    }
    if dims.len() != filter.len() || dims[1] != filter[1] * groups {
        bail!(
            "the input has shape {dims:?}, but must have {} dimensions and {} channels",
            filter.len(),
            filter[1] * groups
        )
    }
    let axis = |d: usize| Axis {
        input: dims[d],
        kernel: filter[d],
        stride,
        padding,
        dilation,
    };
    let line = Axis {
        input: 1,
        kernel: 1,
        stride: 1,
        padding: 0,
        dilation: 1,
    };
    let axes = if dims.len() == 3 {
        [line, axis(2)]
    } else {
        [axis(2), axis(3)]
    };
    if axes.iter().any(|axis| axis.output() == 0) {
        bail!(
            "a kernel of {:?} with {config:?} does not fit an input of shape {dims:?}",
            &filter[2..]
        )
    }
    let kernel = Conv {
        groups,
        inputs: filter[1],
        outputs: filter[0] / groups,
        axes,
        multiplier: multiplier(),
    };
    let mut shape = vec![dims[0], filter[0]];
    shape.extend(axes[4 - dims.len()..].iter().map(Axis::output));
    Ok((kernel, shape))
}

fn convolve(
    x: &Tensor,
    weight: &Tensor,
    bias: Option<&Tensor>,
    config: Conv2dConfig,
) -> Result<Tensor> {
    let (kernel, shape) = plan(x.dims(), weight.dims(), config)?;
    let absent = weight.detach();
    let tensors = [x, weight, bias.unwrap_or(&absent)];
    if !fusable(&tensors) {
        return conv_fallback(x, weight, bias, (kernel, shape));
    }
    let y = with_slices(tensors, |[x, w, b]| kernel.forward(x, w, bias.map(|_| b)))?;
    let needs_x = x.track_op() || weight.track_op();
    record(
        "conv",
        [if needs_x { x } else { &absent }, weight, tensors[2]],
        (CpuStorage::F32(y), shape.into()),
        move |[x, w, b], grad| {
            with_slices([x, w, grad], |[xs, ws, grad]| {
                Ok([
                    if_tracked(x, || Ok(like(kernel.input_gradient(ws, grad), x)))?,
                    if_tracked(w, || Ok(like(kernel.weight_gradient(xs, grad), w)))?,
                    if_tracked(b, || Ok(like(kernel.bias_gradient(grad), b)))?,
                ])
            })?
        },
    )
}

/// The maximum of each `kernel` × `kernel` window of a `[batch, channels, height, width]` tensor,
/// with windows `stride` apart. The whole gradient goes to the window's first maximum.
///
/// Use it in place of candle's `max_pool2d`, whose gradient is too small by the window's area and
/// is an error when windows overlap.
pub fn max_pool2d(x: &Tensor, kernel: usize, stride: usize) -> Result<Tensor> {
    in_one_dtype(x, [], None, |x, [], _| max_pool(x, kernel, stride))
}

fn max_pool(x: &Tensor, kernel: usize, stride: usize) -> Result<Tensor> {
    let (batch, channels, height, width) = x.dims4()?;
    let axes = [height, width].map(|input| Axis {
        input,
        kernel,
        stride,
        padding: 0,
        dilation: 1,
    });
    let [rows, columns] = axes.map(|axis| axis.output());
    if rows == 0 || columns == 0 {
        bail!(
            "max_pool2d: a window of {kernel} with stride {stride} does not fit {height} x {width}"
        )
    }
    if !fusable(&[x]) {
        return max_pool_fallback(x, axes);
    }
    let pool = MaxPool(axes);
    let y = with_slices([x], |[x]| pool.forward(x))?;
    let output = (CpuStorage::F32(y), (batch, channels, rows, columns).into());
    record("max-pool", [x], output, move |[x], grad| {
        with_slices([x, grad], |[xs, grad]| {
            [Some(like(pool.backward(xs, grad), x))]
        })
    })
}
