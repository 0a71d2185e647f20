//! Products of packed weights with inputs that are rounded to 8 bits.
//!
//! A row is cut into blocks of at most 32 values that share a weight's scale. Each block of the
//! input gets a scale of its own, so an outlier costs only its neighbours any precision. With
//! `weight = scale * step + least` and `input = unit * code`, a block adds
//!
//! ```text
//! unit * (scale * Σ step * code + least * Σ code)
//! ```
//!
//! That holds for every grid, and the sums are integers. All instruction sets give the same bits.

pub(crate) mod conv;
mod inputs;
mod layout;
pub(crate) mod packed;
pub(crate) mod product;
mod sums;

#[cfg(test)]
mod tests;
