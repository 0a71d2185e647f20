//! Folders, GGUF files,  tokenizers and texts.

pub(crate) mod card;
pub(crate) mod chat;
pub(crate) mod file_kind;
pub(crate) mod folder;
pub(crate) mod forward;
pub(crate) mod generation;
pub(crate) mod gguf_file;

pub(crate) mod model_path;
pub(crate) mod predictor;
pub(crate) mod records;
pub(crate) mod shards;
pub(super) mod source;
pub(crate) mod stored_model;
pub(crate) mod text;
pub(crate) mod text_file;
pub(crate) mod tokenizer;
pub(crate) mod tokens;
pub(super) mod tower;
pub(crate) mod version;
