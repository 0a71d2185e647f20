//! The stages of a run: calibration data, sensitivity and the choice of types, the blocks one by one, and
//! the last pass. Also its settings and its workspace.

pub(crate) mod block_pass;
mod block_start;
pub(crate) mod course;
mod expert_start;
pub(crate) mod first_pass;
pub(crate) mod forecast;
pub(crate) mod last_pass;
mod last_state;
mod openings;
mod output_metric;
pub(crate) mod own_text;
mod phrases;
pub(crate) mod quantized;
mod run_key;
mod sampler;
mod sensitivity;
pub(crate) mod settings;
mod sinks;
mod spill;
pub(crate) mod streams;
pub(crate) mod types;
pub(crate) mod vocabulary;
pub(crate) mod windows;
pub(crate) mod workspace;
