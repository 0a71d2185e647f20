//! Turns text into tokens.

use std::collections::BTreeSet;

use candle_core::{Error, Result};
use tokenizers::{Model, OffsetType, PreTokenizer};

use super::definition::Tokenizer;
use crate::error::Locate;

/// Bytes of text that are tokenized at once. The tokenizer needs a hundred times as much memory.
const PIECE: usize = 1 << 16;

pub(crate) struct Encoder<'a> {
    pub(crate) tokenizer: &'a Tokenizer,
    parsed: tokenizers::Tokenizer,
}

impl Tokenizer {
    pub(crate) fn encoder(&self) -> Result<Encoder<'_>> {
        let parse = || {
            let mut parsed = self
                .definition
                .to_string()
                .parse::<tokenizers::Tokenizer>()?;
            parsed.with_padding(None).with_truncation(None)?;
            Ok(parsed)
        };
        let parsed = parse().map_err(|error: tokenizers::Error| Error::msg(error));
        Ok(Encoder {
            tokenizer: self,
            parsed: parsed.at("its tokenizer is damaged").in_file(&self.path)?,
        })
    }
}

impl Encoder<'_> {
    /// The tokens of a text without its marks, which keep an added token from being found across
    /// them. Nor do merges make one of the `special` tokens.
    pub(crate) fn encode_marked(
        &self,
        text: &str,
        mark: char,
        special: &BTreeSet<&str>,
    ) -> Result<Vec<u32>> {
        let (parsed, model) = (&self.parsed, self.parsed.get_model());
        let encode = || {
            let mut pieces = parsed
                .get_added_vocabulary()
                .extract_and_normalize(parsed.get_normalizer(), text);
            pieces.normalize(|piece| {
                if piece.get().contains(mark) {
                    piece.filter(|letter| letter != mark);
                }
                Ok(())
            })?;
            if let Some(splitter) = parsed.get_pre_tokenizer() {
                splitter.pre_tokenize(&mut pieces)?;
            }
            pieces.tokenize(|piece| {
                let mut tokens = Vec::new();
                for token in model.tokenize(piece.get())? {
                    if special.contains(token.value.as_str()) && piece.get().contains(&token.value)
                    {
                        for letter in token.value.chars() {
                            tokens.extend(model.tokenize(&letter.to_string())?);
                        }
                    } else {
                        tokens.push(token);
                    }
                }
                Ok(tokens)
            })?;
            pieces.into_encoding(None, 0, OffsetType::None)
        };
        let encoding = encode().map_err(Error::msg).in_file(&self.tokenizer.path)?;
        Ok(encoding.get_ids().to_vec())
    }

    /// The first tokens of a text, at most `limit` of them, with no special tokens added.
    ///
    /// It goes through the text in pieces that end between words. Each is encoded after the letter
    /// before it, so that the tokenizer does not treat it as the start of a text.
    pub(crate) fn encode(&self, text: &str, limit: usize) -> Result<Vec<u32>> {
        let ids = |text: &str| {
            self.parsed
                .encode_fast(text, false)
                .map(|encoding| encoding.get_ids().to_vec())
                .map_err(Error::msg)
                .in_file(&self.tokenizer.path)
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
