//! Turns text into tokens.

use candle_core::{Error, Result};

use super::definition::Tokenizer;
use crate::error::Locate;

/// Bytes of text that are tokenized at once. The tokenizer needs a hundred times as much memory.
const PIECE: usize = 1 << 16;

impl Tokenizer {
    /// The first tokens of a text, at most `limit` of them, with no special tokens added.
    pub(crate) fn encode(&self, text: &str, limit: usize) -> Result<Vec<u32>> {
        let parsed = self
            .definition
            .to_string()
            .parse::<tokenizers::Tokenizer>()
            .and_then(|mut encoder| {
                encoder.with_padding(None).with_truncation(None)?;
                Ok(Encoder(encoder))
            });
        let encoder = parsed.map_err(Error::msg).at("its tokenizer is damaged");
        encoder
            .and_then(|encoder| encoder.encode(text, limit))
            .in_file(&self.path)
    }
}

struct Encoder(tokenizers::Tokenizer);

impl Encoder {
    /// Goes through the text in pieces that end between words. Each is encoded after the letter
    /// before it, so that the tokenizer does not treat it as the start of a text.
    fn encode(&self, text: &str, limit: usize) -> Result<Vec<u32>> {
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
