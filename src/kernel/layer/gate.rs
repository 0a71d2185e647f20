//! The gated activation of a transformer block's MLP.

use std::f32::consts::LOG2_E;

use crate::kernel::simd::elementwise::map;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::Real;

/// `exp(x)`, held between about 1e-17 and 1e17. NaN is not kept.
#[inline(always)]
pub(super) fn exp(x: f32) -> f32 {
    (x * LOG2_E).at_least(-57.0).at_most(57.0).pow2()
}

#[inline(always)]
fn logistic(x: f32) -> f32 {
    1.0 / (1.0 + exp(-x))
}

/// GELU in its tanh form is `x * logistic(GELU[0] * x + GELU[1] * x³)`: `√(8/π)`, and 0.044715 of that.
pub(crate) const GELU: [f32; 2] = [1.595_769, 0.071_354_814];

/// What opens the gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activation {
    Silu,
    Gelu,
}

#[inline(always)]
fn gelu_logistic(x: f32) -> f32 {
    logistic(x * (x * x).fma(GELU[1], GELU[0]))
}

/// `activation(gate) * up`.
pub(crate) fn forward(activation: Activation, gate: &[f32], up: &[f32]) -> Vec<f32> {
    match activation {
        Activation::Silu => map(
            Isa::best(),
            [gate, up],
            #[inline(always)]
            |[gate, up]| gate * logistic(gate) * up,
        ),
        Activation::Gelu => map(
            Isa::best(),
            [gate, up],
            #[inline(always)]
            |[gate, up]| gate * gelu_logistic(gate) * up,
        ),
    }
}

/// The gradients of `gate` and `up`.
pub(crate) fn backward(
    activation: Activation,
    gate: &[f32],
    up: &[f32],
    grad: &[f32],
) -> [Vec<f32>; 2] {
    let by_gate = match activation {
        Activation::Silu => map(
            Isa::best(),
            [gate, up, grad],
            #[inline(always)]
            |[gate, up, grad]| {
                let s = logistic(gate);
                grad * up * s * gate.fma(1.0 - s, 1.0)
            },
        ),
        Activation::Gelu => map(
            Isa::best(),
            [gate, up, grad],
            #[inline(always)]
            |[gate, up, grad]| {
                let (s, pace) = (
                    gelu_logistic(gate),
                    (gate * gate).fma(3.0 * GELU[1], GELU[0]),
                );
                grad * up * s * (gate * pace).fma(1.0 - s, 1.0)
            },
        ),
    };
    [by_gate, forward(activation, gate, grad)]
}
