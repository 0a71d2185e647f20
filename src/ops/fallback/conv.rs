//! Convolution and max pooling.

use candle_core::{Result, Tensor};

use crate::kernel::layer::conv::{Axis, Conv};
use crate::ops::record::{if_tracked, record};

/// Untracked, and with two axes after the channels.
fn planar(t: &Tensor) -> Result<Tensor> {
    if t.rank() == 3 {
        t.detach().unsqueeze(2)
    } else {
        Ok(t.detach())
    }
}

/// How much of the padded input the windows read.
fn covered(axis: Axis) -> usize {
    (axis.output() - 1) * axis.stride + axis.dilation * (axis.kernel - 1) + 1
}

/// `x` padded, less what no window reads. That leaves no remainder on any axis.
fn framed(x: &Tensor, conv: &Conv) -> Result<Tensor> {
    let frame = |x: Tensor, (dim, axis): (usize, Axis)| {
        x.pad_with_zeros(dim, axis.padding, axis.padding)?
            .narrow(dim, 0, covered(axis))
    };
    (2..)
        .zip(conv.axes)
        .try_fold(planar(x)?, frame)?
        .contiguous()
}

/// Joins what `op` makes of each group of `a` and of `b`. The numbers are the dimensions to cut
/// them along, and to join.
fn by_groups(
    conv: &Conv,
    [(a, cut_a), (b, cut_b)]: [(&Tensor, usize); 2],
    join: usize,
    op: impl Fn(&Tensor, &Tensor) -> Result<Tensor>,
) -> Result<Tensor> {
    let pairs = a
        .chunk(conv.groups, cut_a)?
        .into_iter()
        .zip(b.chunk(conv.groups, cut_b)?);
    let parts = pairs.map(|(a, b)| op(&a.contiguous()?, &b.contiguous()?));
    Tensor::cat(&parts.collect::<Result<Vec<_>>>()?, join)
}

/// The result has `shape`.
pub(in crate::ops) fn conv_fallback(
    x: &Tensor,
    weight: &Tensor,
    bias: Option<&Tensor>,
    (conv, shape): (Conv, Vec<usize>),
) -> Result<Tensor> {
    let Axis {
        stride, dilation, ..
    } = conv.axes[1];
    let mut y = framed(x, &conv)?.conv2d(&planar(weight)?, 0, stride, dilation, conv.groups)?;
    if let Some(bias) = bias {
        y = y.broadcast_add(&bias.detach().reshape(((), 1, 1))?)?;
    }
    let absent = weight.detach();
    record(
        "conv",
        [x, weight, bias.unwrap_or(&absent)],
        y.reshape(shape)?,
        move |[x, weight, bias], grad| {
            let grad = planar(grad)?;
            let by_x = || {
                let by_framed =
                    by_groups(&conv, [(&grad, 1), (&planar(weight)?, 0)], 1, |grad, w| {
                        grad.conv_transpose2d(w, 0, 0, stride, dilation)
                    })?;
                let unframe = |by: Tensor, (dim, axis): (usize, Axis)| {
                    let unread = axis.input + 2 * axis.padding - covered(axis);
                    by.pad_with_zeros(dim, 0, unread)?
                        .narrow(dim, axis.padding, axis.input)
                };
                (2..)
                    .zip(conv.axes)
                    .try_fold(by_framed, unframe)?
                    .reshape(x.shape())
            };
            // With the batch for channels, the output's gradient is a filter over the input.
            let by_weight = || {
                let (x, grad) = (framed(x, &conv)?.transpose(0, 1)?, grad.transpose(0, 1)?);
                by_groups(&conv, [(&x, 0), (&grad, 0)], 1, |x, grad| {
                    x.conv2d(grad, 0, dilation, stride, 1)
                })?
                .transpose(0, 1)?
                .reshape(weight.shape())
            };
            Ok([
                if_tracked(x, by_x)?,
                if_tracked(weight, by_weight)?,
                if_tracked(bias, || grad.sum((0, 2, 3)))?,
            ])
        },
    )
}

/// Each window's first maximum, and its place in its plane. NaN wins. Both are
/// `[batch, channels, windows]`.
fn winners(x: &Tensor, [rows, columns]: [Axis; 2]) -> Result<(Tensor, Tensor)> {
    let planes = x.detach().flatten_from(2)?.contiguous()?;
    let tap = |tap: usize| {
        let place = |window: usize| {
            let row = window / columns.output() * rows.stride + tap / columns.kernel;
            let column = window % columns.output() * columns.stride + tap % columns.kernel;
            (row * columns.input + column) as u32
        };
        let places =
            Tensor::from_iter((0..rows.output() * columns.output()).map(place), x.device())?;
        let values = planes.index_select(&places, 2)?;
        let places = places.broadcast_as(values.shape())?;
        Ok::<_, candle_core::Error>((values, places))
    };
    (1..rows.kernel * columns.kernel).try_fold(tap(0)?, |(best, place), index| {
        let (other, there) = tap(index)?;
        let wins = (other.gt(&best)? + other.ne(&other)?)?;
        Ok((
            wins.where_cond(&other, &best)?,
            wins.where_cond(&there, &place)?,
        ))
    })
}

pub(in crate::ops) fn max_pool_fallback(x: &Tensor, axes: [Axis; 2]) -> Result<Tensor> {
    let (batch, channels, height, width) = x.dims4()?;
    let y = winners(x, axes)?
        .0
        .reshape((batch, channels, axes[0].output(), axes[1].output()))?;
    record("max-pool", [x], y, move |[x], grad| {
        let (places, grad) = (
            winners(x, axes)?.1.contiguous()?,
            grad.flatten_from(2)?.contiguous()?,
        );
        let zeros = Tensor::zeros((batch, channels, height * width), x.dtype(), x.device())?;
        Ok([Some(
            zeros.scatter_add(&places, &grad, 2)?.reshape(x.shape())?,
        )])
    })
}
