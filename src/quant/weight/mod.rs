//! One weight and its state.

mod adapter;
pub(super) mod history;
pub(crate) mod latent;
pub(crate) mod master;
pub(crate) mod slot;
