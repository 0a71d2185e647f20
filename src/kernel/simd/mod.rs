//! Lanes, instruction sets, tiles and threads. It knows no formula.

pub(crate) mod elementwise;
pub(crate) mod isa;
pub(crate) mod lanes;
pub(super) mod prefetch;
pub(super) mod run_boundaries;
pub(crate) mod threads;
pub(super) mod tiles;
