//! The output files.

pub(crate) mod folder;
pub(crate) mod gguf;

pub(crate) mod gguf_generation;
pub(crate) mod gguf_tokenizer;

pub(crate) mod hf_files;
pub(crate) mod output;
