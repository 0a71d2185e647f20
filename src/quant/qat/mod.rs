//! The one handle on all of a model's quantizers and parameters.

pub(crate) mod adopt;
pub(crate) mod build;
mod calibrate;
pub(crate) mod computed;
mod finish;
pub(crate) mod handle;
mod join;
pub(crate) mod store;
pub(crate) mod summary;
pub(crate) mod tensors;
