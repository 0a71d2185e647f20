//! candle-nn's ops. The fused ones give candle's values up to rounding, and keep the gradient. [`gelu`] and
//! [`gelu_erf`] are faster forms of the tensor's own methods.

use candle_core::shape::Dim;
use candle_core::{Result, Tensor};
pub use candle_nn::ops::*;
pub use candle_qat::nn::drop_in::{gelu, gelu_erf, silu};
use candle_qat::nn::drop_in::{softmax_values, with_norm_gradient, with_softmax_gradient};

use crate::gradient::{Scores, of_attention};

/// As [`candle_nn::ops::softmax`], as one node of the graph.
pub fn softmax<D: Dim>(x: &Tensor, dim: D) -> Result<Tensor> {
    let dim = dim.to_index(x.shape(), "softmax")?;
    softmax_by(x, dim, |x| candle_nn::ops::softmax(x, dim))
}

/// As [`candle_nn::ops::softmax_last_dim`].
pub fn softmax_last_dim(x: &Tensor) -> Result<Tensor> {
    softmax_by(
        x,
        x.rank().saturating_sub(1),
        candle_nn::ops::softmax_last_dim,
    )
}

/// The softmax along `dim`. `plain` is candle's, for the inputs that no kernel takes.
fn softmax_by(
    x: &Tensor,
    dim: usize,
    plain: impl FnOnce(&Tensor) -> Result<Tensor>,
) -> Result<Tensor> {
    let fast = if dim + 1 == x.rank() {
        softmax_values(x)?
    } else {
        None
    };
    with_softmax_gradient(fast.map_or_else(|| plain(&x.detach()), Ok)?, x, dim)
}

/// As [`candle_nn::ops::rms_norm`].
pub fn rms_norm(x: &Tensor, alpha: &Tensor, eps: f32) -> Result<Tensor> {
    with_norm_gradient(
        candle_nn::ops::rms_norm(x, alpha, eps)?,
        x,
        alpha,
        None,
        false,
        eps.into(),
    )
}

/// As [`candle_nn::ops::layer_norm`].
pub fn layer_norm(x: &Tensor, alpha: &Tensor, beta: &Tensor, eps: f32) -> Result<Tensor> {
    with_norm_gradient(
        candle_nn::ops::layer_norm(x, alpha, beta, eps)?,
        x,
        alpha,
        Some(beta),
        true,
        eps.into(),
    )
}

/// As [`candle_nn::ops::sdpa`], which runs on Metal alone.
pub fn sdpa(
    q: &Tensor,
    k: &Tensor,
    v: &Tensor,
    mask: Option<&Tensor>,
    do_causal: bool,
    scale: f32,
    softcapping: f32,
) -> Result<Tensor> {
    let value = candle_nn::ops::sdpa(q, k, v, mask, do_causal, scale, softcapping)?;
    if ![q, k, v].iter().any(|x| x.track_op()) {
        return Ok(value);
    }
    let how = Scores {
        scale,
        cap: (softcapping != 1.0).then_some(softcapping),
        causal_from: do_causal.then_some(k.dim(2)?.saturating_sub(q.dim(2)?)),
        mask,
    };
    of_attention(value, [q, k, v], how)
}
