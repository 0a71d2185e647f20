//! The rounding ops in candle's own tensor ops, for devices that the kernels do not run on.
//!
//! Values and derivatives are computed on detached tensors and then tied to the inputs, so the
//! graph stays short and no `0 * inf` arises in candle's backward pass.

use std::f64::consts::TAU;

use candle_core::{DType, Result, Tensor};

use super::quantization::{Grid, Quantization};
use crate::kernel::curve::definition::{Curve, Smooth};
use crate::kernel::curve::exact::CROSSOVER;
use crate::kernel::curve::fourier_series::Harmonic;
use crate::kernel::quantize::fake_quant::Rule;
use crate::kernel::simd::lanes::Real;

fn working_dtype(x: &Tensor) -> DType {
    if x.dtype() == DType::F64 {
        DType::F64
    } else {
        DType::F32
    }
}

/// `x`, with zeros for NaN and infinities.
fn finite_part(x: &Tensor) -> Result<Tensor> {
    x.detach()
        .abs()?
        .lt(f64::INFINITY)?
        .where_cond(x, &x.zeros_like()?)
}

/// Zeros that carry the gradient of `x`.
fn carrier(x: &Tensor) -> Result<Tensor> {
    let finite = finite_part(x)?;
    &finite - finite.detach()
}

/// candle's `round` sends ties away from zero.
fn nearest(x: &Tensor) -> Result<Tensor> {
    let x = x.detach();
    let away = x.round()?;
    let even = ((&x * 0.5)?.round()? * 2.0)?;
    (&x - &away)?.abs()?.eq(0.5)?.where_cond(&even, &away)
}

pub(super) fn round_ste(x: &Tensor) -> Result<Tensor> {
    nearest(x)? + carrier(x)?
}

pub(super) fn round_smooth(x: &Tensor, smooth: Smooth, k: Option<&Tensor>) -> Result<Tensor> {
    round(&x.to_dtype(working_dtype(x))?, Rule::Soft(smooth), k)?.to_dtype(x.dtype())
}

fn round(x: &Tensor, rule: Rule, k: Option<&Tensor>) -> Result<Tensor> {
    let n = nearest(x)?;
    let smooth = match rule {
        Rule::Hard => return n + (carrier(x)? * x.zeros_like()?)?,
        Rule::Straight => return n + carrier(x)?,
        Rule::Soft(smooth) | Rule::Surrogate(smooth) => smooth,
    };
    let r = finite_part(&(x.detach() - &n)?)?;
    let sign = ((r.ge(0.0)?.to_dtype(x.dtype())? * 2.0)? - 1.0)?;
    let [value, slope, by_k] = half_period(&r.abs()?, smooth)?;
    let mut y = (carrier(x)? * slope)?;
    if let Some(k) = k {
        let k = k.to_dtype(x.dtype())?.reshape(())?;
        y = (y + (by_k * &sign)?.broadcast_mul(&carrier(&k)?)?)?;
    }
    match rule {
        Rule::Soft(_) => y + (n + (value * sign)?)?,
        _ => y + n,
    }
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

pub(super) fn fake_quantize(spec: &Quantization, rule: Rule, x: &Tensor) -> Result<Tensor> {
    if x.elem_count() == 0 {
        return Ok(x.clone());
    }
    let (dtype, entries) = (working_dtype(x), spec.grid.scale.elem_count());
    let rows = x.to_dtype(dtype)?.reshape(((), entries, spec.run))?;
    let spread = |grid: &Grid| -> Result<(Tensor, Tensor)> {
        let grid = grid.map(|t| {
            t.to_dtype(dtype)?
                .reshape((entries, 1))?
                .broadcast_as(rows.shape())
        })?;
        Ok((
            grid.scale,
            grid.zero_point.map_or_else(|| rows.zeros_like(), Ok)?,
        ))
    };
    let (scale, zero) = spread(&spec.grid)?;
    let (inner_scale, inner_zero) = spread(spec.anchor.as_ref().unwrap_or(&spec.grid))?;
    let [low, high] = spec.levels.map(f64::from);
    let free = ((rows.detach() / inner_scale.detach())? + inner_zero.detach())?;
    let outside = (free.lt(low)? + free.gt(high)?)?;
    // Clipped elements are zeroed first: an infinite one would make the scale's gradient NaN.
    let inside = ((outside.where_cond(&rows.zeros_like()?, &rows)? / inner_scale)? + inner_zero)?;
    let u = outside.where_cond(&free.clamp(low, high)?, &inside)?;
    let code = (round(&u, rule, spec.k.as_ref())? + 0.0)?;
    ((code - zero)? * scale)?
        .reshape(x.shape())?
        .to_dtype(x.dtype())
}
