//! Rotary position embeddings, with candle's values and with the gradient of their input.

use candle_core::{Result, Tensor};
pub use candle_nn::rotary_emb::*;
use candle_qat::nn::drop_in::with_gradient;

type Rope = fn(&Tensor, &Tensor, &Tensor) -> Result<Tensor>;

/// The gradient of a rotation is the rotation back.
fn turn(rope: Rope, x: &Tensor, cos: &Tensor, sin: &Tensor) -> Result<Tensor> {
    let (cos, sin) = (cos.detach(), sin.detach());
    with_gradient(rope(x, &cos, &sin)?, [x], move |_, _, grad| {
        Ok([rope(&grad.contiguous()?, &cos, &sin.neg()?)?])
    })
}

/// As [`candle_nn::rotary_emb::rope`].
pub fn rope(x: &Tensor, cos: &Tensor, sin: &Tensor) -> Result<Tensor> {
    turn(candle_nn::rotary_emb::rope, x, cos, sin)
}

/// As [`candle_nn::rotary_emb::rope_i`].
pub fn rope_i(x: &Tensor, cos: &Tensor, sin: &Tensor) -> Result<Tensor> {
    turn(candle_nn::rotary_emb::rope_i, x, cos, sin)
}

/// As [`candle_nn::rotary_emb::rope_thd`].
pub fn rope_thd(x: &Tensor, cos: &Tensor, sin: &Tensor) -> Result<Tensor> {
    turn(candle_nn::rotary_emb::rope_thd, x, cos, sin)
}
