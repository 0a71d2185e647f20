//! Slices in, slices out: the formulas, vector code and threads. All `unsafe` lives here.
#![allow(unsafe_code)]

pub(crate) mod curve;
pub(crate) mod layer;
pub(crate) mod quantize;
pub(crate) mod simd;
