//! The values of norms and of the softmax, from vector kernels, with no gradient. Each gives `None` where
//! candle's own op must serve: for other devices and dtypes, and for shapes that it refuses.

use candle_core::{Result, Tensor};

use super::data::{fusable, like, to_vec, with_slices};
use crate::kernel::layer::{rowwise, softmax};

/// The softmax of `x` along its last dimension.
pub fn softmax_values(x: &Tensor) -> Result<Option<Tensor>> {
    let (Some(&width), true) = (x.dims().last(), fusable(&[x])) else {
        return Ok(None);
    };
    with_slices([x], |[values]| {
        Some(like(softmax::softmax(values, width), x))
    })
}

/// The LayerNorm of `x`, or without `remove_mean` its RmsNorm, along its last dimension.
pub fn norm_values(
    x: &Tensor,
    weight: &Tensor,
    bias: Option<&Tensor>,
    remove_mean: bool,
    eps: f64,
) -> Result<Option<Tensor>> {
    let tensors = [x, weight, bias.unwrap_or(weight)];
    let is_row = |part: &&Tensor| part.rank() == 1 && part.dims().last() == x.dims().last();
    if !fusable(&tensors) || !tensors[1..].iter().all(is_row) {
        return Ok(None);
    }
    let y = with_slices(tensors, |[x, weight, shift]| match (remove_mean, bias) {
        (true, Some(_)) => Some(rowwise::layer_norm(x, [weight, shift], eps as f32)),
        (true, None) => Some(rowwise::layer_norm(
            x,
            [weight, &vec![0.0; weight.len()]],
            eps as f32,
        )),
        (false, None) => Some(rowwise::rms_norm(x, weight, eps as f32)),
        (false, Some(_)) => None,
    })?;
    Ok(y.map(|y| like(y, x)))
}

/// A BatchNorm of `x` by its `tensors`: the running mean and variance, and perhaps a gain and a shift. Also
/// `None` if a gradient is wanted.
pub(crate) fn batch_norm_values(
    x: &Tensor,
    tensors: &[&Tensor],
    eps: f64,
) -> Result<Option<Tensor>> {
    let is_channel = |part: &&Tensor| part.rank() == 1 && part.dims().first() == x.dims().get(1);
    let is_tracked = x.track_op() || tensors[2..].iter().any(|part| part.track_op());
    if is_tracked || !fusable(&[x]) || !fusable(tensors) || !tensors.iter().all(is_channel) {
        return Ok(None);
    }
    let lists = tensors
        .iter()
        .map(|part| to_vec(part))
        .collect::<Result<Vec<_>>>()?;
    let channel = |at: usize| {
        let entry = |list: usize, absent: f32| lists.get(list).map_or(absent, |list| list[at]);
        [
            lists[0][at],
            entry(2, 1.0) / (lists[1][at] + eps as f32).sqrt(),
            entry(3, 0.0),
        ]
    };
    let channels = Vec::from_iter((0..lists[0].len()).map(channel));
    let plane = x.dims()[2..].iter().product();
    with_slices([x], |[values]| {
        Some(like(rowwise::by_channel(values, plane, &channels), x))
    })
}
