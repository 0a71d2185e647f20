//! A quantized tensor as a file holds it.

use std::borrow::Cow;

use candle_core::{Device, Result, Tensor, bail};

use super::scheme::{Scheme, Zero};
use crate::kernel::quantize::table::Table;
use crate::ops::integer::{IntegerParts, IntegerWeight};

/// The integers and scales of a quantized weight. Made by [`Qat::codes`](crate::Qat::codes).
///
/// In row-major order, value `i` is `(codes[i] - zero_points[r]) * scales[r]`, with
/// `r = i / run()`, the index of its group. On a [`table`](Self::table) it is `table[codes[i]] * scales[r]`.
/// If it has [`fine_rows`](Self::fine_rows), those rows take their values from there.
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
    pub(crate) fine: Option<Box<FineRows>>,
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

    /// The rows that have a finer grid, if [`Compress`](crate::Compress) has given the weight any. Its own
    /// codes and scales for those rows are not used.
    pub fn fine_rows(&self) -> Option<&FineRows> {
        self.fine.as_deref()
    }

    /// The codes that a file holds besides the fine rows: those of the other rows.
    pub(crate) fn without_fine_rows(&self) -> Cow<'_, Self> {
        let (Some(fine), count) = (&self.fine, self.shape[0]) else {
            return Cow::Borrowed(self);
        };
        Cow::Owned(Self {
            scheme: self.scheme,
            shape: vec![count - fine.rows.len(), self.shape[1]],
            steps: fine.others(&self.steps, count),
            scales: fine.others(&self.scales, count),
            zeros: self.zeros.as_ref().map(|zeros| fine.others(zeros, count)),
            fine: None,
        })
    }

    /// The inverse of [`without_fine_rows`](Self::without_fine_rows).
    pub(crate) fn with_fine_rows(self, fine: FineRows) -> Result<Self> {
        let count = self.shape[0] + fine.rows.len();
        if self.run() > self.shape[1] {
            bail!("it has fine rows, so each of its rows needs a scale of its own")
        }
        Ok(Self {
            scheme: self.scheme,
            shape: vec![count, self.shape[1]],
            steps: fine.padded(&self.steps, count),
            scales: fine.padded(&self.scales, count),
            zeros: self.zeros.map(|zeros| fine.padded(&zeros, count)),
            fine: Some(Box::new(fine)),
        })
    }

    /// For what computes with the codes. Fine rows are no part of it.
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
        let mut values = self.values();
        if let Some(fine) = &self.fine {
            let columns = self.shape[1];
            for (&row, own) in fine.rows.iter().zip(fine.codes.values().chunks(columns)) {
                values[row as usize * columns..][..columns].copy_from_slice(own);
            }
        }
        Tensor::from_vec(values, self.shape.clone(), device)
    }

    fn values(&self) -> Vec<f32> {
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
        values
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
            fine: None,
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
        if let Some(fine) = &self.fine {
            return self.without_fine_rows().bytes()
                + fine.codes.bytes()
                + size_of_val(&*fine.rows);
        }
        let scales = self.scales.len() * self.scheme.precision.dtype().size_in_bytes();
        let zeros = match self.scheme.zero {
            Zero::Point => Self::packed_len(&self.scheme, self.scales.len()),
            Zero::Offset => scales,
            Zero::Symmetric | Zero::SignedScale => 0,
        };
        Self::packed_len(&self.scheme, self.steps.len()) + scales + zeros
    }
}

/// Some rows of a matrix, with codes that take the place of the matrix's own. See [`Codes::fine_rows`].
#[derive(Clone, Debug)]
pub struct FineRows {
    pub(crate) rows: Vec<u32>,
    pub(crate) codes: Codes,
}

impl FineRows {
    /// The rows' numbers, which rise.
    pub fn rows(&self) -> &[u32] {
        &self.rows
    }

    /// Their codes, as a matrix of its own.
    pub fn codes(&self) -> &Codes {
        &self.codes
    }

    /// Refuses rows that are not some of a matrix of this `shape`, each once and in order.
    pub(crate) fn new(rows: Vec<u32>, codes: Codes, shape: &[usize]) -> Result<Self> {
        let &[count, columns] = shape else {
            bail!("only a matrix can have fine rows, and its shape is {shape:?}")
        };
        let rise = rows.is_sorted_by(|a, b| a < b)
            && rows.last().is_some_and(|&last| (last as usize) < count);
        if !rise || rows.len() >= count || codes.shape != [rows.len(), columns] {
            bail!("its fine rows are damaged: they must be some of its {count} rows, in order")
        }
        let [low, high] = codes.scheme.levels();
        if codes.zeros.is_some() || codes.steps.iter().any(|&step| i32::from(step) > high - low) {
            bail!(
                "its fine rows are damaged: they need codes on {}, with no zero point",
                codes.scheme
            )
        }
        Ok(Self { rows, codes })
    }

    /// The entries of the other rows, from a list that has equally many for each of `count` rows.
    fn others<T: Copy>(&self, list: &[T], count: usize) -> Vec<T> {
        let rows = (0u32..).zip(list.chunks(list.len() / count));
        let others = rows.filter(|(row, _)| self.rows.binary_search(row).is_err());
        others.flat_map(|(_, entries)| entries).copied().collect()
    }

    /// The inverse of [`others`](Self::others). A fine row gets the entries of the first other one.
    fn padded<T: Copy>(&self, others: &[T], count: usize) -> Vec<T> {
        let each = others.len() / (count - self.rows.len());
        let (mut list, mut rest) = (Vec::with_capacity(each * count), others.chunks(each));
        for row in 0..count as u32 {
            let own = self
                .rows
                .binary_search(&row)
                .err()
                .and_then(|_| rest.next());
            list.extend(own.unwrap_or(&others[..each]));
        }
        list
    }
}

impl Codes {
    /// The weight for integer inference.
    pub(crate) fn into_integer_weight(mut self, device: &Device) -> Result<IntegerWeight> {
        let Some(fine) = self.fine.take() else {
            return IntegerWeight::new(self.parts(), device);
        };
        // With scales of 0, the coarse rows add nothing to the fine ones' outputs.
        let each = self.scales.len() / self.shape[0];
        for &row in &fine.rows {
            self.scales[row as usize * each..][..each].fill(0.0);
        }
        IntegerWeight::new(self.parts(), device)?
            .with_rows(fine.rows, IntegerWeight::new(fine.codes.parts(), device)?)
    }
}
