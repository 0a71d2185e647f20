//! Convolution, as a product with each patch for a row.

use super::inputs::round_rows;
use super::layout::PANEL;
use super::packed::Packed;
use super::product::multiply;
use crate::kernel::layer::conv::Conv;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::threads;

/// Images go together until they have this many patches.
const PATCHES: usize = 1024;

/// As [`Conv::forward`], for an input that is padded already.
pub(crate) fn forward(
    isa: Isa,
    conv: &Conv,
    weight: &Packed,
    x: &[f32],
    bias: Option<&[f32]>,
) -> Vec<f32> {
    let [down, across] = conv.axes;
    assert!(down.padding == 0 && across.padding == 0);
    let (plane, width) = (down.input * across.input, across.output());
    let (places, taps) = (down.output() * width, down.kernel * across.kernel);
    let offset = |i: usize| {
        let (row, column) = (i % taps / across.kernel, i % across.kernel);
        i / taps * plane + row * down.dilation * across.input + column * across.dilation
    };
    let offsets: Vec<_> = (0..conv.inputs * taps).map(offset).collect();
    let (input, output) = (conv.groups * conv.inputs * plane, weight.outputs * places);
    let (mut y, share) = (
        vec![0.0; x.len() / input * output],
        PATCHES.div_ceil(places),
    );
    for (y, x) in y.chunks_mut(share * output).zip(x.chunks(share * input)) {
        let rows = x.len() / input * places;
        for group in 0..conv.groups {
            let patches = round_rows(isa, weight.cut, rows, |row, patch| {
                let (image, place) = (&x[row / places * input..], row % places);
                let corner =
                    place / width * down.stride * across.input + place % width * across.stride;
                let image = &image[group * conv.inputs * plane + corner..];
                patch.clear();
                patch.extend(offsets.iter().map(|&offset| image[offset]));
                None
            });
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
                let count = y.len() / places;
                for place in 0..places {
                    for (channel, &sum) in
                        sums[start + place * stride..][..count].iter().enumerate()
                    {
                        y[channel * places + place] = sum;
                    }
                }
            });
        }
    }
    y
}
