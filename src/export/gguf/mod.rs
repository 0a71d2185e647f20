//! GGUF files.
//!
//! candle's reader loses the metadata's order and panics on an alignment of 0, and its writer needs
//! every tensor in memory. These keep metadata as bytes, to carry it over exactly, and stream tensors.

pub(crate) mod any_model;
#[cfg(feature = "llm")]
pub(crate) mod encode;
mod layout;
#[cfg(feature = "llm")]
pub(crate) mod read;
// Only the language models have metadata of every kind.
#[cfg_attr(not(feature = "llm"), allow(dead_code))]
pub(crate) mod value;
pub(crate) mod write;
