//! tokenizer.json from GGUF metadata.

use std::collections::HashMap;

use candle_core::{Error, Result, bail};
use serde_json::{Map, Value, json};

use super::special::kind;
use super::splitting;
use crate::export::gguf::read::Gguf;
use crate::export::gguf::value::Value as Entry;

pub(crate) fn field<'a, T>(
    file: &'a Gguf,
    key: &str,
    read: impl FnOnce(&'a Entry) -> Option<T>,
) -> Result<T> {
    let key = format!("tokenizer.ggml.{key}");
    file.get(&key).and_then(read).ok_or_else(|| {
        Error::Msg(format!(
            "`{key}` is missing or has the wrong type; convert the model again, with its tokenizer"
        ))
    })
}

fn flag(file: &Gguf, key: &str) -> Option<bool> {
    field(file, key, Entry::number)
        .ok()
        .map(|value| value != 0.0)
}

pub(crate) fn special<'a>(
    file: &Gguf,
    tokens: &'a [String],
    stem: &str,
) -> Option<(usize, &'a String)> {
    let id = field(file, &format!("{stem}_token_id"), Entry::number).ok()? as usize;
    Some((id, tokens.get(id)?))
}

pub(crate) fn definition(file: &Gguf) -> Result<Value> {
    let tokens = field(file, "tokens", Entry::as_texts)?;
    let kinds = field(file, "token_type", Entry::as_integers).unwrap_or_default();
    let (mut definition, adds_bos) = match field(file, "model", Entry::as_text)? {
        "gpt2" => byte_level(file)?,
        "llama" => (sentencepiece(file, &tokens)?, true),
        other => bail!(
            "the tokenizer `{other:.80}` is not supported; start from the model's Hugging Face folder"
        ),
    };
    let added = tokens
        .iter()
        .zip(kinds)
        .enumerate()
        .filter(|(_, (_, kind))| [kind::UNKNOWN, kind::CONTROL, kind::USER_DEFINED].contains(kind));
    let added = added.map(|(id, (token, kind))| {
        json!({"id": id, "content": token, "single_word": false, "lstrip": false, "rstrip": false, "normalized": false, "special": kind != kind::USER_DEFINED})
    });
    definition["version"] = "1.0".into();
    definition["added_tokens"] = added.collect();
    definition["model"]["vocab"] = tokens
        .iter()
        .enumerate()
        .map(|(id, token)| (token.clone(), id.into()))
        .collect::<Map<_, _>>()
        .into();
    if let Some((id, bos)) =
        special(file, &tokens, "bos").filter(|_| flag(file, "add_bos_token").unwrap_or(adds_bos))
    {
        let (start, part) = (
            json!({"SpecialToken": {"id": bos, "type_id": 0}}),
            |id: &str| json!({"Sequence": {"id": id, "type_id": 0}}),
        );
        definition["post_processor"] = json!({
            "type": "TemplateProcessing",
            "single": [start, part("A")],
            "pair": [start, part("A"), start, part("B")],
            "special_tokens": {bos: {"id": bos, "ids": [id], "tokens": [bos]}},
        });
    }
    Ok(definition)
}

/// The definition without its vocabulary, and whether it starts a text with a token by default.
fn byte_level(file: &Gguf) -> Result<(Value, bool)> {
    let found = field(file, "pre", Entry::as_text)?;
    let Some(name) = splitting::NAMES
        .iter()
        .find(|names| names.contains(&found))
        .map(|names| names[0])
    else {
        bail!(
            "`tokenizer.ggml.pre` is {found:.80}, and only {} are supported; start from the model's Hugging Face folder",
            splitting::NAMES.concat().join(", ")
        )
    };
    let definition = json!({
        "normalizer": (name == "qwen2").then(|| json!({"type": "NFC"})),
        "pre_tokenizer": splitting::pre_tokenizer(name),
        "decoder": {"type": "ByteLevel", "add_prefix_space": true, "trim_offsets": true, "use_regex": true},
        "model": {"type": "BPE", "ignore_merges": name == "llama-bpe", "merges": field(file, "merges", Entry::as_texts)?},
    });
    Ok((definition, name == "llama-bpe"))
}

/// SentencePiece joins the pair that makes the best-scored token, which is BPE with every such
/// pair as a merge, in the order of the scores.
fn sentencepiece(file: &Gguf, tokens: &[String]) -> Result<Value> {
    const LONGEST: usize = 256;
    let scores: HashMap<&str, f32> = tokens
        .iter()
        .map(String::as_str)
        .zip(field(file, "scores", Entry::as_floats)?)
        .collect();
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
    if flag(file, "add_space_prefix").unwrap_or(true) {
        normalizers.push(json!({"type": "Prepend", "prepend": "▁"}));
        decoders.push(json!({"type": "Strip", "content": " ", "start": 1, "stop": 0}));
    }
    Ok(json!({
        "normalizer": {"type": "Sequence", "normalizers": normalizers},
        "decoder": {"type": "Sequence", "decoders": decoders},
        "model": {
            "type": "BPE",
            "byte_fallback": true,
            "unk_token": special(file, tokens, "unknown").map(|(_, token)| token),
            "merges": merges.iter().map(|(_, pair)| pair).collect::<Vec<_>>(),
        },
    }))
}
