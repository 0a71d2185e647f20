//! The crate as its users see it. One binary, so that candle is linked once.

mod bad_files;
mod checkpoint;
mod export;
mod faults;
mod grids;
mod layers;
#[cfg(feature = "llm")]
mod llm;
mod memory;
mod ops;
mod releases;
mod support;
mod training;
