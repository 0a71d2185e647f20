//! The packed model: integer codes, scales and the remaining float tensors. See docs/formats.md.

pub(crate) mod file;
mod load;
mod write;
