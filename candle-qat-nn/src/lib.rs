//! candle-nn's API, with layers that [candle-qat](candle_qat) quantizes and ops that keep the
//! gradient. It takes candle-nn's place in a manifest, so that a model needs no edit:
//!
//! ```toml
//! candle-nn = { package = "candle-qat-nn", path = "../candle-qat/candle-qat-nn" }
//! ```
//!
//! ```
//! # use candle_qat_nn as candle_nn;
//! use candle_core::{Device, Module, Tensor};
//! use candle_qat::{Config, Qat, Scheme, seeded_var_builder};
//!
//! let vb = seeded_var_builder(0, &Device::Cpu);
//! let (fc, qat) = Qat::prepare(Config::new(Scheme::int(4)), vb, |_, vb| candle_nn::linear(8, 2, vb.pp("fc")))?;
//! assert_eq!(qat.codes("fc.weight")?.shape(), [2, 8]);
//! assert_eq!(fc.forward(&Tensor::randn(0f32, 1., (3, 8), &Device::Cpu)?)?.dims(), [3, 2]);
//! # Ok::<(), candle_core::Error>(())
//! ```
//!
//! A layer that is made outside `Qat::prepare`, `Qat::load` and `Qat::load_integer` is candle-nn's
//! own. All that is not replaced here is re-exported.

pub mod attention;
pub mod batch_norm;
pub mod conv;
pub mod embedding;
pub mod func;
mod gradient;
pub mod group_norm;
pub mod kv_cache;
mod layer;
pub mod layer_norm;
pub mod linear;
pub mod ops;
mod pooling;
pub mod rotary_emb;

pub use candle_nn::*;

pub use self::batch_norm::{BatchNorm, batch_norm};
pub use self::conv::{
    Conv1d, Conv2d, ConvTranspose1d, ConvTranspose2d, conv_transpose1d, conv_transpose1d_no_bias,
    conv_transpose2d, conv_transpose2d_no_bias, conv1d, conv1d_no_bias, conv2d, conv2d_no_bias,
};
pub use self::embedding::{Embedding, embedding};
pub use self::func::{Func, FuncT, func, func_t};
pub use self::group_norm::{GroupNorm, group_norm};
pub use self::layer_norm::{LayerNorm, RmsNorm, layer_norm, layer_norm_no_bias, rms_norm};
pub use self::linear::{Linear, linear, linear_b, linear_no_bias};
