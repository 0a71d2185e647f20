//! Kernels that take a row at a time: norms, rope and sums.

use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::{dot, reduce, sum};
use crate::kernel::simd::threads;
use crate::kernel::simd::tiles::zeroed;

/// Fills a copy of `x`'s shape, a task of whole rows at a time.
pub(super) fn by_rows<R: Send>(
    len: usize,
    width: usize,
    fill: impl Fn(usize, &mut [f32]) -> R + Sync,
) -> (Vec<f32>, Vec<R>) {
    let size = threads::rows_per_task(width) * width.max(1);
    zeroed(len, size, |start, rows| {
        Isa::best().run(
            #[inline(always)]
            || fill(start, rows),
        )
    })
}

pub(crate) fn rms_norm(x: &[f32], weight: &[f32], eps: f32) -> Vec<f32> {
    let width = weight.len();
    let (y, _) = by_rows(
        x.len(),
        width,
        #[inline(always)]
        |start, out| {
            for (out, x) in out.chunks_mut(width).zip(x[start..].chunks(width)) {
                let inverse = (dot(x, x) / width as f32 + eps).sqrt().recip();
                for ((out, x), weight) in out.iter_mut().zip(x).zip(weight) {
                    *out = x * inverse * weight;
                }
            }
        },
    );
    y
}

/// `(x - mean) / sqrt(variance + eps) * weight + bias` for each row.
pub(crate) fn layer_norm(x: &[f32], [weight, bias]: [&[f32]; 2], eps: f32) -> Vec<f32> {
    let width = weight.len();
    let (y, _) = by_rows(
        x.len(),
        width,
        #[inline(always)]
        |start, out| {
            for (out, x) in out.chunks_mut(width).zip(x[start..].chunks(width)) {
                let mean = sum(x) / width as f32;
                let [energy] = reduce([x], |[x]| [(x - mean) * (x - mean)]);
                let inverse = (energy / width as f32 + eps).sqrt().recip();
                for ((out, x), (weight, bias)) in out.iter_mut().zip(x).zip(weight.iter().zip(bias))
                {
                    *out = (x - mean) * inverse * weight + bias;
                }
            }
        },
    );
    y
}

/// `(x - mean) * gain + shift`, where `x` is `[batch, channels, plane]`, and each channel has those three.
pub(crate) fn by_channel(x: &[f32], plane: usize, channels: &[[f32; 3]]) -> Vec<f32> {
    let (y, _) = by_rows(
        x.len(),
        plane,
        #[inline(always)]
        |start, out| {
            let planes = out.chunks_mut(plane).zip(x[start..].chunks(plane));
            for (index, (out, x)) in (start / plane..).zip(planes) {
                let [mean, gain, shift] = channels[index % channels.len()];
                for (out, x) in out.iter_mut().zip(x) {
                    *out = (x - mean) * gain + shift;
                }
            }
        },
    );
    y
}

/// The gradients of `x` and `weight`.
pub(crate) fn rms_norm_backward(
    x: &[f32],
    weight: &[f32],
    eps: f32,
    grad: &[f32],
) -> [Vec<f32>; 2] {
    let width = weight.len();
    let (by_x, parts) = by_rows(
        x.len(),
        width,
        #[inline(always)]
        |start, out| {
            let mut by_weight = vec![0.0; width];
            let rows = x[start..].chunks(width).zip(grad[start..].chunks(width));
            for (out, (x, grad)) in out.chunks_mut(width).zip(rows) {
                let [energy, along] = reduce([x, grad, weight], |[x, g, w]| [x * x, x * g * w]);
                let inverse = (energy / width as f32 + eps).sqrt().recip();
                let radial = along * inverse * inverse / width as f32;
                let inputs = x.iter().zip(grad).zip(weight);
                for ((out, by_weight), ((x, g), w)) in
                    out.iter_mut().zip(&mut by_weight).zip(inputs)
                {
                    *out = inverse * (g * w - x * radial);
                    *by_weight += g * x * inverse;
                }
            }
            by_weight
        },
    );
    [by_x, add_up(parts.iter().map(Vec::as_slice), width)]
}

/// The element-wise sum of slices of `len` elements, in order.
pub(crate) fn add_up<'a>(parts: impl Iterator<Item = &'a [f32]>, len: usize) -> Vec<f32> {
    let mut total = vec![0.0; len];
    for part in parts {
        total
            .iter_mut()
            .zip(part)
            .for_each(|(total, part)| *total += part);
    }
    total
}

/// The sum of each row of `width` elements.
pub(super) fn row_sums(x: &[f32], width: usize) -> Vec<f32> {
    x.chunks(width).map(sum).collect()
}

/// Rotates the two halves of each head by its position's angles, backwards if `direction` is -1.
/// `x` is `[batch, positions, heads, 2 * half]`; the tables are `[positions, half]`.
pub(crate) fn rope(
    x: &[f32],
    [cos, sin]: [&[f32]; 2],
    [heads, half]: [usize; 2],
    direction: f32,
) -> Vec<f32> {
    let width = heads * 2 * half;
    let (y, _) = by_rows(
        x.len(),
        width,
        #[inline(always)]
        |start, out| {
            let rows = out.chunks_mut(2 * half).zip(x[start..].chunks(2 * half));
            for (row, (out, x)) in rows.enumerate() {
                let at = (start / width + row / heads) * half % cos.len();
                let ((first, second), (a, b)) = (out.split_at_mut(half), x.split_at(half));
                let angles = cos[at..at + half].iter().zip(&sin[at..at + half]);
                let pairs = first.iter_mut().zip(second).zip(a.iter().zip(b));
                for (((first, second), (a, b)), (cos, sin)) in pairs.zip(angles) {
                    let sin = sin * direction;
                    (*first, *second) = (a * cos - b * sin, b * cos + a * sin);
                }
            }
        },
    );
    y
}
