#![doc = include_str!("../README.md")]

pub mod compress;
mod error;
mod export;
mod ggml;
mod kernel;
#[cfg(feature = "llm")]
pub mod llm;
pub mod nn;
mod ops;
pub mod parallel;
mod quant;
mod train;

pub use compress::Compress;
pub use export::gguf::any_model::{GgufReport, GgufTensor};
#[cfg(feature = "onnx")]
pub use export::onnx::{
    export::OnnxOptions,
    report::{OnnxReport, OnnxWeight},
};
pub use kernel::curve::definition::Curve;
pub use kernel::layer::matmul::product::Products;
pub use ops::fake_quant::fake_quantize;
pub use ops::round::{SmoothRound, round_normalized, round_sigmoid, round_ste};
pub use ops::round_table::round_table;
pub use ops::rounding::Rounding;
pub use quant::activation::quantizer::Quantizer;
pub use quant::config::{Config, Method};
pub use quant::grid::codes::{Codes, FineRows};
pub use quant::grid::scheme::{Calibration, Granularity, Precision, Scaling, Scheme};
pub use quant::qat::handle::Qat;
pub use quant::qat::summary::{LayerSummary, Summary};
pub use quant::weight::slot::Weight;
pub use train::{
    Adam, Batches, BlockTuner, ParamGroup, Ramp, Schedule, Trainer, check_gradients,
    distillation_loss, seeded_var_builder,
};

/// Compiles and runs the guide's example with the other documentation tests.
#[cfg(doctest)]
#[doc = include_str!("../docs/guide.md")]
struct Guide;
