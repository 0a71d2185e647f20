//! The first words of texts in many languages and notations. Left to itself, a model writes little but
//! English prose, and a file that is tuned on that alone does worst on all the rest.

use crate::llm::read::tokenizer::encoder::Encoder;
use crate::llm::read::tokenizer::special::kind;

/// The kinds alternate, so that a few windows show several of them.
const PHRASES: [&str; 27] = [
    "Cuando llegamos al pueblo, nadie sabía todavía por qué",
    "import sys\n\ndef read_records(path):\n    ",
    "Die Stadt hat in den letzten Jahren viel dafür getan, dass",
    "#include <stdio.h>\n\nstatic int",
    "今天我们来讨论一个很多人关心的问题：",
    "Il y a plusieurs façons de répondre à cette question, mais",
    "Let $f(x) = \\frac{x^2 - 1}{",
    "В начале прошлого века учёные обнаружили, что",
    "export async function load(options) {\n  const",
    "O governo anunciou nesta semana que não vai",
    "{\n  \"id\": 4172,\n  \"items\": [\n    {\"",
    "この町に来てから、毎朝同じ道を歩いて",
    "## Installation\n\n```sh\n",
    "Per preparare questo piatto bisogna prima di tutto",
    "package server;\n\npublic class",
    "تعتبر هذه المدينة من أقدم المدن في",
    "| Year | Region | Total |\n|---|---|---|\n| 19",
    "Banyak orang belum tahu bahwa cara terbaik untuk",
    "SELECT o.id, COUNT(*) AS",
    "오늘은 많은 사람들이 궁금해하는 문제에 대해",
    "<!DOCTYPE html>\n<html>\n<body>\n  <div class=\"",
    "W ostatnich latach coraz więcej osób decyduje się na",
    "use std::collections::HashMap;\n\npub fn",
    "भारत के इतिहास में यह पहली बार हुआ कि",
    "#!/bin/sh\nset -e\n\nfor",
    "Bu konuda yapılan araştırmalar gösteriyor ki",
    "Trong những năm gần đây, nhiều người đã",
];

/// The tokens of the phrases that take at most `longest`, and that a model of this `vocab` can go on with.
pub(super) fn tokenized(encoder: &Encoder, vocab: u32, longest: usize) -> Vec<Vec<u32>> {
    let is_text = |id: &u32| {
        let kind = encoder.tokenizer.tokens.get(id).map(|token| token.kind);
        *id < vocab && matches!(kind, Some(kind::NORMAL | kind::BYTE | kind::USER_DEFINED))
    };
    let usable = PHRASES.into_iter().filter_map(|phrase| {
        // A tokenizer with no token for unknown letters fails on them.
        let tokens = encoder.encode(phrase, usize::MAX).ok()?;
        let most = longest.min(most_tokens(phrase));
        ((1..=most).contains(&tokens.len()) && tokens.iter().all(is_text)).then_some(tokens)
    });
    usable.collect()
}

/// A tokenizer that needs more than these spells the phrase in bytes, so its model has hardly seen that script.
fn most_tokens(phrase: &str) -> usize {
    phrase.chars().count().max(phrase.len() / 2)
}

#[cfg(test)]
mod tests {
    use candle_core::{Device, Result};
    use serde_json::{Map, json};
    use tokenizers::pre_tokenizers::byte_level::ByteLevel;

    use super::*;
    use crate::llm::read::stored_model::Model;

    #[test]
    fn a_tokenizer_of_single_bytes_gets_the_plain_phrases_that_fit() -> Result<()> {
        let folder = tempfile::tempdir()?;
        let fixture = concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/fixtures/transformers/mistral"
        );
        for name in ["config.json", "model.safetensors"] {
            std::fs::copy(format!("{fixture}/{name}"), folder.path().join(name))?;
        }
        let mut letters = Vec::from_iter(ByteLevel::alphabet());
        letters.sort_unstable();
        let vocab = Map::from_iter(
            (0..)
                .zip(letters)
                .map(|(id, letter)| (letter.into(), json!(id))),
        );
        let definition = json!({
            "version": "1.0",
            "added_tokens": [],
            "pre_tokenizer": {"type": "ByteLevel", "add_prefix_space": false, "trim_offsets": true, "use_regex": true},
            "model": {"type": "BPE", "vocab": vocab, "merges": []},
        });
        std::fs::write(folder.path().join("tokenizer.json"), definition.to_string())?;
        let model = Model::open(folder.path(), &Device::Cpu)?;
        let lazy = model.tokenizer();
        let encoder = lazy.get()?.encoder()?;
        for longest in [0, 30, 128] {
            let found = tokenized(&encoder, 256, longest);
            let plain = PHRASES.iter().filter(|phrase| phrase.is_ascii());
            let expected = plain
                .map(|phrase| phrase.len())
                .filter(|&len| len <= longest);
            assert_eq!(
                Vec::from_iter(found.iter().map(Vec::len)),
                Vec::from_iter(expected)
            );
        }
        // No token beyond the model's vocabulary is given to it.
        assert!(tokenized(&encoder, 48, 128).is_empty());
        Ok(())
    }
}
