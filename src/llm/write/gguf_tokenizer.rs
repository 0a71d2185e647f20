//! A tokenizer as GGUF metadata.

use std::collections::HashMap;

use candle_core::{Result, bail};
use serde_json::Value as Json;

use crate::export::gguf::value::Value;
use crate::llm::read::tokenizer::definition::{Tokenizer, steps};
use crate::llm::read::tokenizer::special::kind;
use crate::llm::read::tokenizer::splitting::Splitting;

const REMEDY: &str = "choose an int format, or convert the folder with llama.cpp's convert_hf_to_gguf.py and quantize that file, with this one beside it";

const GEMMA4: &str = "gemma4";

/// Values under `tokenizer.ggml`.
type Entries = Vec<(&'static str, Value)>;

/// All but the special tokens' numbers, for a model whose family GGUF calls so.
pub(crate) fn metadata(
    tokenizer: &Tokenizer,
    vocab: usize,
    family: &str,
) -> Result<Vec<(String, Value)>> {
    if let Some(obstacle) = &tokenizer.obstacle {
        bail!("{obstacle}")
    }
    let (model, (tokens, mut kinds)) = (
        &tokenizer.definition["model"],
        vocabulary(tokenizer, vocab)?,
    );
    // The first files state no type, and only BPE has merges.
    let is_bpe = model["type"] == "BPE" || model["type"].is_null() && model["merges"].is_array();
    if !is_bpe {
        bail!(
            "its model is {}, and only BPE can be converted to GGUF; {REMEDY}",
            model["type"]
        )
    }
    let merges = merges(&model["merges"])?;
    let mut entries = match space_prefix(tokenizer) {
        Some(prefix) => sentencepiece(prefix, &tokens, &mut kinds, &merges),
        None => byte_level(tokenizer, &merges)?,
    };
    let is_gemma4 = family == GEMMA4 && space_prefix(tokenizer) == Some(false);
    if is_gemma4 {
        entries = gemma4(&tokens, &mut kinds, &merges);
    }
    let stated = |role| {
        tokenizer
            .roles
            .get(role)
            .is_some_and(|&id| (id as usize) < vocab)
    };
    entries.extend([
        ("tokens", Value::texts(&tokens)),
        ("token_type", Value::integers(&kinds)),
        (
            "add_bos_token",
            Value::flag((tokenizer.adds_bos || is_gemma4) && stated("bos")),
        ),
        (
            "add_eos_token",
            Value::flag(tokenizer.adds_eos && stated("eos")),
        ),
    ]);
    entries.extend(
        tokenizer
            .cleans_spaces
            .map(|cleans| ("clean_spaces", Value::flag(cleans))),
    );
    let scheme = tokenizer.prepend_scheme.as_deref();
    entries.extend(scheme.map(|scheme| ("metaspace.prepend_scheme", Value::text(scheme))));
    Ok(entries
        .into_iter()
        .map(|(key, value)| (format!("tokenizer.ggml.{key}"), value))
        .collect())
}

/// One token and its kind for each row of the embedding, which may have spare rows.
fn vocabulary(tokenizer: &Tokenizer, vocab: usize) -> Result<(Vec<String>, Vec<i32>)> {
    // An added token with no row, such as Gemma 3's image or a fine-tune's `<pad>`, is never predicted.
    let mut beyond = tokenizer.tokens.range(vocab as u32..);
    if let Some((id, token)) = beyond.find(|(_, token)| token.kind == kind::NORMAL) {
        bail!(
            "token {id}, {:?}, is beyond the model's vocabulary of {vocab}; use the model's own tokenizer, remove the token, or choose an int format",
            token.text
        )
    }
    let entry = |id| match tokenizer.tokens.get(&id) {
        // llama.cpp looks for these in the text before it marks the spaces.
        Some(token) if token.kind == kind::USER_DEFINED => {
            (token.text.replace('▁', " "), token.kind)
        }
        Some(token) => (token.text.clone(), token.kind),
        None => (format!("[PAD{id}]"), kind::UNUSED),
    };
    Ok((0..vocab as u32).map(entry).unzip())
}

fn merges(merges: &Json) -> Result<Vec<(&str, &str)>> {
    fn pair(merge: &Json) -> Option<(&str, &str)> {
        match merge.as_str() {
            Some(joined) => joined.split_once(' '),
            None => merge[0].as_str().zip(merge[1].as_str()),
        }
    }
    match merges
        .as_array()
        .and_then(|all| all.iter().map(pair).collect())
    {
        Some(pairs) => Ok(pairs),
        None => bail!("its merges are damaged; copy it again"),
    }
}

fn byte_level(tokenizer: &Tokenizer, merges: &[(&str, &str)]) -> Result<Entries> {
    let definition = &tokenizer.definition;
    let normalizers = steps(&definition["normalizer"], "normalizers");
    if let Some(other) = normalizers.iter().find(|step| step["type"] != "NFC") {
        bail!(
            "its normalizer {} cannot be converted to GGUF; {REMEDY}",
            other["type"]
        )
    }
    let Some(splitting) = Splitting::of(definition) else {
        bail!("its pre-tokenizer splits text in a way whose GGUF name is not known here; {REMEDY}")
    };
    let (name, composes) = (splitting.names[0], !normalizers.is_empty());
    let merges: Vec<_> = merges
        .iter()
        .map(|(left, right)| format!("{left} {right}"))
        .collect();
    let mut entries = vec![
        ("model", Value::text("gpt2")),
        ("pre", Value::text(name)),
        ("merges", Value::texts(&merges)),
    ];
    let prefix = tokenizer.settings["add_prefix_space"].as_bool();
    entries.extend(prefix.map(|prefix| ("add_space_prefix", Value::flag(prefix))));
    if composes || Splitting::composes(name) {
        entries.push(("normalizer.nfc", Value::flag(composes)));
    }
    Ok(entries)
}

/// For a tokenizer in the manner of Llama 2, which only marks the spaces and falls back on bytes:
/// whether it puts a space before a text.
fn space_prefix(tokenizer: &Tokenizer) -> Option<bool> {
    let definition = &tokenizer.definition;
    let (mut marks, mut prefix) = (false, false);
    let stages = [
        ("normalizer", "normalizers"),
        ("pre_tokenizer", "pretokenizers"),
    ];
    for step in stages
        .iter()
        .flat_map(|(stage, key)| steps(&definition[stage], key))
    {
        match step["type"].as_str()? {
            "Prepend" if step["prepend"] == "▁" => prefix = true,
            "Replace" if step["pattern"]["String"] == " " && step["content"] == "▁" => {
                marks = true
            }
            "Metaspace" if step["replacement"] == "▁" && step["split"] == false => {
                marks = true;
                prefix |= step["prepend_scheme"] != "never" && step["add_prefix_space"] != false;
            }
            // Gemma splits at spaces when none is left.
            "Split" if marks && step["pattern"]["String"] == " " && step["invert"] == false => {}
            _ => return None,
        }
    }
    let stated = tokenizer.settings["add_prefix_space"].as_bool();
    (marks && tokenizer.is_sentencepiece()).then_some(stated.unwrap_or(prefix))
}

/// SentencePiece joins the pair that makes the best-scored token, so a token's score is the rank of
/// the first merge that makes it, negated.
fn sentencepiece(
    prefix: bool,
    tokens: &[String],
    kinds: &mut [i32],
    merges: &[(&str, &str)],
) -> Entries {
    let ranked = merges.iter().enumerate().rev();
    let ranks: HashMap<_, _> = ranked
        .map(|(rank, (left, right))| (format!("{left}{right}"), rank))
        .collect();
    let score = |token| -(*ranks.get(token).unwrap_or(&merges.len()) as f32);
    for (token, kind) in tokens.iter().zip(kinds) {
        let digits = token
            .strip_prefix("<0x")
            .and_then(|rest| rest.strip_suffix('>'));
        if digits.is_some_and(|hex| hex.len() == 2 && u8::from_str_radix(hex, 16).is_ok()) {
            *kind = kind::BYTE;
        }
    }
    vec![
        ("model", Value::text("llama")),
        ("pre", Value::text("default")),
        (
            "scores",
            Value::floats(&tokens.iter().map(score).collect::<Vec<_>>()),
        ),
        ("add_space_prefix", Value::flag(prefix)),
    ]
}

/// Gemma 4's tokenizer is SentencePiece's too, but llama.cpp runs it by its merges.
fn gemma4(tokens: &[String], kinds: &mut [i32], merges: &[(&str, &str)]) -> Entries {
    // llama.cpp's chat parser must see these, and it does not see control tokens.
    const SHOWN: [&str; 7] = [
        "<|channel>",
        "<channel|>",
        "<|tool_call>",
        "<tool_call|>",
        "<|tool_response>",
        "<tool_response|>",
        "<|\"|>",
    ];
    for (_, kind) in tokens
        .iter()
        .zip(kinds)
        .filter(|(token, _)| SHOWN.contains(&token.as_str()))
    {
        *kind = kind::USER_DEFINED;
    }
    let joined = |&(left, right): &(&str, &str)| {
        [left, right].map(|token| token.replace(' ', "Ġ")).join(" ")
    };
    vec![
        ("model", Value::text(GEMMA4)),
        ("scores", Value::floats(&vec![-1000.0; tokens.len()])),
        (
            "merges",
            Value::texts(&Vec::from_iter(merges.iter().map(joined))),
        ),
        ("add_space_prefix", Value::flag(false)),
    ]
}
