//! Some values of a tensor, by which its copy in another file is recognized after it has trained.

use candle_core::{DType, Result, Tensor};

use crate::ops::data::to_vec;

/// The values that are taken of a larger matrix.
const SAMPLE: usize = 1024;
/// The golden ratio's fraction, in units of 2⁻⁶⁴. Its multiples spread evenly over rows and columns.
const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;

/// Whether at most one dimension is above 1.
pub(crate) fn is_vector(dims: &[usize]) -> bool {
    dims.iter().filter(|&&dim| dim > 1).count() <= 1
}

/// The row-major places that stand for a tensor. A vector is taken whole.
pub(crate) fn places(dims: &[usize]) -> Vec<usize> {
    let len: usize = dims.iter().product();
    if len <= SAMPLE || is_vector(dims) {
        return (0..len).collect();
    }
    let place = |index: u64| (u128::from(index.wrapping_mul(GOLDEN)) * len as u128) >> 64;
    (0..SAMPLE as u64).map(|at| place(at) as usize).collect()
}

/// A tensor's values at its [`places`].
pub(crate) fn sample(tensor: &Tensor) -> Result<Vec<f32>> {
    if tensor.elem_count() == 0 {
        return Ok(Vec::new());
    }
    let (places, mut values) = (places(tensor.dims()), tensor.flatten_all()?);
    if places.len() < values.elem_count() {
        let places = Tensor::from_iter(places.iter().map(|&place| place as i64), tensor.device())?;
        values = values.contiguous()?.index_select(&places, 0)?;
    }
    to_vec(&values.to_dtype(DType::F32)?)
}
