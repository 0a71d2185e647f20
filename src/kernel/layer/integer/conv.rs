//! Convolution, as a product with each patch for a row.

use super::layout::PANEL;
use super::packed::Packed;
use super::patches::Padded;
use super::product::multiply;
use crate::kernel::layer::conv::Conv;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::threads;

/// Images go together until they have this many patches.
const PATCHES: usize = 1024;
/// The patches whose sums are sorted into channels at once.
const TILE: usize = 64;

/// As [`Conv::forward`].
pub(crate) fn forward(
    isa: Isa,
    conv: &Conv,
    weight: &Packed,
    x: &[f32],
    bias: Option<&[f32]>,
) -> Vec<f32> {
    let [down, across] = conv.axes;
    let (plane, places) = (down.input * across.input, down.output() * across.output());
    let (input, output) = (conv.groups * conv.inputs * plane, weight.outputs * places);
    let (mut y, share) = (
        vec![0.0; x.len() / input * output],
        PATCHES.div_ceil(places),
    );
    for (y, x) in y.chunks_mut(share * output).zip(x.chunks(share * input)) {
        let (rows, padded) = (x.len() / input * places, Padded::new(conv, x));
        for group in 0..conv.groups {
            let patches = padded.round(isa, weight.cut, group);
            let first = group * conv.outputs;
            let panels = first / PANEL..(first + conv.outputs).div_ceil(PANEL);
            let sums = multiply(isa, weight, panels, &patches, bias);
            let (stride, planes) = (sums.len() / rows, PANEL / 2);
            let tasks = y.chunks_mut(output).enumerate().flat_map(|(image, y)| {
                let bands =
                    y[first * places..][..conv.outputs * places].chunks_mut(planes * places);
                let start = image * places * stride + first % PANEL;
                bands
                    .enumerate()
                    .map(move |(band, y)| (start + band * planes, y))
            });
            threads::map(tasks.collect::<Vec<_>>().into_iter(), |(start, y)| {
                // A tile's sums stay in the cache while each channel takes its own.
                for tile in (0..places).step_by(TILE) {
                    for (channel, y) in y.chunks_mut(places).enumerate() {
                        let sums = sums[start + tile * stride + channel..]
                            .iter()
                            .step_by(stride);
                        y[tile..places.min(tile + TILE)]
                            .iter_mut()
                            .zip(sums)
                            .for_each(|(y, sum)| *y = *sum);
                    }
                }
            });
        }
    }
    y
}
