//! Transposed convolution with a gradient, which candle lacks along one axis.

use candle_core::{Result, Tensor, bail};
use candle_nn::{Conv2dConfig, ConvTranspose1dConfig};

use super::conv::conv;

/// Along one axis or two, as the rank of `weight` says. It is the plain convolution, with the
/// mirrored kernel, of the input with zeros put between its elements.
pub(crate) fn transposed_conv(
    x: &Tensor,
    weight: &Tensor,
    bias: Option<&Tensor>,
    config: ConvTranspose1dConfig,
) -> Result<Tensor> {
    let ConvTranspose1dConfig {
        padding,
        output_padding,
        stride,
        dilation,
        groups,
    } = config;
    let (dims, filter) = (x.dims(), weight.dims());
    if dims.len() != filter.len()
        || dims[1] != filter[0]
        || dims.contains(&0)
        || stride == 0
        || groups == 0
    {
        bail!(
            "an input of shape {dims:?} does not suit a weight of shape {filter:?} with {config:?}"
        )
    }
    if !x.track_op() && !weight.track_op() && (dims.len() == 3 || groups == 1) {
        let y = match dims.len() {
            3 => x.conv_transpose1d(weight, padding, output_padding, stride, dilation, groups)?,
            _ => x.conv_transpose2d(weight, padding, output_padding, stride, dilation)?,
        };
        let along = [&[filter[1] * groups][..], &[1, 1][..dims.len() - 2]].concat();
        return bias.map_or(Ok(y.clone()), |bias| y.broadcast_add(&bias.reshape(along)?));
    }
    let (mut x, mut weight) = (x.clone(), weight.clone());
    for axis in 2..dims.len() {
        let (reach, len) = (dilation * (filter[axis] - 1), (dims[axis] - 1) * stride + 1);
        let Some(kept) = (len + 2 * reach + output_padding).checked_sub(2 * padding) else {
            bail!("a padding of {padding} leaves nothing of an input of shape {dims:?}")
        };
        x = x
            .unsqueeze(axis + 1)?
            .pad_with_zeros(axis + 1, 0, stride - 1)?
            .flatten(axis, axis + 1)?;
        x = x
            .narrow(axis, 0, len)?
            .pad_with_zeros(axis, reach, reach + output_padding)?
            .narrow(axis, padding, kept)?;
        weight = weight.contiguous()?.flip(&[axis])?;
    }
    let weight = weight
        .reshape((groups, filter[0] / groups, filter[1], ()))?
        .transpose(1, 2)?
        .reshape([&[groups * filter[1], filter[0] / groups], &filter[2..]].concat())?;
    conv(
        &x,
        &weight,
        bias,
        Conv2dConfig {
            dilation,
            groups,
            ..Default::default()
        },
    )
}
