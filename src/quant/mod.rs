//! What a grid is, how its scales are found, and the quantizers that apply it.

mod codes;
mod config;
mod control;
mod fit;
mod observer;
mod qat;
mod quantizer;
mod scales;
mod scheme;
mod store;
mod summary;
mod weight;

pub(crate) use codes::Codes;
pub use config::{Config, Method};
pub use qat::Qat;
pub(crate) use qat::Start;
pub use quantizer::Quantizer;
pub(crate) use scales::Role;
pub(crate) use scheme::Zero;
pub use scheme::{Calibration, Granularity, Precision, Scaling, Scheme};
pub use summary::{LayerSummary, Summary};
pub use weight::Weight;
