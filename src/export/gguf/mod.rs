//! GGUF files.
//!
//! candle's reader loses the metadata's order and panics on an alignment of 0, and its writer needs
//! every tensor in memory. These keep metadata as bytes, to carry it over exactly, and stream tensors.

pub(crate) mod decode;
pub(crate) mod encode;
mod layout;
pub(crate) mod read;
pub(crate) mod tensor_type;
pub(crate) mod value;
pub(crate) mod write;
