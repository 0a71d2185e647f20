//! Rounds the patches of a convolution's input, each as one row of a product.

use super::inputs::{ABREAST, round_abreast};
use super::layout::{Cut, Rounded};
use crate::kernel::layer::conv::Conv;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::threads;

/// Images with their padding. The columns of each row are sorted by their remainder under the stride, so
/// that a tap meets neighbouring values in neighbouring patches.
pub(super) struct Padded<'a> {
    conv: &'a Conv,
    images: usize,
    values: Vec<f32>,
    /// The values in a row, and in a channel.
    row: usize,
    plane: usize,
    /// Where each value of a group's first patch lies.
    offsets: Vec<usize>,
}

impl<'a> Padded<'a> {
    pub(super) fn new(conv: &'a Conv, x: &[f32]) -> Self {
        let [down, across] = conv.axes;
        // A stride beyond the row has as many remainders as the row has columns.
        let width = across.input + 2 * across.padding;
        let (stride, planes) = (
            across.stride.min(width),
            x.len() / (down.input * across.input),
        );
        let phase = width.div_ceil(stride);
        let place = |column: usize| column % stride * phase + column / stride;
        let (row, taps) = (stride * phase, down.kernel * across.kernel);
        let plane = (down.input + 2 * down.padding) * row;
        let mut values = vec![0.0; planes * plane + ABREAST];
        for (values, x) in values
            .chunks_mut(plane)
            .zip(x.chunks(down.input * across.input))
        {
            for (values, x) in values[down.padding * row..]
                .chunks_mut(row)
                .zip(x.chunks(across.input))
            {
                if stride == 1 {
                    values[across.padding..][..x.len()].copy_from_slice(x);
                    continue;
                }
                for first in 0..stride.min(x.len()) {
                    let slots = values[place(across.padding + first)..].iter_mut();
                    slots
                        .zip(x[first..].chunks(stride))
                        .for_each(|(slot, x)| *slot = x[0]);
                }
            }
        }
        let offset = |i: usize| {
            let (tap_row, tap_column) = (i % taps / across.kernel, i % across.kernel);
            i / taps * plane + tap_row * down.dilation * row + place(tap_column * across.dilation)
        };
        Self {
            conv,
            images: planes / (conv.groups * conv.inputs),
            values,
            row,
            plane,
            offsets: (0..conv.inputs * taps).map(offset).collect(),
        }
    }

    /// The blocks of one group's patches, patch after patch.
    pub(super) fn round(&self, isa: Isa, cut: Cut, group: usize) -> Vec<Rounded> {
        let (conv, blocks, spans) = (self.conv, cut.blocks(), Vec::from_iter(cut.spans()));
        let [height, width] = conv.axes.map(|axis| axis.output());
        let mut rounded = vec![Rounded::default(); self.images * height * width * blocks];
        // A strip is the patches that go side by side: some neighbours in one row of the output.
        let lines = rounded.chunks_mut(width * blocks).enumerate();
        let mut strips = Vec::from_iter(lines.flat_map(|(line, rounded)| {
            let channel = (line / height * conv.groups + group) * conv.inputs;
            let corner = channel * self.plane + line % height * conv.axes[0].stride * self.row;
            (corner..)
                .step_by(ABREAST)
                .zip(rounded.chunks_mut(ABREAST * blocks))
        }));
        threads::map(
            strips.chunks_mut(threads::rows_per_task(ABREAST * cut.columns / 4)),
            |strips| {
                isa.run(
                    #[inline(always)]
                    || {
                        for (corner, rounded) in strips {
                            for (block, span) in spans.iter().enumerate() {
                                let offsets = &self.offsets[span.clone()];
                                round_abreast(
                                    &self.values[*corner..],
                                    offsets,
                                    &mut rounded[block..],
                                    blocks,
                                );
                            }
                        }
                    },
                )
            },
        );
        rounded
    }
}
