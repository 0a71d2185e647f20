//! What a grid is, and how its scales are found.

pub(crate) mod codes;
pub(super) mod fit;
pub(super) mod importance;
pub(crate) mod recover;
mod resolve;
pub(crate) mod scales;
pub(crate) mod scheme;
pub(crate) mod super_block;
mod table;
