//! One weight and its state.

mod adapter;
mod coverage;
mod fine;
pub(crate) mod latent;
mod lifecycle;
pub(crate) mod master;
#[cfg(feature = "onnx")]
pub(crate) mod origin;
mod sketch;
pub(crate) mod slot;
mod sources;
mod state;
