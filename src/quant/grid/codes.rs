//! A quantized tensor as a file holds it.

use candle_core::{Device, Result, Tensor};

use super::scheme::{Scheme, Zero};
use crate::kernel::quantize::table::Table;
use crate::ops::integer::IntegerParts;

/// The integers and scales of a quantized weight. Made by [`Qat::codes`](crate::Qat::codes).
///
/// In row-major order, value `i` is `(codes[i] - zero_points[r]) * scales[r]`, with
/// `r = i / run()`, the index of its group. On a [`table`](Self::table) it is `table[codes[i]] * scales[r]`.
#[derive(Clone, Debug)]
pub struct Codes {
    pub(crate) scheme: Scheme,
    pub(crate) shape: Vec<usize>,
    /// Each code less the lowest level, in row-major order.
    pub(crate) steps: Vec<u8>,
    /// One for each group of codes.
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

    /// The levels that the codes index, if the scheme has uneven ones.
    pub fn table(&self) -> Option<&[f32]> {
        self.scheme.uneven().map(Table::levels)
    }

    /// One scale for each group of codes.
    pub fn scales(&self) -> &[f32] {
        &self.scales
    }

    /// As many whole zero points, if the grid is asymmetric.
    pub fn zero_points(&self) -> Option<&[f32]> {
        self.zeros
            .as_deref()
            .filter(|_| self.scheme.zero != Zero::Offset)
    }

    /// For what computes with the codes.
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
            table: self.scheme.uneven(),
        }
    }

    /// The group size: the number of codes that share a scale.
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
            match (self.table(), self.scheme.zero) {
                (Some(table), _) => {
                    values.extend(steps.iter().map(|&step| table[usize::from(step)] * scale))
                }
                (None, Zero::Offset) => values.extend(codes.map(|code| code * scale + zero)),
                _ => values.extend(codes.map(|code| (code - zero) * scale)),
            }
        }
        Tensor::from_vec(values, self.shape.clone(), device)
    }

    /// The nearest codes on the grid that suits a matrix. `importance` weighs its columns.
    pub(crate) fn nearest(
        scheme: Scheme,
        values: &[f32],
        columns: usize,
        importance: Option<&[f32]>,
    ) -> Result<Self> {
        let shape = vec![values.len() / columns, columns];
        let (scheme, group_size) = scheme.for_weight(&shape)?;
        let entries = super::recover::grid_for(&scheme, values, group_size, importance)?;
        let steps =
            crate::kernel::quantize::nearest::steps(values, group_size, &entries, scheme.rounder());
        let depths = Vec::from_iter(entries.iter().map(|[scale, zero]| scale * zero));
        let zeros = match (scheme.zero, scheme.super_block) {
            (Zero::Offset, Some(super_block)) => {
                let blocks = depths
                    .chunks(super::super_block::SIZE / group_size)
                    .map(|block| super_block.split(block));
                let held = blocks.flat_map(|(unit, factors)| {
                    factors
                        .into_iter()
                        .map(move |factor| -unit.to_f32() * f32::from(factor))
                });
                Some(held.collect())
            }
            (Zero::Offset, None) => Some(
                depths
                    .iter()
                    .map(|depth| -scheme.precision.round(*depth))
                    .collect(),
            ),
            (Zero::Point, _) => Some(entries.iter().map(|entry| entry[1]).collect()),
            (Zero::Symmetric | Zero::SignedScale, _) => None,
        };
        Ok(Self {
            scheme,
            shape,
            steps,
            scales: entries.iter().map(|entry| entry[0]).collect(),
            zeros,
        })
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
    pub(crate) fn bytes(&self) -> usize {
        let scales = self.scales.len() * self.scheme.precision.dtype().size_in_bytes();
        let zeros = match self.scheme.zero {
            Zero::Point => Self::packed_len(&self.scheme, self.scales.len()),
            Zero::Offset => scales,
            Zero::Symmetric | Zero::SignedScale => 0,
        };
        Self::packed_len(&self.scheme, self.steps.len()) + scales + zeros
    }
}
