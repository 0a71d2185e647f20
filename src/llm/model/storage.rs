//! How a format stores a tensor, against how the model computes with it.

use std::ops::Range;

use candle_core::{DType, Result, Tensor, bail};

use crate::export::container::bytes_of;

/// A tensor in one format.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Stored {
    pub(crate) name: String,
    pub(crate) transform: Transform,
    pub(crate) holding: Holding,
    /// Another name and holding that files may have for it. It is read, and never written.
    pub(crate) other: Option<(String, Holding)>,
}

/// Which tensors of a file hold one of the model's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Holding {
    /// One of its own. Experts make its first dimension.
    Whole,
    /// One for each expert, whose number replaces the `*` in the name.
    ByExpert,
    /// One that has `of` rows, for each expert if there are any. Its own are those from `start` on.
    Within { start: usize, of: usize },
}

impl Stored {
    pub(crate) fn name_of(&self, expert: usize) -> String {
        self.name.replace('*', &expert.to_string())
    }

    /// Its form in a file that `has` tensors of some names.
    pub(crate) fn among(&self, has: impl Fn(&str) -> bool) -> Self {
        let (name, holding) = self
            .other
            .clone()
            .filter(|(name, _)| has(name))
            .unwrap_or((self.name.clone(), self.holding));
        Self {
            name,
            holding,
            transform: self.transform,
            other: None,
        }
    }
}

/// From `start` on, runs of `size` come in `groups` of `each`. They are stored one from each group in turn.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Turns {
    pub(crate) start: usize,
    pub(crate) groups: usize,
    pub(crate) each: usize,
    pub(crate) size: usize,
}

impl Turns {
    pub(crate) fn undone(self) -> Self {
        Self {
            groups: self.each,
            each: self.groups,
            ..self
        }
    }

    /// Where a row or a column is stored.
    fn place(self, at: usize) -> usize {
        let Some(run) = at.checked_sub(self.start).map(|offset| offset / self.size) else {
            return at;
        };
        self.start
            + (run % self.each * self.groups + run / self.each) * self.size
            + (at - self.start) % self.size
    }
}

/// The entries along `dim`, each from its `place`.
fn picked(tensor: &Tensor, dim: usize, place: impl Fn(usize) -> usize) -> Result<Tensor> {
    let order = (0..tensor.dim(dim)?).map(|at| place(at) as u32);
    tensor.index_select(&Tensor::from_iter(order, tensor.device())?, dim)
}

/// What a format does to a tensor before it stores it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Transform {
    None,
    /// A matrix is stored as `[inputs, outputs]`.
    Transposed,
    /// Each value is stored less 1.
    LessOne,
    /// Each value is stored times this.
    Times(f64),
    /// The rows of the two halves of each head, of this size, alternate.
    InterleavedHeads(usize),
    /// The rows, or the columns, take turns.
    Rows(Turns),
    Columns(Turns),
    /// Each value is negative, and is stored as the logarithm of its size.
    LogOfSize,
    /// A matrix is stored as a convolution of one channel for each row: `[rows, 1, columns]`.
    Depthwise,
}

impl Transform {
    /// The stored shape of a tensor.
    pub(crate) fn shape(self, shape: &[usize]) -> Vec<usize> {
        match self {
            Self::Transposed => shape.iter().rev().copied().collect(),
            Self::Depthwise => vec![shape[0], 1, shape[1]],
            _ => shape.to_vec(),
        }
    }

    /// Some `rows` of a tensor of this `shape`, which must be whole heads, or all if they take turns. `read` gives stored rows.
    pub(crate) fn load(
        self,
        shape: &[usize],
        rows: Range<usize>,
        read: impl FnOnce(Range<usize>) -> Result<Tensor>,
    ) -> Result<Tensor> {
        match self {
            Self::None => read(rows),
            Self::Transposed => read(0..shape[1])?
                .narrow(1, rows.start, rows.len())?
                .t()?
                .force_contiguous(),
            Self::LessOne => read(rows)? + 1.0,
            Self::Times(factor) => read(rows)? / factor,
            Self::InterleavedHeads(size) => picked(&read(rows)?, 0, |row| interleaved(row, size)),
            Self::Rows(turns) => picked(&read(rows)?, 0, |row| turns.place(row)),
            Self::Columns(turns) => picked(&read(rows)?, 1, |column| turns.place(column)),
            Self::LogOfSize => read(rows)?.exp()?.neg(),
            Self::Depthwise => read(rows)?.squeeze(1),
        }
    }

