//! The curves as series, to the precision of `f32` or `f64`, on untracked tensors.

use std::f64::consts::TAU;

use candle_core::{DType, Result, Tensor};

use crate::kernel::curve::definition::{Curve, Smooth};
use crate::kernel::curve::exact::CROSSOVER;
use crate::kernel::curve::fourier_series::Harmonic;
use crate::kernel::simd::lanes::Real;

/// To the nearest integer, ties to even. candle's `round` sends them away from zero.
pub(super) fn nearest(x: &Tensor) -> Result<Tensor> {
    let away = x.round()?;
    let even = ((x * 0.5)?.round()? * 2.0)?;
    (x - &away)?.abs()?.eq(0.5)?.where_cond(&even, &away)
}

/// The curve, and its derivatives by `x` and by k. An infinity counts as an integer.
pub(super) fn curve(x: &Tensor, smooth: Smooth) -> Result<[Tensor; 3]> {
    let n = nearest(x)?;
    let r = (x - &n)?;
    let r = r.eq(&r)?.where_cond(&r, &r.zeros_like()?)?;
    let sign = r.ge(0.0)?.to_dtype(x.dtype())?.affine(2.0, -1.0)?;
    let [value, slope, by_k] = half_period(&r.abs()?, smooth)?;
    Ok([(n + (value * &sign)?)?, slope, (by_k * sign)?])
}

/// The curve on `[0, 1/2]`, and its derivatives by `a` and by k.
fn half_period(a: &Tensor, smooth: Smooth) -> Result<[Tensor; 3]> {
    let (sharpest, negligible) = match a.dtype() {
        DType::F64 => (f64::SHARPEST, f64::NEGLIGIBLE),
        _ => (f32::SHARPEST, f32::NEGLIGIBLE),
    };
    let (k, digits) = (smooth.k.min(sharpest), -negligible.ln());
    let count = match smooth.neighbours {
        Some(count) => count as i32,
        None if k < CROSSOVER => return fourier(a, smooth, (digits / CROSSOVER).ceil() as usize),
        None => 2 * (digits / k).ceil() as i32 + 3,
    };
    let integers = (-(count - 1) / 2..=count / 2).map(f64::from);
    match smooth.curve {
        Curve::Sigmoid => sigmoid(a, k, integers),
        Curve::Normalized => normalized(a, k, integers),
    }
}

fn zeros<const N: usize>(like: &Tensor) -> Result<[Tensor; N]> {
    let zero = like.zeros_like()?;
    Ok(std::array::from_fn(|_| zero.clone()))
}

fn sigmoid(a: &Tensor, k: f64, integers: impl Iterator<Item = f64>) -> Result<[Tensor; 3]> {
    let [mut value, mut slope, mut by_k] = zeros(a)?;
    for j in integers.filter(|&j| j != 0.0) {
        // A window is symmetric about j, so both its edges can be taken on their falling side.
        for (edge, weight) in [(j - 0.5 * j.signum(), j), (j + 0.5 * j.signum(), -j)] {
            let distance = (a - edge)?.abs()?;
            let z = (&distance * -k)?.exp()?;
            let step = (&z / (&z + 1.0)?)?;
            let density = ((&step / (z + 1.0)?)? * weight)?;
            value = (value + (step * weight)?)?;
            slope = (slope + (&density * (k * j.signum()))?)?;
            by_k = (by_k - (density * distance)?)?;
        }
    }
    Ok([value, slope, by_k])
}

fn normalized(a: &Tensor, k: f64, integers: impl Iterator<Item = f64>) -> Result<[Tensor; 3]> {
    let mut terms = Vec::new();
    let [mut total, mut moment, mut slope, mut by_k] = zeros(a)?;
    for j in integers {
        let excess = if j > 0.0 {
            a.affine(-2.0, j)?
        } else {
            a.affine(0.0, -j)?
        };
        let z = ((a - j)?.abs()? * -k)?.exp()?;
        let weight = ((excess * -k)?.exp()? / (z + 1.0)?.sqr()?)?;
        total = (total + &weight)?;
        moment = (moment + (&weight * j)?)?;
        terms.push((j, weight));
    }
    let value = (moment / &total)?;
    for (j, weight) in terms {
        let offset = (a - j)?;
        let lean = (&offset * (k / 2.0))?.clamp(-20.0, 20.0)?.tanh()?;
        let pull = ((((&value - j)? * weight)? / &total)? * lean)?;
        slope = (slope + (&pull * k)?)?;
        by_k = (by_k + (pull * offset)?)?;
    }
    Ok([value, slope, by_k])
}

fn fourier(a: &Tensor, smooth: Smooth, harmonics: usize) -> Result<[Tensor; 3]> {
    let mut sums: [Tensor; 6] = zeros(a)?;
    for j in 1..=harmonics {
        let (h, w) = (Harmonic::new(smooth.curve, smooth.k, j), TAU * j as f64);
        let (sin, cos) = ((a * w)?.sin()?, (a * w)?.cos()?);
        let terms = [
            &sin * h.sine,
            &cos * (w * h.sine),
            &sin * h.sine_by_k,
            &cos * h.cosine,
            &sin * (-w * h.cosine),
            &cos * h.cosine_by_k,
        ];
        for (sum, term) in sums.iter_mut().zip(terms) {
            *sum = (&*sum + term?)?;
        }
    }
    let [top, top_a, top_k, bottom, bottom_a, bottom_k] = sums;
    let bottom = (bottom + 1.0)?;
    let ripple = (top / &bottom)?;
    let quotient_rule = |top: Tensor, below: Tensor| (top - (&ripple * below)?)? / &bottom;
    Ok([
        (a + &ripple)?,
        (quotient_rule(top_a, bottom_a)? + 1.0)?,
        quotient_rule(top_k, bottom_k)?,
    ])
}
