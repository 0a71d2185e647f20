//! The families of models. One file has a family's config keys, and its tensors with their names
//! and storage in both formats. Nothing outside this folder asks which family a model has.

pub(crate) mod description;
mod gemma3;
mod gemma4;
mod gguf_config;
mod gpt2;
mod hf_config;
mod layer;
mod limits;
mod llama;
mod llama_like;
mod mistral;
mod mistral3;
mod mixtral;
mod qwen2;
mod qwen3;
mod qwen3_5;
mod qwen3_moe;
pub(crate) mod registry;
