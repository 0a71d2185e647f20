//! Quantized layers, and differentiable versions of the candle ops that drop the gradient.
//!
//! The layers are made by [`Qat`](crate::Qat), with the arguments of their `candle_nn` namesakes.

mod affine;
mod batch_norm;
mod conv;
#[doc(hidden)]
pub mod drop_in;
mod embedding;
pub(crate) mod linear;
pub(crate) mod norm;
mod running_norm;

pub use batch_norm::{Foldable, WithBatchNorm};
pub use conv::{Conv1d, Conv2d};
pub use embedding::Embedding;
pub use linear::Linear;
pub use norm::{LayerNorm, RmsNorm, layer_norm, rms_norm};

pub use crate::ops::conv::max_pool2d;
pub use crate::ops::transformer::rope;

/// Softmax over the last dimension with a gradient, in place of `candle_nn::ops::softmax_last_dim`.
pub fn softmax_last_dim(x: &candle_core::Tensor) -> candle_core::Result<candle_core::Tensor> {
    candle_nn::ops::softmax(x, candle_core::D::Minus1)
}
