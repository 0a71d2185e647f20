//! Post-training quantization of any pretrained model, in one call.
//!
//! [`Compress`] needs the model's constructor, some unlabelled samples and a forward pass. It
//! measures how much the outputs depend on each weight, gives each layer a grid, tunes the layers
//! through the smooth rounding, and reports the error on samples that it held out.
//!
//! ```
//! use candle_core::{Device, Module, Result, Tensor};
//! use candle_nn::VarBuilder;
//! use candle_qat::{Compress, Qat, nn::Linear};
//!
//! fn layers(qat: &Qat, vb: VarBuilder) -> Result<[Linear; 2]> {
//!     Ok([qat.linear(128, 256, vb.pp("body"))?, qat.linear(256, 10, vb.pp("head"))?])
//! }
//!
//! let vb = candle_qat::seeded_var_builder(0, &Device::Cpu); // or your float checkpoint
//! let samples = Tensor::randn(0f32, 1., (512, 128), &Device::Cpu)?.chunk(16, 0)?;
//! let (model, qat, report) = Compress::size(20_000).steps(20).run(vb, layers, &samples, |[body, head], x| {
//!     head.forward(&body.forward(x)?.relu()?)
//! })?;
//! println!("{report}");
//! assert!(report.bytes <= 20_000 && report.error < report.untuned_error);
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("small.safetensors");
//! qat.export(&path)?;
//! assert_eq!(path.metadata()?.len(), report.bytes);
//! # Ok::<(), candle_core::Error>(())
//! ```

mod blocks;
pub(crate) mod budget;
mod clock;
pub(crate) mod curvature;
pub(crate) mod feedback;
mod fine_rows;
mod grids;
mod in_memory;
mod levels;
mod loss;
pub(crate) mod matrix;
mod measure;
#[cfg(feature = "llm")]
pub(crate) mod moments;
mod probes;
mod progress;
mod report;
mod run;
pub(crate) mod schedule;
pub(crate) mod sensitivity;
mod settings;
mod stakes;
pub(crate) mod sums;
mod target;
mod teacher;
pub(crate) mod whole_model;

pub use loss::Loss;
pub use progress::{Progress, Stage};
pub use report::{LayerReport, Report};
pub use settings::Compress;
pub use target::Target;
