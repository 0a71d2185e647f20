//! A model on disk, read one tensor at a time.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hasher;
use std::ops::Range;
use std::path::{Path, PathBuf};

use candle_core::{DType, Device, Module, Result, Tensor, bail};
use candle_nn::VarBuilder;

use super::architecture::{Architecture, Spec};
use super::block::{Block, Rope};
use super::folder::Folder;
use super::text::read_json;
use super::tokenizer::Tokenizer;
use super::{Text, gguf_config, hf_config};
use crate::error::{Locate, listing};
use crate::export::container::{bytes_of, require_finite};
use crate::export::gguf::{Gguf, blocks};
use crate::ops::data::to_vec;
use crate::ops::linear::linear;
use crate::quant::Start;
use crate::{Config, Qat, nn};

/// Values of the embedding or the head that are in memory at once.
const SLAB: usize = 1 << 22;
/// Tokens whose logits, for one such slab, are in memory at once.
pub(super) const SLAB_TOKENS: usize = 512;

#[derive(Debug)]
pub(super) enum Source {
    Folder(Folder),
    Gguf(Gguf),
}

/// A Llama, Qwen2 or Qwen3 model. Its weights stay on disk, and are read a block at a time.
#[derive(Debug)]
pub struct Model {
    pub(super) path: PathBuf,
    pub(super) source: Source,
    pub(super) architecture: Architecture,
    pub(super) device: Device,
}