    /// The bytes to store for a whole tensor.
    pub(crate) fn store(self, tensor: &Tensor, dtype: DType) -> Result<Vec<u8>> {
        let bytes = |tensor: &Tensor| bytes_of(&tensor.to_dtype(dtype)?);
        match self {
            Self::Transposed => bytes(&tensor.t()?.contiguous()?),
            Self::LessOne => bytes(&(tensor - 1.0)?),
            Self::Times(factor) => bytes(&(tensor * factor)?),
            Self::Columns(turns) => {
                bytes(&picked(tensor, 1, |column| turns.undone().place(column))?)
            }
            Self::LogOfSize => bytes(&tensor.neg()?.log()?),
            Self::Depthwise => bytes(tensor),
            Self::None | Self::InterleavedHeads(_) | Self::Rows(_) => {
                self.store_encoded(bytes(tensor)?, tensor.dim(0)?)
            }
        }
    }

    /// Whether [`store_encoded`](Self::store_encoded) can do it: it changes no more than the order of rows.
    pub(crate) fn keeps_rows(self) -> bool {
        matches!(self, Self::None | Self::InterleavedHeads(_) | Self::Rows(_))
    }

    /// The same for a tensor whose `rows` are encoded already, each on its own.
    pub(crate) fn store_encoded(self, encoded: Vec<u8>, rows: usize) -> Result<Vec<u8>> {
        let place: &dyn Fn(usize) -> usize = match self {
            Self::None => return Ok(encoded),
            Self::InterleavedHeads(size) => &move |row| interleaved(row, size),
            Self::Rows(turns) => &move |row| turns.place(row),
            _ => bail!("quantized rows cannot be stored as {self:?}"),
        };
        let (mut ordered, width) = (vec![0; encoded.len()], encoded.len() / rows);
        for (row, bytes) in encoded.chunks(width).enumerate() {
            ordered[place(row) * width..][..width].copy_from_slice(bytes);
        }
        Ok(ordered)
    }
}

/// Where a row is stored if the halves of each head of this `size` alternate.
fn interleaved(row: usize, size: usize) -> usize {
    row / size * size + row % (size / 2) * 2 + row % size / (size / 2)
}

#[cfg(test)]
mod tests {
    use candle_core::Device;

    use super::*;

    #[test]
    fn each_transform_stores_the_stated_values_and_loads_any_rows_back() -> Result<()> {
        let tensor = Tensor::arange(0f32, 16.0, &Device::Cpu)?.reshape((8, 2))?;
        for (transform, first_stored) in [
            (Transform::None, [0f32, 1.0, 2.0, 3.0]),
            (Transform::Transposed, [0.0, 2.0, 4.0, 6.0]),
            (Transform::LessOne, [-1.0, 0.0, 1.0, 2.0]),
            (Transform::Times(0.5), [0.0, 0.5, 1.0, 1.5]),
            (Transform::InterleavedHeads(4), [0.0, 1.0, 4.0, 5.0]),
        ] {
            let (bytes, shape) = (
                transform.store(&tensor, DType::F32)?,
                transform.shape(tensor.dims()),
            );
            let stored = Tensor::from_raw_buffer(&bytes, DType::F32, &shape, &Device::Cpu)?;
            assert_eq!(stored.flatten_all()?.to_vec1::<f32>()?[..4], first_stored);
            let read = |rows: Range<usize>| stored.narrow(0, rows.start, rows.len());
            assert_eq!(
                transform
                    .load(tensor.dims(), 4..8, read)?
                    .to_vec2::<f32>()?,
                tensor.narrow(0, 4, 4)?.to_vec2::<f32>()?,
                "{transform:?}"
            );
        }
        Ok(())
    }
}
