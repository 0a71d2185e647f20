//! Rounding and fake quantization of slices, and the search for scales.

pub(crate) mod fake_quant;
mod gradient_sums;
pub(crate) mod grid;
mod passes;
pub(crate) mod round;
pub(crate) mod search;

#[cfg(test)]
mod tests;
