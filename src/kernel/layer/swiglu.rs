//! The gated activation of a Llama block.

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

/// `silu(gate) * up`.
pub(crate) fn forward(gate: &[f32], up: &[f32]) -> Vec<f32> {
    map(
        Isa::best(),
        [gate, up],
        #[inline(always)]
        |[gate, up]| gate * logistic(gate) * up,
    )
}

/// The gradients of `gate` and `up`.
pub(crate) fn backward(gate: &[f32], up: &[f32], grad: &[f32]) -> [Vec<f32>; 2] {
    let by_gate = map(
        Isa::best(),
        [gate, up, grad],
        #[inline(always)]
        |[gate, up, grad]| {
            let s = logistic(gate);
            grad * up * s * gate.fma(1.0 - s, 1.0)
        },
    );
    [by_gate, forward(gate, grad)]
}
