//! A text as a model's tokens.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use candle_core::{Result, bail};

use super::chat::prompter::{Prompter, starts_with_bos};
use super::chat::windows::{Losses, Windows};
use super::generation::{Generation, folder_templates, gguf_templates};
use super::source::Source;
use super::stored_model::Model;
use super::text::{Part, Text};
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
        let mut tokenizer = match &*self.model.source {
            Source::Folder(folder) => from_folder::read(folder)?,
            Source::Gguf(file) => from_gguf::read(file).in_file(&file.path)?,
        };
        // A template that cannot be read is refused where it is needed.
        tokenizer.template_adds_bos = !tokenizer.adds_bos
            && self
                .templates(&tokenizer)
                .is_ok_and(|all| starts_with_bos(all, &tokenizer));
        Ok(self.read.get_or_init(|| tokenizer))
    }

    fn templates(&self, tokenizer: &Tokenizer) -> Result<BTreeMap<String, String>> {
        match &*self.model.source {
            Source::Folder(folder) => folder_templates(folder, tokenizer),
            Source::Gguf(file) => Ok(gguf_templates(file)),
        }
    }

    pub(crate) fn generation(&self) -> Result<Generation> {
        let (tokenizer, vocab) = (self.get()?, self.model.architecture.vocab);
        match &*self.model.source {
            Source::Folder(folder) => Generation::of_folder(folder, tokenizer, vocab),
            Source::Gguf(file) => Ok(Generation::of_gguf(file, tokenizer, vocab)),
        }
    }

    pub(crate) fn prompter(&self) -> Result<Prompter<'_>> {
        let tokenizer = self.get()?;
        let templates = self.templates(tokenizer)?;
        Prompter::new(tokenizer.encoder()?, templates).in_file(&self.model.path)
    }

    /// At least `windows` windows of `context` tokens, and up to `surplus` times as many. Also notes on
    /// what of the text they leave out.
    pub(crate) fn windows(
        &self,
        text: &Text,
        [windows, context]: [usize; 2],
        surplus: usize,
    ) -> Result<(Vec<u32>, Vec<String>)> {
        text.require_content()?;
        let needed = windows.saturating_mul(context);
        let wanted = needed.saturating_mul(surplus);
        let (tokens, mut notes) = match text.has_chats() {
            true => self.chat_windows(text, context, wanted)?,
            false => (
                self.get()?.windows(
                    self.get()?.encoder()?.encode(text.as_str(), wanted)?,
                    context,
                    wanted,
                ),
                Vec::new(),
            ),
        };
        if tokens.len() < needed {
            let (found, hint) = match text.has_chats() {
                true => (
                    format!(
                        "gives {} tokens, as each window starts at a user's turn",
                        tokens.len()
                    ),
                    notes.iter().map(|note| format!(" ({note})")).collect(),
                ),
                false => (
                    format!(
                        "has {} tokens",
                        tokens.len() - usize::from(self.get()?.opening().is_some())
                    ),
                    format!(", about {} kB of English", needed.div_ceil(230)),
                ),
            };
            bail!(
                "{}: it {found}, and {windows} windows of {context} need {needed}{hint}; give more text, or ask for fewer windows",
                text.origin.display(),
            )
        }
        if tokens.len() == wanted {
            notes.push(format!("windows are drawn from the text's first {wanted} tokens alone; if it is sorted, shuffle it"));
        }
        Ok((tokens, notes))
    }

    fn chat_windows(
        &self,
        text: &Text,
        context: usize,
        wanted: usize,
    ) -> Result<(Vec<u32>, Vec<String>)> {
        let mut windows = Windows {
            prompter: &self.prompter()?,
            context,
            wanted,
            tokens: Vec::new(),
            losses: Losses::default(),
        };
        for part in text.parts() {
            match part {
                _ if windows.is_full() => break,
                Part::Plain(plain) => windows.add_text(plain)?,
                Part::Chat(chat) => windows
                    .add_conversation(&chat.conversation()?)
                    .at(&chat.place)
                    .in_file(&text.origin)?,
            }
        }
        Ok((windows.tokens, windows.losses.notes(context)))
    }
}

impl Model {
    pub(crate) fn tokenizer(&self) -> LazyTokenizer<'_> {
        LazyTokenizer {
            model: self,
            read: OnceCell::new(),
        }
    }

    /// The first tokens of a text, at most `limit` of them, with no special tokens added but those
    /// that the chat template writes around a conversation's messages.
    pub fn tokenize(&self, text: &Text, limit: usize) -> Result<Vec<u32>> {
        text.require_content()?;
        let (lazy, mut tokens) = (self.tokenizer(), Vec::new());
        if !text.has_chats() {
            return lazy.get()?.encoder()?.encode(text.as_str(), limit);
        }
        let prompter = lazy.prompter()?;
        for part in text.parts() {
            let room = limit - tokens.len();
            tokens.extend(match part {
                _ if room == 0 => break,
                Part::Plain(plain) => prompter.encoder.encode(plain, room)?,
                Part::Chat(chat) => prompter
                    .tokens(&chat.conversation()?, room)
                    .at(&chat.place)
                    .in_file(&text.origin)?,
            });
        }
        Ok(tokens)
    }
}

impl Tokenizer {
    /// Cuts plain text's tokens into windows, `limit` tokens in all, as llama.cpp's perplexity and
    /// imatrix do. If prompts start with BOS, it goes before the text, and takes the place of the first
    /// token of each later window: the model needs it as its attention sink.
    pub(crate) fn windows(&self, mut tokens: Vec<u32>, context: usize, limit: usize) -> Vec<u32> {
        if let Some(bos) = self.opening() {
            tokens.insert(0, bos);
            tokens
                .iter_mut()
                .step_by(context)
                .for_each(|first| *first = bos);
        }
        tokens.truncate(limit);
        tokens
    }
}
