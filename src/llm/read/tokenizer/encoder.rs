//! Turns text into tokens.

use candle_core::{Error, Result};

use super::from_gguf;
use crate::error::Locate;
use crate::llm::read::stored_model::{Model, Source};
use crate::llm::read::text_file::read_json;

/// Bytes of text that are tokenized at once. The tokenizer needs a hundred times as much memory.
const PIECE: usize = 1 << 16;

pub(crate) struct Tokenizer(tokenizers::Tokenizer);

impl Tokenizer {
    pub(crate) fn of(model: &Model) -> Result<Self> {
        let (definition, path) = match &model.source {
            Source::Folder(folder) => {
                let path = folder.path.join("tokenizer.json");
                (
                    read_json(&path)
                        .at("the model needs the tokenizer.json that transformers saves")?,
                    path,
                )
            }
            Source::Gguf(file) => (
                from_gguf::definition(file).in_file(&file.path)?,
                file.path.clone(),
            ),
        };
        let parsed = definition
            .to_string()
            .parse::<tokenizers::Tokenizer>()
            .and_then(|mut tokenizer| {
                tokenizer.with_padding(None).with_truncation(None)?;
                Ok(tokenizer)
            });
        parsed
            .map(Self)
            .map_err(Error::msg)
            .at("its tokenizer is damaged")
            .in_file(&path)
    }

    /// Goes through the text in pieces that end between words. Each is encoded after the letter
    /// before it, so that the tokenizer does not treat it as the start of a text.
    pub(crate) fn encode(&self, text: &str, limit: usize) -> Result<Vec<u32>> {
        let ids = |text: &str| {
            self.0
                .encode_fast(text, false)
                .map(|encoding| encoding.get_ids().to_vec())
                .map_err(Error::msg)
        };
        let (mut tokens, mut start, mut lead) = (Vec::new(), 0, 0);
        while start < text.len() && tokens.len() < limit {
            let ahead = text.as_bytes().get(start + PIECE..).unwrap_or_default();
            let is_gap = |three: &[u8]| {
                three[0].is_ascii_alphabetic() && three[1] == b' ' && three[2].is_ascii_alphabetic()
            };
            let gap = ahead
                .windows(3)
                .take(PIECE)
                .position(is_gap)
                .map(|at| start + PIECE + at + 1);
            let end = gap
                .or((start + 2 * PIECE..text.len()).find(|&at| text.is_char_boundary(at)))
                .unwrap_or(text.len());
            let skipped = ids(&text[start - lead..start])?.len();
            tokens.extend(ids(&text[start - lead..end])?.into_iter().skip(skipped));
            (start, lead) = (end, usize::from(gap.is_some()));
        }
        tokens.truncate(limit);
        Ok(tokens)
    }
}
