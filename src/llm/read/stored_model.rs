//! A model on disk, read one tensor at a time.

use std::collections::BTreeSet;
use std::hash::Hasher;
use std::ops::Range;
use std::path::{Path, PathBuf};

use candle_core::{DType, Device, Result, Tensor, bail};

use super::folder::Folder;
use super::{gguf_file, model_path};
use crate::error::{Locate, listing};
use crate::export::container::{bytes_of, require_finite};
use crate::export::gguf::read::Gguf;
use crate::ggml::decode::decode;
use crate::ggml::types::TensorType;
use crate::llm::family::description::{Config, Family};
use crate::llm::family::registry;
use crate::llm::model::architecture::Architecture;
use crate::llm::model::layers::Weights;
use crate::llm::model::tensors::TensorSpec;

/// Values of the embedding or the head that are in memory at once.
const SLAB: usize = 1 << 22;
/// Tokens whose logits, for one such slab, are in memory at once.
pub(crate) const SLAB_TOKENS: usize = 512;

#[derive(Debug)]
pub(crate) enum Source {
    Folder(Folder),
    Gguf(Gguf),
}

/// A language model of a [supported family](crate::llm). Its weights stay on disk, and are read a
/// block at a time.
#[derive(Debug)]
pub struct Model {
    pub(crate) path: PathBuf,
    pub(crate) source: Source,
    pub(crate) family: &'static Family,
    pub(crate) config: Config,
    pub(crate) architecture: Architecture,
    pub(crate) device: Device,
}

impl Model {
    /// Opens a Hugging Face folder or a GGUF file, and checks its configuration and the shapes of
    /// all its tensors. Quantized weights, including those this crate writes, are read as floats.
    pub fn open(path: impl AsRef<Path>, device: &Device) -> Result<Self> {
        let path = path.as_ref();
        let (family, description, source) = if path.is_dir() {
            model_path::check_folder(path).in_file(path)?;
            let (folder, family, description) = Folder::open(path)?;
            (family, description, Source::Folder(folder))
        } else {
            model_path::check_file(path).in_file(path)?;
            let file = gguf_file::open(path)?;
            let (family, description) = registry::from_gguf(&file).in_file(path)?;
            (family, description, Source::Gguf(file))
        };
        let model = Self {
            path: path.to_owned(),
            source,
            family,
            config: description.config,
            architecture: description.architecture,
            device: device.clone(),
        };
        model.check_tensors().in_file(path)?;
        Ok(model)
    }

    fn check_tensors(&self) -> Result<()> {
        let mut unused: BTreeSet<&String> = match &self.source {
            Source::Folder(folder) => folder.shards.names().collect(),
            Source::Gguf(file) => file.tensors.keys().collect(),
        };
        for spec in self.architecture.tensors() {
            let names = match &self.source {
                Source::Folder(folder) => folder.check(spec)?,
                Source::Gguf(file) => match &file.stored(&spec.gguf.name)?.shape {
                    shape if *shape == spec.gguf.transform.shape(&spec.shape) => {
                        vec![spec.gguf.name.clone()]
                    }
                    shape => bail!(
                        "`{}` has shape {shape:?}, but the metadata call for {:?}",
                        spec.gguf.name,
                        spec.gguf.transform.shape(&spec.shape)
                    ),
                },
            };
            for name in &names {
                unused.remove(name);
            }
        }
        unused.retain(|name| match self.source {
            Source::Folder(_) => !self.family.ignored.iter().any(|end| name.ends_with(end)),
            Source::Gguf(_) => self
                .config
                .gguf_vectors
                .iter()
                .all(|(known, _)| name != known),
        });
        if !unused.is_empty() {
            bail!(
                "it has tensors that a supported {} model does not: {}; start from the plain float model, with any adapter merged into it",
                self.family.model_type,
                listing(unused)
            )
        }
        Ok(())
    }

    /// Some rows of a tensor, in `f32` and as the model computes with it.
    pub(crate) fn rows(&self, spec: &TensorSpec, rows: Range<usize>) -> Result<Tensor> {
        let read = || {
            let tensor = match &self.source {
                Source::Folder(folder) => {
                    let stored = |rows| folder.rows(spec, rows);
                    spec.hf.transform.load(&spec.shape, rows, stored)?
                }
                Source::Gguf(file) => {
                    let (name, about) = (&spec.gguf.name, file.stored(&spec.gguf.name)?);
                    spec.gguf.transform.load(&spec.shape, rows, |rows| {
                        let shape = [&[rows.len()], &about.shape[1..]].concat();
                        decode(about.dtype, &file.rows(name, rows)?, &shape)
                    })?
                }
            };
            require_finite(spec.name(), &tensor)?;
            tensor.to_device(&self.device)
        };
        read().in_file(&self.path)
    }

    pub(crate) fn head_rows(&self, rows: Range<usize>) -> Result<Tensor> {
        self.rows(self.architecture.head_matrix(), rows)
    }

    /// The type in which a GGUF file holds a copy of a tensor.
    pub(crate) fn gguf_type(&self, spec: &TensorSpec) -> Result<TensorType> {
        Ok(match &self.source {
            Source::Gguf(file) => file.stored(&spec.gguf.name)?.dtype,
            // llama.cpp wants what is never quantized in f32.
            Source::Folder(folder) if !spec.is_quantizable() || folder.scheme(spec).is_some() => {
                TensorType::F32
            }
            Source::Folder(folder) => match folder.float_dtype(spec)? {
                DType::F16 => TensorType::F16,
                DType::BF16 => TensorType::BF16,
                _ => TensorType::F32,
            },
        })
    }

    pub(crate) fn tensor(&self, spec: &TensorSpec) -> Result<Tensor> {
        self.rows(spec, 0..spec.shape[0])
    }

    /// Hashes every value of every tensor. Decoding them also refuses a damaged one before any work.
    pub(crate) fn hash_weights(&self, hasher: &mut impl Hasher) -> Result<()> {
        for spec in self.architecture.tensors() {
            let parts: Vec<_> = match spec.is_vocabulary() {
                true => self.slabs().collect(),
                false => std::iter::once(0..spec.shape[0]).collect(),
            };
            for rows in parts {
                hasher.write(&bytes_of(&self.rows(spec, rows)?)?);
            }
        }
        Ok(())
    }

    /// The tensors of one block, under their names within it.
    pub(crate) fn block_weights(&self, block: usize) -> Result<Weights> {
        self.gather(block, |spec| self.tensor(spec))
    }

    /// The same, with each tensor from `read`.
    pub(crate) fn gather(
        &self,
        block: usize,
        read: impl Fn(&TensorSpec) -> Result<Tensor>,
    ) -> Result<Weights> {
        let tensors = self.architecture.blocks[block]
            .tensors
            .iter()
            .map(|spec| Ok((spec.local_name(), read(spec)?)));
        tensors.collect()
    }

    pub(crate) fn slabs(&self) -> impl Iterator<Item = Range<usize>> {
        let (vocab, rows) = (
            self.architecture.vocab,
            SLAB.div_ceil(self.architecture.hidden),
        );
        (0..vocab)
            .step_by(rows)
            .map(move |start| start..vocab.min(start + rows))
    }
}
