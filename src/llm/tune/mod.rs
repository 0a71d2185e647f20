//! Calibration windows, the choice of types, the block-by-block run, the last pass and their workspace.

pub(crate) mod block_pass;
pub(crate) mod first_pass;
pub(crate) mod last_pass;
mod output_metric;
pub(crate) mod own_text;
pub(crate) mod quantized;
mod sampler;
pub(crate) mod settings;
mod shelf;
pub(crate) mod streams;
mod survey;
pub(crate) mod types;
pub(crate) mod vocabulary;
pub(crate) mod windows;
pub(crate) mod workspace;
