//! GGUF files.
//!
//! candle's reader loses the metadata's order and panics on an alignment of 0, and its writer needs
//! every tensor in memory. These keep metadata as bytes, to carry it over exactly, and stream tensors.

pub(crate) mod blocks;
mod read;
mod value;
mod write;

pub(crate) use read::Gguf;
pub(crate) use value::Value;
pub(crate) use write::{Outgoing, write};

const MAGIC: &[u8] = b"GGUF";
const DEFAULT_ALIGNMENT: u64 = 32;
const ALIGNMENT_KEY: &str = "general.alignment";
