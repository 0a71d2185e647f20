//! Rounding and fake quantization of slices, and the search for scales.

pub(crate) mod fake_quant;
mod gradient_sums;
pub(crate) mod grid;
pub(crate) mod nearest;
mod passes;
pub(crate) mod round;
pub(crate) mod search;
pub(crate) mod statistics;
pub(crate) mod steps;
pub(crate) mod table;
pub(crate) mod table_quant;

#[cfg(test)]
mod tests;
