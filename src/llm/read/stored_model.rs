//! A model on disk, read one tensor at a time.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hasher;
use std::ops::Range;
use std::path::{Path, PathBuf};

use candle_core::{DType, Device, Result, Tensor, bail};
use candle_nn::VarBuilder;

use super::folder::Folder;
use super::{gguf_config, model_path};
use crate::error::{Locate, listing};
use crate::export::container::{bytes_of, require_finite};
use crate::export::gguf::read::Gguf;
use crate::ggml::decode::decode;
use crate::ggml::types::TensorType;
use crate::llm::model::architecture::Architecture;
use crate::llm::model::tensor_names::{ROPE_DIVISORS, Spec};

/// Values of the embedding or the head that are in memory at once.
const SLAB: usize = 1 << 22;
/// Tokens whose logits, for one such slab, are in memory at once.
pub(crate) const SLAB_TOKENS: usize = 512;

#[derive(Debug)]
pub(crate) enum Source {
    Folder(Folder),
    Gguf(Gguf),
}

/// A Llama, Mistral, Qwen2, Qwen3 or Gemma 3 model. Its weights stay on disk, and are read a block
/// at a time.
#[derive(Debug)]
pub struct Model {
    pub(crate) path: PathBuf,
    pub(crate) source: Source,
    pub(crate) architecture: Architecture,
    pub(crate) device: Device,
}

impl Model {
    /// Opens a Hugging Face folder or a GGUF file, and checks its configuration and the shapes of
    /// all its tensors. Quantized weights, including those this crate writes, are read as floats.
    pub fn open(path: impl AsRef<Path>, device: &Device) -> Result<Self> {
        let path = path.as_ref();
        let (architecture, source) = if path.is_dir() {
            model_path::check_folder(path).in_file(path)?;
            let (folder, architecture) = Folder::open(path)?;
            (architecture, Source::Folder(folder))
        } else {
            model_path::check_file(path).in_file(path)?;
            let file = Gguf::open(path)?;
            (gguf_config::read(&file).in_file(path)?, Source::Gguf(file))
        };
        let model = Self {
            path: path.to_owned(),
            source,
            architecture,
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
                Source::Folder(folder) => folder.check(&spec)?,
                Source::Gguf(file) => match &file.stored(&spec.gguf_name)?.shape {
                    shape if *shape == spec.shape => vec![spec.gguf_name],
                    shape => bail!(
                        "`{}` has shape {shape:?}, but the metadata call for {:?}",
                        spec.gguf_name,
                        spec.shape
                    ),
                },
            };
            for name in &names {
                unused.remove(name);
            }
        }
        unused.retain(|name| match self.source {
            // Older checkpoints hold rope tables, which loaders work out from the config instead.
            Source::Folder(_) => !["inv_freq", "cos_cached", "sin_cached"]
                .iter()
                .any(|table| name.ends_with(&format!("rotary_emb.{table}"))),
            Source::Gguf(_) => *name != ROPE_DIVISORS || self.architecture.rope_divisors.is_none(),
        });
        if !unused.is_empty() {
            bail!(
                "it has tensors that a supported {} model does not: {}; start from the plain float model, with any adapter merged into it",
                self.architecture.family.name(),
                listing(unused)
            )
        }
        Ok(())
    }

    /// Some rows of a tensor, as `f32` in the layout of transformers. A norm's weights are the
    /// factors themselves.
    pub(crate) fn rows(&self, spec: &Spec, rows: Range<usize>) -> Result<Tensor> {
        let read = || {
            let tensor = match &self.source {
                Source::Folder(folder) if spec.is_shifted => (folder.rows(spec, rows)? + 1.0)?,
                Source::Folder(folder) => folder.rows(spec, rows)?,
                Source::Gguf(file) => {
                    let shape = [&[rows.len()], &spec.shape[1..]].concat();
                    let stored = decode(
                        file.stored(&spec.gguf_name)?.dtype,
                        &file.rows(&spec.gguf_name, rows.clone())?,
                        &shape,
                    )?;
                    let order = rows
                        .clone()
                        .map(|row| (spec.gguf_row(row) - rows.start) as u32);
                    stored.index_select(&Tensor::from_iter(order, &Device::Cpu)?, 0)?
                }
            };
            require_finite(&spec.name, &tensor)?;
            tensor.to_device(&self.device)
        };
        read().in_file(&self.path)
    }

    pub(crate) fn head_rows(&self, rows: Range<usize>) -> Result<Tensor> {
        self.rows(&self.architecture.head(), rows)
    }

    /// The type in which a GGUF file holds a copy of a tensor.
    pub(crate) fn gguf_type(&self, spec: &Spec) -> Result<TensorType> {
        Ok(match &self.source {
            Source::Gguf(file) => file.stored(&spec.gguf_name)?.dtype,
            // llama.cpp wants norms and biases in f32.
            Source::Folder(folder)
                if spec.shape.len() == 1 || folder.packed.is_some() && spec.is_block_matrix() =>
            {
                TensorType::F32
            }
            Source::Folder(folder) => match folder.shards.float_dtype(&spec.name, &spec.shape)? {
                DType::F16 => TensorType::F16,
                DType::BF16 => TensorType::BF16,
                _ => TensorType::F32,
            },
        })
    }

    pub(crate) fn tensor(&self, spec: &Spec) -> Result<Tensor> {
        self.rows(spec, 0..spec.shape[0])
    }

    /// Hashes every value of every tensor. Decoding them also refuses a damaged one before any work.
    pub(crate) fn hash_weights(&self, hasher: &mut impl Hasher) -> Result<()> {
        for spec in self.architecture.tensors() {
            let parts: Vec<_> = match spec.block.is_none() && spec.shape.len() == 2 {
                true => self.slabs().collect(),
                false => std::iter::once(0..spec.shape[0]).collect(),
            };
            for rows in parts {
                hasher.write(&bytes_of(&self.rows(&spec, rows)?)?);
            }
        }
        Ok(())
    }

    /// The tensors of one block, under their names within it.
    pub(crate) fn block_weights(&self, block: usize) -> Result<VarBuilder<'static>> {
        self.gather(block, |spec| self.tensor(spec))
    }

    /// The same, with each tensor from `read`.
    pub(crate) fn gather(
        &self,
        block: usize,
        read: impl Fn(&Spec) -> Result<Tensor>,
    ) -> Result<VarBuilder<'static>> {
        let specs = self.architecture.block_tensors(block);
        let tensors = specs
            .iter()
            .map(|spec| Ok((spec.local_name().to_owned(), read(spec)?)));
        Ok(VarBuilder::from_tensors(
            tensors.collect::<Result<HashMap<_, _>>>()?,
            DType::F32,
            &self.device,
        ))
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
