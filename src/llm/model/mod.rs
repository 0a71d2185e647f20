//! The description of a model, and the differentiable parts that are built from it. Nothing here
//! opens a file, or knows a family.

pub(crate) mod architecture;
mod attention;
pub(crate) mod block;
mod delta_net;
pub(crate) mod embedding;
pub(super) mod experts;
mod feed_forward;
pub(crate) mod head;
pub(crate) mod input_rounding;
pub(crate) mod kv_cache;
pub(crate) mod layers;
pub(crate) mod norm;
pub(crate) mod projection;
pub(crate) mod rope;
pub(super) mod states;
pub(crate) mod storage;
pub(crate) mod tensors;
