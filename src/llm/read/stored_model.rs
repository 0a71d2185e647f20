//! A model on disk, read one tensor at a time.

use std::collections::BTreeSet;
use std::hash::Hasher;
use std::ops::Range;
use std::path::{Path, PathBuf};

use std::sync::Arc;

use candle_core::{Device, Result, Tensor, bail};

use super::folder::Folder;
use super::source::Source;
use super::tower;
use super::{gguf_file, model_path};
use crate::error::{Locate, listing};
use crate::export::container::bytes_of;
use crate::llm::family::description::{Config, Family};
use crate::llm::family::registry;
use crate::llm::model::architecture::Architecture;
use crate::llm::model::layers::{Reader, Weights};
use crate::llm::model::tensors::TensorSpec;

/// Values of the embedding or the head that are in memory at once.
const SLAB: usize = 1 << 22;
/// Tokens whose logits, for one such slab, are in memory at once.
pub(crate) const SLAB_TOKENS: usize = 512;

/// A language model of a [supported family](crate::llm). Its weights stay on disk, and are read a
/// block at a time.
#[derive(Debug)]
pub struct Model {
    pub(crate) path: PathBuf,
    pub(crate) source: Arc<Source>,
    pub(crate) family: &'static Family,
    pub(crate) config: Arc<Config>,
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
            source: Arc::new(source),
            family,
            config: Arc::new(description.config),
            architecture: description.architecture,
            device: device.clone(),
        };
        model.check_tensors().in_file(path)?;
        Ok(model)
    }

    fn check_tensors(&self) -> Result<()> {
        let mut unused: BTreeSet<&String> = match &*self.source {
            Source::Folder(folder) => folder.shards.names().collect(),
            Source::Gguf(file) => file.tensors.keys().collect(),
        };
        for spec in self.architecture.tensors() {
            for name in &self.source.check(spec)? {
                unused.remove(name);
            }
        }
        unused.retain(|name| !self.config.unused.contains(name));
        unused.retain(|name| match *self.source {
            Source::Folder(_) => {
                !self.family.ignored.iter().any(|end| name.ends_with(end))
                    && self
                        .family
                        .with_tower
                        .as_ref()
                        .and(tower::root_of(name))
                        .is_none()
            }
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

    /// The same model, as it is best computed for an output that `is_folder` or is not.
    pub(crate) fn for_output(&self, is_folder: bool) -> Self {
        let mut architecture = self.architecture.clone();
        if is_folder {
            architecture.order_as_in_folders();
        }
        Self {
            path: self.path.clone(),
            source: self.source.clone(),
            config: self.config.clone(),
            device: self.device.clone(),
            architecture,
            ..*self
        }
    }

    /// What gives [`rows`](Self::rows), and needs no borrowed model.
    pub(crate) fn reader(&self) -> Reader {
        let (source, path, device) = (self.source.clone(), self.path.clone(), self.device.clone());
        Arc::new(move |spec, rows| source.rows(spec, rows).in_file(&path)?.to_device(&device))
    }

    /// Some rows of a tensor, in `f32` and as the model computes with it.
    pub(crate) fn rows(&self, spec: &TensorSpec, rows: Range<usize>) -> Result<Tensor> {
        self.reader()(spec, rows)
    }

    pub(crate) fn head_rows(&self, rows: Range<usize>) -> Result<Tensor> {
        self.rows(self.architecture.head_matrix(), rows)
    }

    pub(crate) fn tensor(&self, spec: &TensorSpec) -> Result<Tensor> {
        self.rows(spec, 0..spec.shape[0])
    }

    /// Hashes every value of every tensor. Decoding them also refuses a damaged one before any work.
    pub(crate) fn hash_weights(&self, hasher: &mut impl Hasher) -> Result<()> {
        for spec in self.architecture.tensors() {
            for rows in slabs_of(spec) {
                hasher.write(&bytes_of(&self.rows(spec, rows)?)?);
            }
        }
        Ok(())
    }

    pub(crate) fn block_weights(&self, block: usize) -> Result<Weights> {
        Weights::new(&self.architecture.blocks[block].tensors, self.reader())
    }

    /// Those of the head's matrix.
    pub(crate) fn slabs(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        slabs_of(self.architecture.head_matrix())
    }
}

/// The rows of a tensor, in the parts that are in memory at once: for experts, one's.
pub(crate) fn slabs_of(spec: &TensorSpec) -> impl Iterator<Item = Range<usize>> + use<> {
    let (all, each) = (
        spec.shape[0],
        if spec.is_vocabulary() {
            SLAB.div_ceil(spec.columns())
        } else {
            spec.rows_of(0).len()
        },
    );
    (0..all)
        .step_by(each)
        .map(move |start| start..all.min(start + each))
}
