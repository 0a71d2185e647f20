//! The sigmoid rounding on an uneven table of levels.

use candle_core::{Result, Tensor, bail};

use super::data::{Lane, in_lanes, like, require_float, store, with_slices};
use super::device::is_host;
use super::fallback::table::round_table_fallback;
use super::record::record;
use super::rounding::smooth;
use crate::kernel::curve::definition::Curve;
use crate::kernel::curve::uneven::{MOST_LEVELS, Uneven};
use crate::kernel::quantize::round::{on_table, on_table_backward};
use crate::kernel::simd::isa::Isa;

/// Smooth rounding to a table of levels `L`: `L₀ + Σ (Lₙ₊₁ - Lₙ) σ(k (u - n - 1/2))`.
///
/// `u` is counted in indices, so the result tends to `L[round(u)]` as `k` grows, and to the first or
/// last level beyond the table. There must be 2 to 256 levels, which rise. NaN gives NaN.
///
/// ```
/// use candle_core::{Device, Var, test_utils::to_vec1_round};
///
/// let u = Var::new(&[0.1f32, 1.5, 7.0], &Device::Cpu)?;
/// let y = candle_qat::round_table(&u, &[-1.0, 0.0, 4.0], 40.0)?;
/// assert_eq!(to_vec1_round(&y, 3)?, [-1.0, 2.0, 4.0]);
///
/// let grads = y.backward()?;
/// assert_eq!(to_vec1_round(grads.get(&u).expect("u is a variable"), 3)?, [0.0, 40.0, 0.0]);
/// # Ok::<(), candle_core::Error>(())
/// ```
pub fn round_table(u: &Tensor, levels: &[f64], k: f64) -> Result<Tensor> {
    require_float("round_table", "u", u)?;
    let k = smooth(Curve::Sigmoid, k)?.k;
    if !(2..=MOST_LEVELS).contains(&levels.len()) {
        bail!(
            "round_table: the table has {} levels; give 2 to {MOST_LEVELS}",
            levels.len()
        )
    }
    let fits = |level: &f64| level.abs() < f64::from(f32::MAX) / 2.0;
    if !levels.iter().all(fits) || !levels.is_sorted_by(|low, high| low < high) {
        bail!("round_table: the levels are {levels:?}; they must be finite in f32, and rise")
    }
    match is_host(u.device()) {
        true => in_lanes!(u.dtype(), fused(u, levels, k)),
        false => round_table_fallback(u, levels, k),
    }
}

fn fused<T: Lane>(u: &Tensor, levels: &[f64], k: f64) -> Result<Tensor> {
    let curve = Box::new(Uneven::<T>::new(levels, k));
    let y = with_slices([u], |[u]| on_table(Isa::best(), &curve, u))?;
    let output = (store(y, u.dtype()), u.shape().clone());
    record("round-table", [u], output, move |[u], grad| {
        let by_u = with_slices([u, grad], |inputs| {
            on_table_backward(Isa::best(), &curve, inputs)
        })?;
        Ok([Some(like(by_u, u))])
    })
}
