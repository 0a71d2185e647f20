//! One weight and its state.

mod adapter;
mod coverage;
pub(crate) mod latent;
mod lifecycle;
pub(crate) mod master;
mod sketch;
pub(crate) mod slot;
mod sources;
mod state;
