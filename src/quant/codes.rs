//! A quantized tensor as a file holds it.

use candle_core::{Device, Result, Tensor};

use super::scheme::{Scheme, Zero};
use crate::ops::integer::IntegerParts;

/// The integers and scales of a quantized weight. Made by [`Qat::codes`](crate::Qat::codes).
///
/// In row-major order, value `i` is `(codes[i] - zero_points[r]) * scales[r]`, with
/// `r = i / run`.
#[derive(Clone, Debug)]
pub struct Codes {
    pub(crate) scheme: Scheme,
    pub(crate) shape: Vec<usize>,
    /// Each code less the lowest level, in row-major order.
    pub(crate) steps: Vec<u8>,
    /// One for each run of codes.
    pub(crate) scales: Vec<f32>,
    /// As many zero points or float offsets, if the scheme has them.
    pub(crate) zeros: Option<Vec<f32>>,
}

impl Codes {
    /// The grid.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// The weight's shape.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The integer codes, within the levels of the scheme.
    pub fn codes(&self) -> Vec<i32> {
        let low = self.scheme.levels()[0];
        self.steps
            .iter()
            .map(|&step| i32::from(step) + low)
            .collect()
    }

    /// One scale for each run of codes.
    pub fn scales(&self) -> &[f32] {
        &self.scales
    }

    /// As many whole zero points, if the grid is asymmetric.
    pub fn zero_points(&self) -> Option<&[f32]> {
        self.zeros
            .as_deref()
            .filter(|_| self.scheme.zero != Zero::Offset)
    }

    pub(crate) fn parts(&self) -> IntegerParts<'_> {
        IntegerParts {
            shape: &self.shape,
            levels: self.scheme.levels(),
            steps: &self.steps,
            scales: &self.scales,
            zero_points: self.zero_points(),
            offsets: self
                .zeros
                .as_deref()
                .filter(|_| self.scheme.zero == Zero::Offset),
        }
    }

    /// The number of codes that share a scale.
    pub fn run(&self) -> usize {
        self.steps.len() / self.scales.len()
    }

    /// The values that hard evaluation gives, bit for bit.
    pub fn dequantize(&self, device: &Device) -> Result<Tensor> {
        let low = self.scheme.levels()[0] as f32;
        let mut values = Vec::with_capacity(self.steps.len());
        for (index, (steps, scale)) in self.steps.chunks(self.run()).zip(&self.scales).enumerate() {
            let zero = self.zeros.as_ref().map_or(0.0, |zeros| zeros[index]);
            let codes = steps.iter().map(|&step| f32::from(step) + low);
            match self.scheme.zero {
                Zero::Offset => values.extend(codes.map(|code| code * scale + zero)),
                _ => values.extend(codes.map(|code| (code - zero) * scale)),
            }
        }
        Tensor::from_vec(values, self.shape.clone(), device)
    }

    /// Multiplies the values of each run by the exponential of its gain, as nearly as the scheme's
    /// precision allows. The codes stay.
    #[cfg(feature = "llm")]
    pub(crate) fn amplify(&mut self, gains: &[f32]) {
        let precision = self.scheme.precision;
        let (smallest, largest) = precision.limits();
        let amplify = |values: &mut [f32], least: f32| {
            for (value, gain) in values.iter_mut().zip(gains) {
                let size = (value.abs() * gain.exp()).clamp(least, largest);
                *value = precision.round(size).copysign(*value);
            }
        };
        amplify(&mut self.scales, smallest);
        if let (Some(offsets), Zero::Offset) = (&mut self.zeros, self.scheme.zero) {
            amplify(offsets, 0.0);
        }
    }

    /// The bytes that `count` codes of a scheme take when packed. Three levels go five to a byte.
    pub(crate) fn packed_len(scheme: &Scheme, count: usize) -> usize {
        if scheme.is_ternary() {
            count.div_ceil(5)
        } else {
            (count * usize::from(scheme.bits)).div_ceil(8)
        }
    }

    /// The size of the codes, scales and zero points in a packed file.
    pub(super) fn bytes(&self) -> usize {
        let scales = self.scales.len() * self.scheme.precision.dtype().size_in_bytes();
        let zeros = match self.scheme.zero {
            Zero::Point => Self::packed_len(&self.scheme, self.scales.len()),
            Zero::Offset => scales,
            Zero::Symmetric | Zero::SignedScale => 0,
        };
        Self::packed_len(&self.scheme, self.steps.len()) + scales + zeros
    }
}
