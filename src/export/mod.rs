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
// A tokenizer's messages are only read.
#[cfg(any(feature = "onnx", feature = "llm"))]
#[cfg_attr(not(feature = "onnx"), allow(dead_code))]
pub(crate) mod protobuf;
mod view;
