//! ONNX's tensors.

use candle_core::{Result, bail};
use prost::bytes::Bytes;

use super::schema::tensor::{DATA_TYPE, DIMS, FLOAT_DATA, NAME, RAW_DATA};
use crate::export::protobuf::Message;

/// The types of elements, with their numbers in a file.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Element {
    F32 = 1,
    U8 = 2,
    I8 = 3,
    I64 = 7,
    F16 = 10,
    U4 = 21,
    I4 = 22,
}

impl Element {
    pub(super) fn is_of(self, tensor: &Message) -> bool {
        tensor.number(DATA_TYPE) == Some(self as u64)
    }

    /// A tensor of this type, without a name.
    pub(super) fn tensor(self, dims: &[usize], data: Vec<u8>) -> Message {
        let add = |tensor: Message, &dim: &usize| tensor.with(DIMS, dim as u64);
        let tensor = dims.iter().fold(Message::default(), add);
        tensor.with(DATA_TYPE, self as u64).with(RAW_DATA, data)
    }
}

fn bytes_of(values: &[f32]) -> Vec<u8> {
    values.iter().flat_map(|one| one.to_le_bytes()).collect()
}

pub(super) fn floats(dims: &[usize], values: &[f32]) -> Message {
    Element::F32.tensor(dims, bytes_of(values))
}

/// A list of sizes or places, as `Reshape` and `Slice` take them.
pub(super) fn integers(values: &[i64]) -> Message {
    let data = values.iter().flat_map(|one| one.to_le_bytes());
    Element::I64.tensor(&[values.len()], data.collect())
}

/// Gives an `f32` tensor other values, and keeps its other fields.
pub(super) fn overwrite(tensor: &mut Message, values: &[f32]) {
    tensor.remove(FLOAT_DATA);
    tensor.set(RAW_DATA, bytes_of(values));
}

/// The transpose of a row-major matrix with so many `rows`.
pub(super) fn transposed(values: &[f32], rows: usize) -> Vec<f32> {
    let columns = values.len() / rows;
    let value = |at: usize| values[at % rows * columns + at / rows];
    (0..values.len()).map(value).collect()
}

/// The values of an `f32` tensor.
#[derive(Clone)]
pub(super) struct Floats {
    pub(super) dims: Vec<usize>,
    data: Bytes,
}

impl Floats {
    /// None for a tensor of another type, or an empty one.
    pub(super) fn of(tensor: &Message) -> Result<Option<Self>> {
        if !Element::F32.is_of(tensor) {
            return Ok(None);
        }
        let data = tensor.chunks(RAW_DATA).last().cloned().unwrap_or_else(|| {
            let runs = tensor.chunks(FLOAT_DATA);
            runs.flat_map(|run| run.iter().copied()).collect()
        });
        let dims = tensor.numbers(DIMS).unwrap_or_default();
        let bytes = dims
            .iter()
            .try_fold(4, |all: u64, &dim| all.checked_mul(dim));
        if bytes != Some(data.len() as u64) {
            bail!(
                "`{}` has the shape {dims:?}, but {} bytes of float32; export the graph again",
                tensor.text(NAME),
                data.len()
            )
        }
        let dims = dims.into_iter().map(|dim| dim as usize).collect();
        Ok((!data.is_empty()).then_some(Self { dims, data }))
    }

    pub(super) fn len(&self) -> usize {
        self.data.len() / 4
    }

    pub(super) fn at(&self, place: usize) -> f32 {
        f32::from_le_bytes(self.data.as_chunks().0[place])
    }
}
