//! A text as a model's tokens.

use std::cell::OnceCell;

use candle_core::{Result, bail};

use super::stored_model::{Model, Source};
use super::text::Text;
use super::tokenizer::definition::Tokenizer;
use super::tokenizer::{from_folder, from_gguf};
use crate::error::Locate;

/// Reads a model's tokenizer when it is first needed. Plain rounding within one format never is.
pub(crate) struct LazyTokenizer<'a> {
    model: &'a Model,
    read: OnceCell<Tokenizer>,
}

impl LazyTokenizer<'_> {
    pub(crate) fn get(&self) -> Result<&Tokenizer> {
        if let Some(tokenizer) = self.read.get() {
            return Ok(tokenizer);
        }
        let tokenizer = match &self.model.source {
            Source::Folder(folder) => from_folder::read(folder)?,
            Source::Gguf(file) => from_gguf::read(file).in_file(&file.path)?,
        };
        Ok(self.read.get_or_init(|| tokenizer))
    }
}

impl Model {
    pub(crate) fn tokenizer(&self) -> LazyTokenizer<'_> {
        LazyTokenizer {
            model: self,
            read: OnceCell::new(),
        }
    }

    /// The first tokens of a text, at most `limit` of them, with no special tokens added.
    pub fn tokenize(&self, text: &Text, limit: usize) -> Result<Vec<u32>> {
        self.tokenizer().get()?.encode(&text.content, limit)
    }
}

impl Tokenizer {
    /// Tokens for at least `windows` windows of `context`, and for up to `surplus` times as many.
    pub(crate) fn enough_tokens(
        &self,
        text: &Text,
        [windows, context]: [usize; 2],
        surplus: usize,
    ) -> Result<Vec<u32>> {
        let (needed, added) = (
            windows.saturating_mul(context),
            usize::from(self.opening().is_some()),
        );
        let tokens = self.encode(&text.content, needed.saturating_mul(surplus) - added)?;
        if tokens.len() + added < needed {
            bail!(
                "{}: it has {} tokens, and {windows} windows of {context} need {needed}, about {} kB of English; give more text, or ask for fewer windows",
                text.origin.display(),
                tokens.len(),
                needed.div_ceil(230)
            )
        }
        Ok(tokens)
    }

    /// Cuts tokens into windows as llama.cpp's perplexity and imatrix do. If prompts start with BOS,
    /// it goes before the text, and takes the place of the first token of each later window: the
    /// model needs it as its attention sink.
    pub(crate) fn windows(&self, mut tokens: Vec<u32>, context: usize) -> Vec<u32> {
        if let Some(bos) = self.opening() {
            tokens.insert(0, bos);
            tokens
                .iter_mut()
                .step_by(context)
                .for_each(|first| *first = bos);
        }
        tokens
    }
}
