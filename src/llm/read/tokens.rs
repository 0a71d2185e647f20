//! A text as a model's tokens.

use candle_core::{Result, bail};

use super::stored_model::Model;
use super::text::Text;
use super::tokenizer::encoder::Tokenizer;
use crate::error::Locate;

impl Model {
    /// The first tokens of a text, at most `limit` of them, with no special tokens added.
    pub fn tokenize(&self, text: &Text, limit: usize) -> Result<Vec<u32>> {
        Tokenizer::of(self)?
            .encode(&text.content, limit)
            .in_file(&self.path)
    }

    /// Tokens for at least `windows` windows of `context`, and for up to `surplus` times as many.
    pub(crate) fn enough_tokens(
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
