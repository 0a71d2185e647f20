//! The rounding functions.

use candle_core::{Result, Tensor, bail};

use super::data::{Lane, in_lanes, like, require_float, store, with_slices};
use super::device::is_host;
use super::fallback::round::{round_smooth_fallback, round_ste_fallback};
use super::record::{if_tracked, record};
use super::rounding::{scalar, smooth};
use crate::kernel::curve::definition::{Curve, Smooth};
use crate::kernel::quantize::round;
use crate::kernel::simd::isa::Isa;

const MAX_NEIGHBOURS: usize = 1024;

/// Smooth rounding by sigmoid differences:
/// `Σ n [σ(k (x - n + 1/2)) - σ(k (x - n - 1/2))]` over all integers `n`.
///
/// It tends to `x` as `k` falls to 0, and to `round(x)` as `k` grows. `k` must be positive and `x`
/// a float tensor. NaN gives NaN, and an infinity itself.
///
/// ```
/// use candle_core::{Device, Var};
///
/// let x = Var::new(&[0.25f32, 100.5], &Device::Cpu)?;
/// let y = candle_qat::round_sigmoid(&x, 10.0)?;
/// assert_eq!(candle_core::test_utils::to_vec1_round(&y, 3)?, [0.075, 100.5]);
///
/// let grads = y.backward()?;
/// let slope = grads.get(&x).expect("x is a variable");
/// assert_eq!(candle_core::test_utils::to_vec1_round(slope, 2)?, [0.71, 2.5]);
/// # Ok::<(), candle_core::Error>(())
/// ```
pub fn round_sigmoid(x: &Tensor, k: f64) -> Result<Tensor> {
    SmoothRound::new(Curve::Sigmoid, k).apply(x)
}

/// Smooth rounding by normalized sigmoid derivatives:
/// `Σ n σ'(k (x - n)) / Σ σ'(k (x - n))` over all integers `n`.
///
/// It has the limits and conditions of [`round_sigmoid`], and is about twice as sharp at equal `k`.
pub fn round_normalized(x: &Tensor, k: f64) -> Result<Tensor> {
    SmoothRound::new(Curve::Normalized, k).apply(x)
}

/// The straight-through estimator: the nearest integer, ties to even, with gradient 1.
pub fn round_ste(x: &Tensor) -> Result<Tensor> {
    fn fused<T: Lane>(x: &Tensor) -> Result<Tensor> {
        let y = with_slices([x], |[x]| round::hard::<T>(Isa::best(), x))?;
        let output = (store(y, x.dtype()), x.shape().clone());
        record("round-ste", [x], output, |_, grad| Ok([Some(grad.clone())]))
    }
    require_float("round_ste", "x", x)?;
    match is_host(x.device()) {
        true => in_lanes!(x.dtype(), fused(x)),
        false => round_ste_fallback(x),
    }
}

/// A smooth rounding with the options that [`round_sigmoid`] and [`round_normalized`] leave out:
/// a `k` that receives its gradient, and the paper's restriction to the nearest integers.
///
/// ```
/// use candle_core::{Device, Tensor, Var};
/// use candle_qat::{Curve, SmoothRound};
///
/// let x = Tensor::new(&[0.3f32, 1.9], &Device::Cpu)?;
/// let k = Var::new(10f32, &Device::Cpu)?;
/// let y = SmoothRound::learned(Curve::Sigmoid, &k).neighbours(5).apply(&x)?;
/// assert!(y.sum_all()?.backward()?.get(&k).is_some());
/// # Ok::<(), candle_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct SmoothRound {
    curve: Curve,
    k: Sharpness,
    neighbours: Option<usize>,
}

#[derive(Clone, Debug)]
enum Sharpness {
    Fixed(f64),
    Learned(Tensor),
}

impl SmoothRound {
    /// A curve at a fixed sharpness.
    pub fn new(curve: Curve, k: f64) -> Self {
        Self {
            curve,
            k: Sharpness::Fixed(k),
            neighbours: None,
        }
    }

    /// A curve whose sharpness is read from a one-element tensor at each call.
    pub fn learned(curve: Curve, k: &Tensor) -> Self {
        Self {
            curve,
            k: Sharpness::Learned(k.clone()),
            neighbours: None,
        }
    }

    /// Sums over the `count` nearest integers only, 1 to 1024 of them.
    ///
    /// This is for comparison with the paper: it is slower than the full sum, and jumps slightly
    /// where the window moves.
    pub fn neighbours(mut self, count: usize) -> Self {
        self.neighbours = Some(count);
        self
    }

    /// Rounds a float tensor.
    pub fn apply(&self, x: &Tensor) -> Result<Tensor> {
        require_float("smooth rounding", "x", x)?;
        let (smooth, k) = self.resolve()?;
        let k = k.map(|k| k.to_device(x.device())).transpose()?;
        match is_host(x.device()) {
            true => in_lanes!(x.dtype(), fused(x, smooth, k.as_ref())),
            false => round_smooth_fallback(x, smooth, k.as_ref()),
        }
    }

    fn resolve(&self) -> Result<(Smooth, Option<&Tensor>)> {
        if let Some(count) = self
            .neighbours
            .filter(|m| !(1..=MAX_NEIGHBOURS).contains(m))
        {
            bail!("smooth rounding: {count} neighbours; choose 1 to {MAX_NEIGHBOURS}")
        }
        let (k, tensor) = match &self.k {
            Sharpness::Fixed(k) => (*k, None),
            Sharpness::Learned(k) => (scalar(k)?, Some(k)),
        };
        Ok((
            Smooth {
                neighbours: self.neighbours,
                ..smooth(self.curve, k)?
            },
            tensor,
        ))
    }
}

fn fused<T: Lane>(x: &Tensor, smooth: Smooth, k: Option<&Tensor>) -> Result<Tensor> {
    let y = with_slices([x], |[x]| round::forward::<T>(Isa::best(), smooth, x))?;
    let output = (store(y, x.dtype()), x.shape().clone());
    let gradients = move |x: &Tensor, grad: &Tensor, wants_k: bool| {
        with_slices([x, grad], |inputs| {
            round::backward::<T>(Isa::best(), smooth, inputs, wants_k)
        })
    };
    let Some(k) = k else {
        return record("smooth-round", [x], output, move |[x], grad| {
            Ok([Some(like(gradients(x, grad, false)?.0, x))])
        });
    };
    record("smooth-round", [x, k], output, move |[x, k], grad| {
        let (by_x, by_k) = gradients(x, grad, k.track_op())?;
        Ok([
            if_tracked(x, || Ok(like(by_x, x)))?,
            if_tracked(k, || Ok(like(vec![by_k], k)))?,
        ])
    })
}
