//! Integer codes to files and back.

pub(crate) mod atomic;
pub(crate) mod bits;
#[cfg(feature = "llm")]
pub(crate) mod compressed;
pub(crate) mod container;
pub(crate) mod gguf;
pub(crate) mod manifest;
#[cfg(feature = "onnx")]
pub(crate) mod onnx;
pub(crate) mod packed;
mod view;
