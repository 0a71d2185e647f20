//! Scores a model on a text.

use candle_core::{Result, bail};

use super::read::predictor::{Predictor, Score, score_predictor};
use super::read::stored_model::Model;
use super::read::text::Text;
use super::read::tokenizer::definition::Tokenizer;

/// Whether a reference reads the windows as the text that they came from. One SentencePiece tokenizer
/// puts a leading space differently in its two formats, and a reference need not have the chat
/// template, so there the tokens' texts decide.
fn agree(
    [ours, theirs]: [&Tokenizer; 2],
    text: &Text,
    tokens: &[u32],
    context: usize,
) -> Result<bool> {
    let same_texts = tokens.iter().all(|&id| ours.text(id) == theirs.text(id));
    if text.has_chats() || same_texts && ours.is_sentencepiece() && theirs.is_sentencepiece() {
        return Ok(same_texts);
    }
    let read = theirs.encoder()?.encode(text.as_str(), tokens.len())?;
    Ok(ours.windows(read, context, tokens.len()) == tokens)
}

impl Model {
    /// Scores the first `windows` runs of `context` tokens of a text, each on its own. If the model's
    /// prompts start with BOS, so does each run, as in llama.cpp's `perplexity`. In conversations each
    /// run starts at a user's turn. The reference must have the same vocabulary.
    pub fn score(
        &self,
        text: &Text,
        context: usize,
        windows: usize,
        reference: Option<&Model>,
    ) -> Result<Score> {
        if context < 2 || windows == 0 {
            bail!(
                "{windows} windows of {context} tokens leave nothing to predict; give at least 1 window of 2"
            )
        }
        self.rope(context)?;
        let (lazy, vocab) = (self.tokenizer(), self.architecture.vocab);
        let (tokens, _) = lazy.windows(text, [windows, context], 1)?;
        if let Some(other) = reference
            && (other.architecture.vocab != vocab
                || !agree(
                    [lazy.get()?, other.tokenizer().get()?],
                    text,
                    &tokens,
                    context,
                )?)
        {
            bail!(
                "{} and {} tokenize differently; give the model that was quantized as the reference",
                self.path.display(),
                other.path.display()
            )
        }

        drop(lazy);
        let ours = Predictor::new(self, &tokens, context)?;
        let theirs = reference
            .map(|other| Predictor::new(other, &tokens, context))
            .transpose()?;
        let predictors = Vec::from_iter([&ours].into_iter().chain(&theirs));
        score_predictor(self, &predictors, &tokens, context)
    }
}
