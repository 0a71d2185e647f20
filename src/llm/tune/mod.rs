//! Calibration windows, the block-by-block run, the last pass and their workspace.

pub(crate) mod block_pass;
pub(crate) mod format;
pub(crate) mod last_pass;
pub(crate) mod own_text;
mod sampler;
pub(crate) mod settings;
pub(crate) mod streams;
pub(crate) mod windows;
pub(crate) mod workspace;
