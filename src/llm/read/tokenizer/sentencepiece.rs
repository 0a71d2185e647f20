//! SentencePiece's BPE as a tokenizer.json.

use std::collections::HashMap;

use serde_json::{Value, json};

/// SentencePiece joins the pair that makes the best-scored token, which is BPE with every such
/// pair as a merge, in the order of the scores.
///
/// The definition lacks its vocabulary.
pub(super) fn definition_of(
    tokens: &[String],
    scores: Vec<f32>,
    unknown: Option<&str>,
    adds_space: bool,
) -> Value {
    const LONGEST: usize = 256;
    let scores: HashMap<&str, f32> = tokens.iter().map(String::as_str).zip(scores).collect();
    let splits = tokens
        .iter()
        .filter(|token| token.len() <= LONGEST)
        .flat_map(|token| {
            token
                .char_indices()
                .skip(1)
                .map(move |(at, _)| (token, token.split_at(at)))
        });
    let known =
        splits.filter(|(_, (left, right))| scores.contains_key(left) && scores.contains_key(right));
    let mut merges: Vec<_> = known
        .filter_map(|(token, pair)| Some((*scores.get(token.as_str())?, pair)))
        .collect();
    merges.sort_by(|a, b| b.0.total_cmp(&a.0));
    let replace = |from: &str, to: &str| json!({"type": "Replace", "pattern": {"String": from}, "content": to});
    let (mut normalizers, mut decoders) = (
        vec![replace(" ", "▁")],
        vec![
            replace("▁", " "),
            json!({"type": "ByteFallback"}),
            json!({"type": "Fuse"}),
        ],
    );
    if adds_space {
        normalizers.push(json!({"type": "Prepend", "prepend": "▁"}));
        decoders.push(json!({"type": "Strip", "content": " ", "start": 1, "stop": 0}));
    }
    json!({
        "normalizer": {"type": "Sequence", "normalizers": normalizers},
        "decoder": {"type": "Sequence", "decoders": decoders},
        "model": {
            "type": "BPE",
            "byte_fallback": true,
            "unk_token": unknown,
            "merges": merges.iter().map(|(_, pair)| pair).collect::<Vec<_>>(),
        },
    })
}
