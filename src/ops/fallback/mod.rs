//! The ops in candle's own tensor ops, for devices and dtypes that the kernels do not run on.
//!
//! Each fallback is one node of the graph. It computes on detached tensors and keeps only its inputs,
//! so its backward pass works out again what it needs.

pub(super) mod conv;
#[cfg(feature = "llm")]
pub(super) mod delta_rule;
pub(super) mod fake_quant;
pub(super) mod linear;
pub(super) mod round;
mod series;
mod shortcut;
pub(super) mod table;
pub(super) mod transformer;