impl Model {
    /// Opens a Hugging Face folder or a GGUF file, and checks its configuration and the shapes of
    /// all its tensors. Quantized weights, including those this crate writes, are read as floats.
    pub fn open(path: impl AsRef<Path>, device: &Device) -> Result<Self> {
        let path = path.as_ref();
        let (architecture, source) = if path.is_dir() {
            let config_path = path.join("config.json");
            let config = read_json(&config_path)?;
            (
                hf_config::read(&config).in_file(&config_path)?,
                Source::Folder(Folder::open(path, config)?),
            )
        } else {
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
            Source::Folder(folder) => folder.index.keys().collect(),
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
        // Checkpoints often carry these copies of what the configuration already says.
        unused.retain(|name| {
            !name.ends_with("rotary_emb.inv_freq")
                && !["lm_head.weight", gguf_config::ROPE_DIVISORS].contains(&name.as_str())
        });
        if !unused.is_empty() {
            bail!(
                "it has tensors that a supported {} model does not: {}",
                self.architecture.family.name(),
                listing(unused)
            )
        }
        Ok(())
    }

    /// Some rows of a tensor, as `f32` in the layout of transformers.
    pub(super) fn rows(&self, spec: &Spec, rows: Range<usize>) -> Result<Tensor> {
        let read = || {
            let tensor = match &self.source {
                Source::Folder(folder) => folder.rows(spec, rows)?,
                Source::Gguf(file) => {
                    let shape = [&[rows.len()], &spec.shape[1..]].concat();
                    let stored = blocks::decode(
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

    pub(super) fn tensor(&self, spec: &Spec) -> Result<Tensor> {
        self.rows(spec, 0..spec.shape[0])
    }

    /// Hashes every value of every tensor. Decoding them also refuses a damaged one before any work.
    pub(super) fn hash_weights(&self, hasher: &mut impl Hasher) -> Result<()> {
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
    pub(super) fn block_weights(&self, block: usize) -> Result<VarBuilder<'static>> {
        self.gather(block, |spec| self.tensor(spec))
    }

    /// The same, with each tensor from `read`.
    pub(super) fn gather(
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

    /// A block whose scales, if it has any, are yet to be calibrated.
    pub(super) fn block(
        &self,
        config: Config,
        weights: VarBuilder,
        rope: &Rope,
    ) -> Result<(Block, Qat)> {
        Qat::new(config, Start::Calibration).build(weights, |qat, vb| {
            Block::new(&self.architecture, rope, qat, vb)
        })
    }

    /// Sends `states` through a block with these weights.
    pub(super) fn advance(&self, states: &Tensor, weights: VarBuilder, rope: &Rope) -> Result<()> {
        self.block(Config::float(), weights, rope)?
            .0
            .advance(states)
    }

    pub(super) fn slabs(&self) -> impl Iterator<Item = Range<usize>> {
        let (vocab, rows) = (
            self.architecture.vocab,
            SLAB.div_ceil(self.architecture.hidden),
        );
        (0..vocab)
            .step_by(rows)
            .map(move |start| start..vocab.min(start + rows))
    }

    /// `[windows, context, hidden]` for whole windows of tokens.
    pub(super) fn embed(&self, tokens: &[u32], context: usize) -> Result<Tensor> {
        let Architecture { vocab, hidden, .. } = self.architecture;
        if let Some(token) = tokens.iter().find(|&&token| token as usize >= vocab) {
            bail!(
                "{}: token {token} is beyond its vocabulary of {vocab}; use the model's own tokenizer",
                self.path.display()
            )
        }
        let mut states = vec![0f32; tokens.len() * hidden];
        for slab in self.slabs() {
            let table = to_vec(&self.rows(&self.architecture.embedding(), slab.clone())?)?;
            for (state, &token) in states
                .chunks_mut(hidden)
                .zip(tokens)
                .filter(|(_, token)| slab.contains(&(**token as usize)))
            {
                state.copy_from_slice(&table[(token as usize - slab.start) * hidden..][..hidden]);
            }
        }
        Tensor::from_vec(
            states,
            (tokens.len() / context, context, hidden),
            &self.device,
        )
    }

    pub(super) fn rope(&self, context: usize) -> Result<Rope> {
        if !(1..=self.architecture.context).contains(&context) {
            bail!(
                "{}: a context of {context} tokens is not within its 1 to {}",
                self.path.display(),
                self.architecture.context
            )
        }
        Rope::new(&self.architecture, context, &self.device)
    }

    /// What the head reads, for whole windows of tokens.
    pub(super) fn final_states(&self, tokens: &[u32], context: usize) -> Result<Tensor> {
        let (rope, a) = (self.rope(context)?, &self.architecture);
        let states = self.embed(tokens, context)?;
        for block in 0..a.blocks {
            self.advance(&states, self.block_weights(block)?, &rope)?;
        }
        self.final_norm()?.forward(&states)
    }

    pub(super) fn final_norm(&self) -> Result<nn::RmsNorm> {
        let a = &self.architecture;
        let weights = VarBuilder::from_tensors(
            [("weight".to_owned(), self.tensor(&a.final_norm())?)].into(),
            DType::F32,
            &self.device,
        );
        nn::rms_norm(a.hidden, a.eps, weights)
    }

    /// The logits after each token of one sequence, as `[tokens, vocabulary]`.
    pub fn logits(&self, tokens: &[u32]) -> Result<Tensor> {
        let (states, head) = (
            self.final_states(tokens, tokens.len())?.squeeze(0)?,
            self.architecture.head(),
        );
        let parts = self
            .slabs()
            .map(|slab| linear(&states, &self.rows(&head, slab)?, None));
        Tensor::cat(&parts.collect::<Result<Vec<_>>>()?, 1)
    }

    /// The first tokens of a text, at most `limit` of them, with no special tokens added.
    pub fn tokenize(&self, text: &Text, limit: usize) -> Result<Vec<u32>> {
        Tokenizer::of(self)?
            .encode(&text.content, limit)
            .in_file(&self.path)
    }

    /// Tokens for at least `windows` windows of `context`, and for up to `surplus` times as many.
    pub(super) fn enough_tokens(
        &self,
        text: &Text,
        [windows, context]: [usize; 2],
        surplus: usize,
    ) -> Result<Vec<u32>> {
        let needed = windows.saturating_mul(context);
        let tokens = self.tokenize(text, needed.saturating_mul(surplus))?;
        if tokens.len() < needed {
            bail!(
                "{}: it has {} tokens, and {windows} windows of {context} need {needed}, about {} kB of English; give more text, or ask for fewer windows",
                text.origin.display(),
                tokens.len(),
                needed.div_ceil(230)
            )
        }
        Ok(tokens)
    }
}
