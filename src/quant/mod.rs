//! What a grid is, how its scales are found, and the quantizers that apply it.

pub(crate) mod codes;
pub(crate) mod config;
pub(crate) mod control;
pub(crate) mod fit;
pub(crate) mod observer;
pub(crate) mod qat;
pub(crate) mod quantizer;
pub(crate) mod scales;
pub(crate) mod scheme;
pub(crate) mod store;
pub(crate) mod summary;
pub(crate) mod weight;

pub use config::{Config, Method};
pub use qat::Qat;
pub use quantizer::Quantizer;
pub use scheme::{Calibration, Granularity, Precision, Scaling, Scheme};
pub use summary::{LayerSummary, Summary};
pub use weight::Weight;
