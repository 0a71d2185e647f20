//! The backward passes of softmax and LayerNorm over rows.

use super::rowwise::{add_up, by_rows};
use crate::kernel::simd::lanes::{dot, reduce, sum};

/// The gradient of the input, from the output `y`.
pub(crate) fn softmax(y: &[f32], grad: &[f32], width: usize) -> Vec<f32> {
    let (by_x, _) = by_rows(y.len(), width, |start, out| {
        let rows = y[start..].chunks(width).zip(grad[start..].chunks(width));
        for (out, (y, grad)) in out.chunks_mut(width).zip(rows) {
            let mean = dot(y, grad);
            for (out, (y, grad)) in out.iter_mut().zip(y.iter().zip(grad)) {
                *out = y * (grad - mean);
            }
        }
    });
    by_x
}

/// The gradients of the input, the gain and the shift.
pub(crate) fn layer_norm(
    [x, weight, grad]: [&[f32]; 3],
    remove_mean: bool,
    eps: f32,
) -> [Vec<f32>; 3] {
    let width = weight.len();
    let share = if remove_mean {
        (width as f32).recip()
    } else {
        0.0
    };
    let (by_x, parts) = by_rows(x.len(), width, |start, out| {
        let mut by_weight = vec![0.0; width];
        let rows = x[start..].chunks(width).zip(grad[start..].chunks(width));
        for (out, (x, grad)) in out.chunks_mut(width).zip(rows) {
            let mean = sum(x) * share;
            let [energy, along, drift] = reduce([x, grad, weight], |[x, g, w]| {
                [(x - mean) * (x - mean), (x - mean) * g * w, g * w]
            });
            let inverse = (energy / width as f32 + eps).sqrt().recip();
            let radial = along * inverse * inverse / width as f32;
            let inputs = x.iter().zip(grad).zip(weight);
            for ((out, by_weight), ((x, g), w)) in out.iter_mut().zip(&mut by_weight).zip(inputs) {
                *out = inverse * (g * w - drift * share - (x - mean) * radial);
                *by_weight += g * (x - mean) * inverse;
            }
        }
        by_weight
    });
    [
        by_x,
        add_up(parts.iter().map(Vec::as_slice), width),
        add_up(grad.chunks(width), width),
    ]
}
