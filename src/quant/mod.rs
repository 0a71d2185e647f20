//! Grids, the weights and activations that are rounded to them, and the handle on a whole model.

pub(crate) mod activation;
pub(crate) mod config;
pub(crate) mod control;
pub(crate) mod grid;
pub(crate) mod hold;
pub(crate) mod pattern;
pub(crate) mod qat;
pub(crate) mod weight;
