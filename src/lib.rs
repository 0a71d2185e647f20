#![doc = include_str!("../README.md")]

mod error;
mod export;
mod kernel;
#[cfg(feature = "llm")]
pub mod llm;
pub mod nn;
mod ops;
pub mod parallel;
mod quant;
mod train;

pub use export::candle_gguf::{GgufReport, GgufTensor};
pub use kernel::curve::definition::Curve;
pub use kernel::layer::matmul::product::Products;
pub use ops::fake_quant::fake_quantize;
pub use ops::round::{SmoothRound, round_normalized, round_sigmoid, round_ste};
pub use ops::round_table::round_table;
pub use ops::rounding::Rounding;
pub use quant::codes::Codes;
pub use quant::config::{Config, Method};
pub use quant::qat::handle::Qat;
pub use quant::quantizer::Quantizer;
pub use quant::scheme::{Calibration, Granularity, Precision, Scaling, Scheme};
pub use quant::summary::{LayerSummary, Summary};
pub use quant::weight::Weight;
pub use train::{
    Adam, Batches, BlockTuner, ParamGroup, Ramp, Schedule, Trainer, check_gradients,
    distillation_loss, seeded_var_builder,
};

/// Compiles and runs the guide's example with the other documentation tests.
#[cfg(doctest)]
#[doc = include_str!("../docs/guide.md")]
struct Guide;
