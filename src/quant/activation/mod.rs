//! The quantizer of an activation, and what calibration gathers for it.

mod observer;
pub(crate) mod quantizer;
