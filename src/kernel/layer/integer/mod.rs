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
//! That holds for every even grid, and the sums are integers. A table of levels is first put on
//! such a grid of 8 bits.
//!
//! Each instruction set has its inner loop in a file of its own, and gives the bits of the portable
//! one. Those are the same on x86 and ARM. WebAssembly has no fused multiply-add, so there the last
//! bits differ.

#[cfg(target_arch = "x86_64")]
mod avx2;
pub(crate) mod conv;
mod inputs;
mod layout;
mod levels;
#[cfg(target_arch = "aarch64")]
mod neon;
pub(crate) mod packed;
mod patches;
mod portable;
pub(crate) mod product;
#[cfg(target_feature = "simd128")]
mod simd128;
mod sums;
#[cfg(target_arch = "x86_64")]
mod vnni;

#[cfg(test)]
mod tests;
