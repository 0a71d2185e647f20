//! Convolution as a matrix product with unfolded patches, and max pooling.

use super::matmul::matrix::{Matrix, Write};
use super::matmul::product::Multiplier;
use super::rowwise::{add_up, row_sums};
use crate::kernel::simd::threads;

/// Images in one task. Fixed, so that the weight's gradient is summed in one order.
const IMAGES: usize = 8;

/// How a window moves along one axis.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Axis {
    pub(crate) input: usize,
    pub(crate) kernel: usize,
    pub(crate) stride: usize,
    pub(crate) padding: usize,
    pub(crate) dilation: usize,
}

impl Axis {
    /// The number of windows; 0 if none fits.
    pub(crate) fn output(&self) -> usize {
        if self.input == 0 || self.kernel == 0 || self.stride == 0 || self.dilation == 0 {
            return 0;
        }
        let reach = self.dilation * (self.kernel - 1) + 1;
        (self.input + 2 * self.padding)
            .checked_sub(reach)
            .map_or(0, |room| room / self.stride + 1)
    }

    /// For one tap of the kernel: the outputs that read inside the input, and the first one's input.
    fn inside(&self, tap: usize) -> (std::ops::Range<usize>, usize) {
        let shift = tap * self.dilation;
        let first = self.padding.saturating_sub(shift).div_ceil(self.stride);
        let end = (self.input + self.padding)
            .saturating_sub(shift)
            .div_ceil(self.stride);
        (
            first..end.min(self.output()),
            first * self.stride + shift - self.padding,
        )
    }
}

/// Inputs are `[batch, groups * inputs, height, width]`, weights `[groups * outputs, inputs, ..]`.
#[derive(Clone, Copy)]
pub(crate) struct Conv {
    pub(crate) groups: usize,
    pub(crate) inputs: usize,
    pub(crate) outputs: usize,
    pub(crate) axes: [Axis; 2],
    pub(crate) multiplier: Multiplier,
}

impl Conv {
    /// Per group of an image: the input's elements, a patch's elements and the number of patches.
    fn sizes(&self) -> (usize, usize, usize) {
        let [y, x] = self.axes;
        (
            self.inputs * y.input * x.input,
            self.inputs * y.kernel * x.kernel,
            y.output() * x.output(),
        )
    }

    /// Calls `visit(patch offset, input offset, count)` for each line that the patch matrix copies.
    #[inline(always)]
    fn lines(&self, mut visit: impl FnMut(usize, usize, usize)) {
        let [y, x] = self.axes;
        let (height, width) = (y.output(), x.output());
        for tap in 0..y.kernel * x.kernel {
            let ((rows, top), (columns, left)) =
                (y.inside(tap / x.kernel), x.inside(tap % x.kernel));
            if columns.is_empty() {
                continue;
            }
            for channel in 0..self.inputs {
                let plane = (channel * y.kernel * x.kernel + tap) * height;
                for (i, row) in rows.clone().enumerate() {
                    let source = (channel * y.input + top + i * y.stride) * x.input + left;
                    visit((plane + row) * width + columns.start, source, columns.len());
                }
            }
        }
    }

    /// Padding is never written, so it stays zero from one image to the next.
    fn unfold(&self, image: &[f32], patches: &mut [f32]) {
        let stride = self.axes[1].stride;
        self.lines(|to, from, count| {
            let line = &mut patches[to..to + count];
            if stride == 1 {
                line.copy_from_slice(&image[from..from + count]);
            } else {
                line.iter_mut()
                    .zip(image[from..].iter().step_by(stride))
                    .for_each(|(p, x)| *p = *x);
            }
        });
    }

    fn fold(&self, patches: &[f32], image: &mut [f32]) {
        let stride = self.axes[1].stride;
        self.lines(|from, to, count| {
            let line = &patches[from..from + count];
            if stride == 1 {
                image[to..].iter_mut().zip(line).for_each(|(x, p)| *x += p);
            } else {
                image[to..]
                    .iter_mut()
                    .step_by(stride)
                    .zip(line)
                    .for_each(|(x, p)| *x += p);
            }
        });
    }

