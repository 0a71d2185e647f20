//! GGUF metadata from a folder's byte-level BPE tokenizer.

use candle_core::{Result, bail};
use serde_json::Value as Json;

use crate::error::Locate;
use crate::export::gguf::value::Value;
use crate::llm::read::folder::Folder;
use crate::llm::read::text_file::{read_json, read_text};
use crate::llm::read::tokenizer::special::{SPECIAL, kind};
use crate::llm::read::tokenizer::splitting;

const REMEDY: &str = "convert the folder with llama.cpp's convert_hf_to_gguf.py and quantize that file, or choose an int format";

pub(crate) fn metadata(folder: &Folder, vocab: usize) -> Result<Vec<(String, Value)>> {
    let [path, settings, template] = [
        "tokenizer.json",
        "tokenizer_config.json",
        "chat_template.jinja",
    ]
    .map(|name| folder.path.join(name));
    let definition = read_json(&path).at(REMEDY)?;
    let settings = if settings.exists() {
        read_json(&settings)?
    } else {
        Json::Null
    };
    let pre = splitting_name(&definition).in_file(&path)?;
    let (tokens, kinds) = vocabulary(&definition, vocab).in_file(&path)?;
    let merge = |merge: &Json| {
        merge
            .as_str()
            .map(str::to_owned)
            .or_else(|| Some(format!("{} {}", merge[0].as_str()?, merge[1].as_str()?)))
    };
    let Some(merges) = definition["model"]["merges"]
        .as_array()
        .and_then(|merges| merges.iter().map(merge).collect::<Option<Vec<_>>>())
    else {
        bail!("{}: its merges are damaged", path.display())
    };
    let mut values = vec![
        ("model".to_owned(), Value::text("gpt2")),
        ("pre".to_owned(), Value::text(pre)),
        ("tokens".to_owned(), Value::texts(&tokens)),
        ("token_type".to_owned(), Value::integers(&kinds)),
        ("merges".to_owned(), Value::texts(&merges)),
        (
            "add_bos_token".to_owned(),
            Value::flag(
                starts_with_a_token(&definition["post_processor"])
                    || settings["add_bos_token"] == true,
            ),
        ),
    ];
    for (stem, gguf_stem) in SPECIAL {
        let (named, numbered) = (
            &settings[format!("{stem}_token")],
            &folder.config[format!("{stem}_token_id")],
        );
        let by_name = named
            .as_str()
            .or(named["content"].as_str())
            .and_then(|name| tokens.iter().position(|token| token == name));
        let id = by_name
            .or(numbered
                .as_u64()
                .or(numbered[0].as_u64())
                .map(|id| id as usize))
            .filter(|&id| id < vocab);
        values.extend(id.map(|id| (format!("{gguf_stem}_token_id"), Value::u32(id as u32))));
    }
    let mut metadata: Vec<_> = values
        .into_iter()
        .map(|(key, value)| (format!("tokenizer.ggml.{key}"), value))
        .collect();
    let from_file = template
        .exists()
        .then(|| read_text(&template, 1 << 20).in_file(&template))
        .transpose()?;
    let listed = settings["chat_template"]
        .as_array()
        .and_then(|all| all.iter().find(|entry| entry["name"] == "default"));
    let template = from_file.as_deref().or(listed
        .map_or(&settings["chat_template"], |entry| &entry["template"])
        .as_str());
    metadata.extend(
        template.map(|template| ("tokenizer.chat_template".to_owned(), Value::text(template))),
    );
    Ok(metadata)
}

fn splitting_name(definition: &Json) -> Result<&'static str> {
    let normalizer = &definition["normalizer"];
    let plain = normalizer.is_null()
        || normalizer["type"] == "NFC"
        || normalizer["normalizers"]
            .as_array()
            .is_some_and(Vec::is_empty);
    match splitting::name_of(&definition["pre_tokenizer"]) {
        Some(name) if plain && definition["model"]["type"] == "BPE" => Ok(name),
        _ => bail!(
            "only byte-level BPE that splits text as GPT-2, SmolLM, Llama 3 or Qwen2 does can be converted to GGUF; {REMEDY}"
        ),
    }
}

/// One token and its kind for each row of the embedding, which may have spare rows.
fn vocabulary(definition: &Json, vocab: usize) -> Result<(Vec<String>, Vec<i32>)> {
    let mut entries: Vec<_> = (0..vocab)
        .map(|id| (format!("[PAD{id}]"), kind::UNUSED))
        .collect();
    let normal = definition["model"]["vocab"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(token, id)| (Some(token.as_str()), id, kind::NORMAL));
    let added = definition["added_tokens"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|added| {
            (
                added["content"].as_str(),
                &added["id"],
                if added["special"] == true {
                    kind::CONTROL
                } else {
                    kind::USER_DEFINED
                },
            )
        });
    for (token, id, kind) in normal.chain(added) {
        match (
            token,
            id.as_u64().and_then(|id| entries.get_mut(id as usize)),
        ) {
            (Some(token), Some(entry)) => *entry = (token.to_owned(), kind),
            _ => bail!(
                "token {id} is damaged or beyond the model's vocabulary of {vocab}; use the model's own tokenizer"
            ),
        }
    }
    Ok(entries.into_iter().unzip())
}

fn starts_with_a_token(processor: &Json) -> bool {
    !processor["single"][0]["SpecialToken"].is_null()
        || processor["processors"]
            .as_array()
            .is_some_and(|all| all.iter().any(starts_with_a_token))
}
