//! Slices in, slices out: the formulas, vector code and threads. All `unsafe` lives here.
#![allow(unsafe_code)]

pub(crate) mod adam;
#[cfg(feature = "llm")]
pub(crate) mod attention;
pub(crate) mod conv;
pub(crate) mod curve;
mod direct;
pub(crate) mod fake_quant;
mod fitted;
mod formula;
pub(crate) mod fourier;
pub(crate) mod grid;
mod isa;
mod logistic;
pub(crate) mod matmul;
mod part;
pub(crate) mod pointwise;
mod real;
pub(crate) mod round;
mod runs;
pub(crate) mod search;
mod sink;
#[cfg(feature = "llm")]
pub(crate) mod swiglu;
pub(crate) mod threads;
mod window;

pub(crate) use isa::Isa;
pub(crate) use real::Real;

#[cfg(test)]
mod lengths;
#[cfg(test)]
mod tests;
