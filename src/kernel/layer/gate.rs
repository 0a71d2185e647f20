//! The activation of a transformer block's feed-forward network, plain or gated.

use std::f32::consts::LOG2_E;

use crate::kernel::simd::elementwise::map;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::{Real, quick_polynomial, quick_pow2};

/// `exp(x)`, held between about 1e-17 and 1e17. NaN is not kept.
#[inline(always)]
pub(super) fn exp(x: f32) -> f32 {
    quick_pow2((x * LOG2_E).at_least(-57.0).at_most(57.0))
}

#[inline(always)]
fn logistic(x: f32) -> f32 {
    1.0 / (1.0 + exp(-x))
}

/// GELU in its tanh form is `x * logistic(GELU[0] * x + GELU[1] * x³)`: `√(8/π)`, and 0.044715 of that.
pub(crate) const GELU: [f32; 2] = [1.595_769, 0.071_354_814];

/// The function on the gate, or on a plain network's hidden values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activation {
    Silu,
    /// In its tanh form.
    Gelu,
    /// `x Φ(x)`, with the normal distribution function.
    GeluErf,
}

#[inline(always)]
fn gelu_logistic(x: f32) -> f32 {
    logistic(x * (x * x).quick_fma(GELU[1], GELU[0]))
}

/// The normal distribution function and its density. The first is formula 26.2.17 of Abramowitz and
/// Stegun, which is within 7.5e-8.
#[inline(always)]
fn normal(x: f32) -> [f32; 2] {
    const TAIL: [f32; 5] = [
        0.319_381_53,
        -0.356_563_78,
        1.781_477_9,
        -1.821_256,
        1.330_274_4,
    ];
    let density = if x.abs() < 8.0 {
        0.398_942_3 * exp(-0.5 * x * x)
    } else {
        0.0
    };
    let t = x.abs().quick_fma(0.231_641_9, 1.0).recip();
    let tail = density * t * quick_polynomial(&TAIL, t);
    [if x < 0.0 { tail } else { 1.0 - tail }, density]
}

/// The gradient by the input of SiLU.
#[inline(always)]
fn silu_gradient(x: f32, grad: f32) -> f32 {
    let s = logistic(x);
    grad * s * x.fma(1.0 - s, 1.0)
}

/// The gradient by the input of GELU.
#[inline(always)]
fn gelu_gradient(x: f32, grad: f32) -> f32 {
    let (s, pace) = (gelu_logistic(x), (x * x).fma(3.0 * GELU[1], GELU[0]));
    grad * s * (x * pace).fma(1.0 - s, 1.0)
}

/// `activation(x)`, times the values of `up` if there is one more input.
pub(crate) fn forward<const N: usize>(activation: Activation, inputs: [&[f32]; N]) -> Vec<f32> {
    let scaled = |x: f32, all: [f32; N]| all[1..].iter().fold(x, |x, up| x * up);
    match activation {
        Activation::Silu => map(
            Isa::best(),
            inputs,
            #[inline(always)]
            |all| scaled(all[0] * logistic(all[0]), all),
        ),
        Activation::Gelu => map(
            Isa::best(),
            inputs,
            #[inline(always)]
            |all| scaled(all[0] * gelu_logistic(all[0]), all),
        ),
        Activation::GeluErf => map(
            Isa::best(),
            inputs,
            #[inline(always)]
            |all| scaled(all[0] * normal(all[0])[0], all),
        ),
    }
}

/// The gradient of `x`, from `x`, the gradient of the output, and `up` if there is one.
pub(crate) fn backward<const N: usize>(activation: Activation, inputs: [&[f32]; N]) -> Vec<f32> {
    let grad = |all: [f32; N]| all[2..].iter().fold(all[1], |grad, up| grad * up);
    match activation {
        Activation::Silu => map(
            Isa::best(),
            inputs,
            #[inline(always)]
            |all| silu_gradient(all[0], grad(all)),
        ),
        Activation::Gelu => map(
            Isa::best(),
            inputs,
            #[inline(always)]
            |all| gelu_gradient(all[0], grad(all)),
        ),
        Activation::GeluErf => map(
            Isa::best(),
            inputs,
            #[inline(always)]
            |all| {
                let [share, density] = normal(all[0]);
                grad(all) * all[0].fma(density, share)
            },
        ),
    }
}
