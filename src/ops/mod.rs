//! candle ops with hand-written backward passes, and their tensor-op fallbacks for other devices.

pub(crate) mod adam;
pub(crate) mod attach;
pub(crate) mod conv;
pub(crate) mod data;
#[cfg(feature = "llm")]
pub(crate) mod delta_rule;
pub(crate) mod device;
pub(crate) mod fake_quant;
mod fallback;
mod fused;
pub(crate) mod hook;
pub(crate) mod integer;
pub(crate) mod linear;
pub(crate) mod moments;
pub(crate) mod normalize;
mod output;
#[cfg(feature = "llm")]
pub(crate) mod prediction;
pub(crate) mod products;
pub(crate) mod quantization;
pub(crate) mod record;
pub(crate) mod round;
pub(crate) mod round_table;
pub(crate) mod rounding;
pub(crate) mod statistics;
pub(crate) mod transformer;
pub(crate) mod transposed_conv;

#[cfg(test)]
mod tests;
