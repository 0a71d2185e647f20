//! What a grid is, how its scales are found, and the quantizers that apply it.

mod adapter;
pub(crate) mod codes;
pub(crate) mod config;
pub(crate) mod control;
mod fit;
mod history;
mod importance;
pub(crate) mod latent;
pub(crate) mod master;
pub(crate) mod nest;
mod observer;
pub(crate) mod pattern;
pub(crate) mod qat;
pub(crate) mod quantizer;
mod recover;
pub(crate) mod scales;
pub(crate) mod scheme;
pub(crate) mod store;
pub(crate) mod summary;
mod table;
pub(crate) mod weight;
