//! candle ops with hand-written backward passes, and their tensor-op twins for other devices.

pub(crate) mod adam;
pub(crate) mod conv;
pub(crate) mod data;
pub(crate) mod fake_quant;
mod fused;
#[allow(dead_code)]
pub(crate) mod integer;
pub(crate) mod linear;
pub(crate) mod quantization;
mod record;
pub(crate) mod round;
pub(crate) mod rounding;
pub(crate) mod transformer;
mod twin;

#[cfg(test)]
mod tests;
