//! A tokenizer from GGUF metadata.

use std::collections::{BTreeMap, HashSet};

use candle_core::{Error, Result, bail};
use serde_json::{Map, Value, json};

use super::definition::{Token, Tokenizer, added_token};
use super::sentencepiece::definition_of;
use super::special::{ROLES, kind};
use super::splitting::Splitting;
use crate::error::Locate;
use crate::export::gguf::read::Gguf;
use crate::export::gguf::value::Value as Entry;
use crate::llm::read::text_file::read_json;

fn field<'a, T>(file: &'a Gguf, key: &str, read: impl FnOnce(&'a Entry) -> Option<T>) -> Result<T> {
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

pub(crate) fn read(file: &Gguf) -> Result<Tokenizer> {
    let texts = field(file, "tokens", Entry::as_texts)?;
    let kinds = field(file, "token_type", Entry::as_integers).unwrap_or_default();
    let mut roles = BTreeMap::new();
    for [stems, gguf_stems] in ROLES {
        let id = gguf_stems.iter().find_map(|stem| {
            let id = field(file, &format!("{stem}_token_id"), Entry::number).ok();
            id.filter(|id| (0.0..texts.len() as f64).contains(id))
        });
        roles.extend(id.map(|id| (stems[0], id as u32)));
    }
    let (mut definition, adds_bos) = match field(file, "model", Entry::as_text)? {
        "gpt2" => byte_level(file, &texts)?,
        "llama" => {
            // llama.cpp assumes SentencePiece's own numbering.
            for (id, role) in (0..).zip(["unk", "bos", "eos"]).take(texts.len()) {
                roles.entry(role).or_insert(id);
            }
            let unknown = roles.get("unk").map(|&id| texts[id as usize].as_str());
            let scores = field(file, "scores", Entry::as_floats)?;
            (
                definition_of(
                    &texts,
                    scores,
                    unknown,
                    flag(file, "add_space_prefix").unwrap_or(true),
                ),
                true,
            )
        }
        "gemma4" => {
            let unknown = roles.get("unk").map(|&id| texts[id as usize].as_str());
            let mut definition = definition_of(&[], Vec::new(), unknown, false);
            // Within a merge's two tokens, `Ġ` stands for a space.
            let pair = |merge: &String| {
                Vec::from_iter(merge.splitn(2, ' ').map(|token| token.replace('Ġ', " ")))
            };
            let known = HashSet::<&str>::from_iter(texts.iter().map(String::as_str));
            let spelled = |merge: &String| match merge
                .split_once(' ')
                .filter(|(left, right)| known.contains(left) && known.contains(right))
            {
                Some((left, right)) => json!([left, right]),
                None => json!(pair(merge)),
            };
            definition["model"]["merges"] = field(file, "merges", Entry::as_texts)?
                .iter()
                .map(spelled)
                .collect();
            (definition, true)
        }
        other => bail!(
            "the tokenizer `{other:.80}` is not supported; start from the model's Hugging Face folder, and choose an int format"
        ),
    };
    let kinds = kinds.into_iter().chain(std::iter::repeat(kind::NORMAL));
    let tokens = texts
        .into_iter()
        .zip(kinds)
        .map(|(text, kind)| Token { text, kind });
    let tokens: BTreeMap<u32, Token> = (0..).zip(tokens).collect();
    let added = tokens
        .iter()
        .filter(|(_, token)| {
            [kind::UNKNOWN, kind::CONTROL, kind::USER_DEFINED].contains(&token.kind)
        })
        .map(|(&id, token)| added_token(id, &token.text, token.kind != kind::USER_DEFINED));
    definition["version"] = "1.0".into();
    definition["added_tokens"] = added.collect();
    let vocab = tokens
        .iter()
        .map(|(&id, token)| (token.text.clone(), id.into()));
    definition["model"]["vocab"] = vocab.collect::<Map<_, _>>().into();
    let ends = [("bos", adds_bos), ("eos", false)].map(|(role, default)| {
        let adds = flag(file, &format!("add_{role}_token")).unwrap_or(default);
        roles
            .get(role)
            .filter(|_| adds)
            .map(|id| (*id, tokens[id].text.as_str()))
    });
    definition["post_processor"] = post_processor(ends);
    Ok(Tokenizer {
        path: file.path.clone(),
        definition,
        adds_bos: ends[0].is_some(),
        adds_eos: ends[1].is_some(),
        template_adds_bos: false,
        tokens,
        roles,
        cleans_spaces: flag(file, "clean_spaces"),
        prepend_scheme: field(file, "metaspace.prepend_scheme", Entry::as_text)
            .ok()
            .map(str::to_owned),
        settings: Value::Null,
        obstacle: None,
    })
}

/// Puts these tokens before and after each text.
fn post_processor(ends: [Option<(u32, &str)>; 2]) -> Value {
    if ends == [None, None] {
        return Value::Null;
    }
    let around = |part: &str| {
        let [before, after] = ends
            .map(|end| end.map(|(_, text)| json!({"SpecialToken": {"id": text, "type_id": 0}})));
        [
            before,
            Some(json!({"Sequence": {"id": part, "type_id": 0}})),
            after,
        ]
        .into_iter()
        .flatten()
    };
    let entry = |(id, text): (u32, &str)| {
        (
            text.to_owned(),
            json!({"id": text, "ids": [id], "tokens": [text]}),
        )
    };
    json!({
        "type": "TemplateProcessing",
        "single": around("A").collect::<Value>(),
        "pair": around("A").chain(around("B")).collect::<Value>(),
        "special_tokens": ends.into_iter().flatten().map(entry).collect::<Map<_, _>>(),
    })
}

/// The definition without its vocabulary, and whether it starts a text with a token by default.
fn byte_level(file: &Gguf, tokens: &[String]) -> Result<(Value, bool)> {
    let name = field(file, "pre", Entry::as_text).unwrap_or("missing");
    let mut definition = json!({
        "decoder": {"type": "ByteLevel", "add_prefix_space": true, "trim_offsets": true, "use_regex": true},
        "model": {"type": "BPE", "merges": field(file, "merges", Entry::as_texts)?},
    });
    let Some(splitting) = Splitting::named(name) else {
        let original = original(file, tokens).at(format_args!(
            "`tokenizer.ggml.pre` is {name:.80}, which is not known here; put the model's own tokenizer.json beside this file"
        ))?;
        for stage in ["normalizer", "pre_tokenizer", "decoder"] {
            definition[stage] = original[stage].clone();
        }
        definition["model"]["ignore_merges"] = (original["model"]["ignore_merges"] == true).into();
        return Ok((definition, false));
    };
    let composes = flag(file, "normalizer.nfc").unwrap_or(Splitting::composes(name));
    definition["normalizer"] = composes.then(|| json!({"type": "NFC"})).into();
    definition["pre_tokenizer"] = splitting.pre_tokenizer();
    definition["model"]["ignore_merges"] = splitting.whole_words.into();
    Ok((definition, splitting.adds_bos))
}

/// The tokenizer.json beside the file, which must have these tokens.
fn original(file: &Gguf, tokens: &[String]) -> Result<Value> {
    let path = file.path.with_file_name("tokenizer.json");
    let original = read_json(&path)?;
    let agrees = |(text, id): (&String, &Value)| {
        id.as_u64().and_then(|id| tokens.get(id as usize)) == Some(text)
    };
    let vocab = original["model"]["vocab"].as_object();
    if !vocab.is_some_and(|vocab| !vocab.is_empty() && vocab.iter().all(agrees)) {
        bail!("{} has another model's tokens", path.display())
    }
    Ok(original)
}
