//! GGML's block types, which GGUF files and candle's quantized tensors hold.

pub(crate) mod block;
mod codebooks;
#[cfg(feature = "llm")]
pub(crate) mod decode;
pub(crate) mod exact;
mod read_only;
// Only the language models read blocks and train on a type's own grid.
#[cfg_attr(not(feature = "llm"), allow(dead_code))]
pub(crate) mod types;
#[cfg_attr(not(feature = "llm"), allow(dead_code))]
pub(crate) mod vectors;