    fn filters<'a>(&self, weight: &'a [f32], group: usize) -> Matrix<'a> {
        let patch = self.sizes().1;
        Matrix::new(&weight[group * self.outputs * patch..], self.outputs, patch)
    }

    pub(crate) fn forward(&self, x: &[f32], weight: &[f32], bias: Option<&[f32]>) -> Vec<f32> {
        let (input, patch, places) = self.sizes();
        let (output, share) = (self.outputs * places, IMAGES * self.groups);
        let mut y = vec![0.0; x.len() / input * output];
        threads::map(
            y.chunks_mut(share * output).zip(x.chunks(share * input)),
            |(y, x)| {
                let mut patches = vec![0.0; patch * places];
                for (index, (y, x)) in y.chunks_mut(output).zip(x.chunks(input)).enumerate() {
                    let group = index % self.groups;
                    self.unfold(x, &mut patches);
                    let patches = Matrix::new(&patches, patch, places);
                    self.multiplier.multiply(
                        (y, places),
                        Write::Replace,
                        1.0,
                        self.filters(weight, group),
                        patches,
                    );
                    let bias = bias.map_or(&[][..], |bias| &bias[group * self.outputs..]);
                    for (plane, bias) in y.chunks_mut(places).zip(bias) {
                        plane.iter_mut().for_each(|y| *y += bias);
                    }
                }
            },
        );
        y
    }

    pub(crate) fn input_gradient(&self, weight: &[f32], grad: &[f32]) -> Vec<f32> {
        let (input, patch, places) = self.sizes();
        let (output, share) = (self.outputs * places, IMAGES * self.groups);
        let mut by_x = vec![0.0; grad.len() / output * input];
        threads::map(
            by_x.chunks_mut(share * input)
                .zip(grad.chunks(share * output)),
            |(by_x, grad)| {
                let mut patches = vec![0.0; patch * places];
                for (index, (by_x, grad)) in
                    by_x.chunks_mut(input).zip(grad.chunks(output)).enumerate()
                {
                    let filters = self.filters(weight, index % self.groups).t();
                    let grad = Matrix::new(grad, self.outputs, places);
                    self.multiplier.multiply(
                        (&mut patches, places),
                        Write::Replace,
                        1.0,
                        filters,
                        grad,
                    );
                    self.fold(&patches, by_x);
                }
            },
        );
        by_x
    }

    pub(crate) fn weight_gradient(&self, x: &[f32], grad: &[f32]) -> Vec<f32> {
        let (input, patch, places) = self.sizes();
        let (output, share) = (self.outputs * places, IMAGES * self.groups);
        let len = self.groups * self.outputs * patch;
        let parts = threads::map(
            x.chunks(share * input).zip(grad.chunks(share * output)),
            |(x, grad)| {
                let (mut patches, mut part) = (vec![0.0; patch * places], vec![0.0; len]);
                for (index, (x, grad)) in x.chunks(input).zip(grad.chunks(output)).enumerate() {
                    self.unfold(x, &mut patches);
                    let out = &mut part[index % self.groups * self.outputs * patch..];
                    let patches = Matrix::new(&patches, patch, places).t();
                    self.multiplier.multiply(
                        (out, patch),
                        Write::Add,
                        1.0,
                        Matrix::new(grad, self.outputs, places),
                        patches,
                    );
                }
                part
            },
        );
        add_up(parts.iter().map(Vec::as_slice), len)
    }

    pub(crate) fn bias_gradient(&self, grad: &[f32]) -> Vec<f32> {
        let channels = self.groups * self.outputs;
        add_up(row_sums(grad, self.sizes().2).chunks(channels), channels)
    }
}

/// Max pooling of planes, without padding or dilation.
#[derive(Clone, Copy)]
pub(crate) struct MaxPool(pub(crate) [Axis; 2]);

impl MaxPool {
    /// The elements of an input plane and of an output plane.
    fn sizes(&self) -> (usize, usize) {
        let [y, x] = self.0;
        (y.input * x.input, y.output() * x.output())
    }

    /// Calls `visit(window, index of its first maximum)` for one plane. NaN wins.
    #[inline(always)]
    fn winners(&self, plane: &[f32], mut visit: impl FnMut(usize, usize)) {
        let [y, x] = self.0;
        let width = x.output();
        for row in 0..y.output() {
            for column in 0..width {
                let corner = row * y.stride * x.input + column * x.stride;
                let (mut best, mut top) = (corner, plane[corner]);
                for line in 0..y.kernel {
                    let start = corner + line * x.input;
                    for (at, &value) in (start..).zip(&plane[start..start + x.kernel]) {
                        let wins = (value > top) | value.is_nan();
                        best = std::hint::select_unpredictable(wins, at, best);
                        top = std::hint::select_unpredictable(wins, value, top);
                    }
                }
                visit(row * width + column, best);
            }
        }
    }

    pub(crate) fn forward(&self, x: &[f32]) -> Vec<f32> {
        let (input, output) = self.sizes();
        let (mut y, share) = (
            vec![0.0; x.len() / input * output],
            threads::rows_per_task(input),
        );
        threads::map(
            y.chunks_mut(share * output).zip(x.chunks(share * input)),
            |(y, x)| {
                for (y, x) in y.chunks_mut(output).zip(x.chunks(input)) {
                    self.winners(x, |window, best| y[window] = x[best]);
                }
            },
        );
        y
    }

    pub(crate) fn backward(&self, x: &[f32], grad: &[f32]) -> Vec<f32> {
        let (input, output) = self.sizes();
        let (mut by_x, share) = (vec![0.0; x.len()], threads::rows_per_task(input));
        threads::map(
            by_x.chunks_mut(share * input).enumerate(),
            |(task, by_x)| {
                for (plane, by_x) in (task * share..).zip(by_x.chunks_mut(input)) {
                    let grad = &grad[plane * output..];
                    self.winners(&x[plane * input..], |window, best| {
                        by_x[best] += grad[window]
                    });
                }
            },
        );
        by_x
    }
}
