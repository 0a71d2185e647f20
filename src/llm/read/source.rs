//! A model's tensors in either format, under whichever of their names a file has them.

use std::ops::Range;

use candle_core::{DType, Result, Tensor, bail};

use super::folder::Folder;
use crate::export::container::require_finite;
use crate::export::gguf::read::Gguf;
use crate::ggml::decode::decode;
use crate::ggml::types::TensorType;
use crate::llm::model::storage::Stored;
use crate::llm::model::tensors::{Role, TensorSpec};

#[derive(Debug)]
pub(crate) enum Source {
    Folder(Folder),
    Gguf(Gguf),
}

impl Source {
    fn stored(&self, spec: &TensorSpec) -> Stored {
        match self {
            Self::Folder(folder) => folder.stored(spec),
            Self::Gguf(file) => spec.gguf.among(|name| file.tensors.contains_key(name)),
        }
    }

    /// Checks the types and shapes of what stores a tensor, and returns its names.
    pub(super) fn check(&self, spec: &TensorSpec) -> Result<Vec<String>> {
        let file = match self {
            Self::Folder(folder) => return folder.check(spec),
            Self::Gguf(file) => file,
        };
        // llama.cpp drops outer dimensions of 1.
        let significant =
            |shape: &[usize]| Vec::from_iter(shape.iter().copied().skip_while(|&size| size == 1));
        let checked = |(name, wanted): (String, Vec<usize>)| match &file.stored(&name)?.shape {
            shape if significant(shape) == significant(&wanted) => Ok(name),
            shape => bail!("`{name}` has shape {shape:?}, but the metadata call for {wanted:?}"),
        };
        spec.holders(&self.stored(spec))
            .into_iter()
            .map(checked)
            .collect()
    }

    /// Some rows of a tensor, in `f32` and as the model computes with it.
    pub(super) fn rows(&self, spec: &TensorSpec, rows: Range<usize>) -> Result<Tensor> {
        let stored = self.stored(spec);
        let values = |(name, range): (String, Range<usize>)| match self {
            Self::Folder(folder) => folder.values(spec, &name, range),
            Self::Gguf(file) => decode(
                file.stored(&name)?.dtype,
                &file.values(&name, range.clone())?,
                &[range.len()],
            ),
        };
        let tensor = stored.transform.load(&spec.shape, rows, |rows| {
            let shape = [&[rows.len()], &stored.transform.shape(&spec.shape)[1..]].concat();
            Tensor::cat(
                &spec
                    .places(&stored, rows)
                    .into_iter()
                    .map(values)
                    .collect::<Result<Vec<_>>>()?,
                0,
            )?
            .reshape(shape)
        })?;
        require_finite(spec.name(), &tensor).map(|()| tensor)
    }

    /// The bytes of a tensor's rows as they are stored, unless a folder has it packed.
    pub(crate) fn bytes(&self, spec: &TensorSpec) -> Result<Vec<u8>> {
        let stored = self.stored(spec);
        let parts = spec
            .places(&stored, 0..stored.transform.shape(&spec.shape)[0])
            .into_iter()
            .map(|(name, range)| match self {
                Self::Folder(folder) => folder.shards.bytes_at(&name, range),
                Self::Gguf(file) => file.values(&name, range),
            });
        parts
            .reduce(|all, part| {
                all.and_then(|mut all| part.map(|part| all.extend(part)).map(|()| all))
            })
            .unwrap_or(Ok(Vec::new()))
    }

    /// The type in which a GGUF file holds a copy of a tensor.
    pub(crate) fn gguf_type(&self, spec: &TensorSpec) -> Result<TensorType> {
        // llama.cpp wants what is never quantized in f32, but for one large matrix.
        let is_f32 = !spec.is_quantizable() && spec.role != Role::BlockProjection;
        Ok(match self {
            Self::Gguf(file) => file.stored(&self.stored(spec).name)?.dtype,
            Self::Folder(folder) if is_f32 || folder.scheme(spec).is_some() => TensorType::F32,
            Self::Folder(folder) => match folder.float_dtype(spec)? {
                DType::F16 => TensorType::F16,
                DType::BF16 => TensorType::BF16,
                _ => TensorType::F32,
            },
        })
    }
}
