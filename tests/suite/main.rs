//! The crate as its users see it. One binary, so that candle is linked once.

mod bad_files;
mod checkpoint;
mod compress;
mod export;
mod faults;
mod fine_rows;
mod fine_tuning;
mod gguf_export;
mod grids;
mod integer;
mod layers;
mod layout;
#[cfg(feature = "llm")]
mod llm;
mod memory;
#[cfg(feature = "onnx")]
mod onnx;
mod ops;
mod orders;
mod products;
mod released_api;
mod releases;
mod states;
mod support;
mod tables;
mod team;
mod threads;
mod training;
mod weights;
