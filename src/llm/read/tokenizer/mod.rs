//! Tokenizers, from a folder or from GGUF metadata.

pub(crate) mod definition;
pub(crate) mod encoder;
pub(crate) mod from_folder;
pub(crate) mod from_gguf;
mod older_files;
mod sentencepiece;
pub(crate) mod special;
pub(crate) mod splitting;
