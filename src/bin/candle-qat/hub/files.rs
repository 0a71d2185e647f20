//! Which files of a repository a model needs.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use candle_core::Device;
use candle_qat::llm::Model;
use serde_json::Value;

use super::id::is_gguf;
use super::snapshot::{Snapshot, is_weights};

const CONFIG: &str = "config.json";
const ADAPTER: &str = "adapter_config.json";
const SINGLE: &str = "model.safetensors";
const INDEX: &str = "model.safetensors.index.json";

/// How the names begin, in lower case, of the small files that are read or carried into an output.
const SMALL: [&str; 20] = [
    "tokenizer.",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "vocab.json",
    "merges.txt",
    "tekken.json",
    "tiktoken.model",
    "chat_template.",
    "additional_chat_templates/",
    "generation_config.json",
    "preprocessor_config.json",
    "processor_config.json",
    "video_preprocessor_config.json",
    "modules.json",
    "readme.md",
    "license",
    "licence",
    "notice",
    "use_policy",
];

/// Null for a file that is missing or damaged: opening the model says which.
fn json(path: &Path) -> Value {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    serde_json::from_str(text.trim_start_matches('\u{feff}')).unwrap_or_default()
}

/// Downloads a GGUF file or a folder's files, and returns the path to open.
pub fn fetch(snapshot: &Snapshot, file: Option<&str>) -> Result<PathBuf> {
    let ggufs = Vec::from_iter(snapshot.names.iter().map(String::as_str).filter(|name| {
        is_gguf(name) && split_stem(name).is_none_or(|(_, part, _)| part == "00001")
    }));
    let has_safetensors = snapshot
        .names
        .iter()
        .any(|name| name.ends_with(".safetensors"));
    let path = match (file, &ggufs[..]) {
        (Some(file), _) if ggufs.is_empty() || snapshot.has(file) => gguf(snapshot, file)?,
        (None, _) if has_safetensors => folder(snapshot)?,
        (None, [only]) => gguf(snapshot, only)?,
        (None, []) => bail!(
            "no safetensors or GGUF weights of it are to be had; if it has others, load it in transformers, save it with `save_pretrained`, and give that folder"
        ),
        _ => bail!(
            "choose one of its files, as OWNER/NAME/FILE.gguf: {:.2000}",
            ggufs.join(", ")
        ),
    };
    snapshot.complete()?;
    Ok(path)
}

/// The stem, the number and the end of a name such as `model-00001-of-00003.gguf`.
fn split_stem(name: &str) -> Option<(&str, &str, &str)> {
    let (start, end) = name.rsplit_once("-of-")?;
    let (stem, part) = start.rsplit_once('-')?;
    (part.len() == 5 && part.bytes().all(|digit| digit.is_ascii_digit()))
        .then_some((stem, part, end))
}

/// A GGUF file, with all other parts if it is one of a split model.
fn gguf(snapshot: &Snapshot, file: &str) -> Result<PathBuf> {
    let model = |name| split_stem(name).map(|(stem, _, end)| (stem, end));
    for part in snapshot
        .names
        .iter()
        .filter(|name| model(file).is_some() && model(name) == model(file))
    {
        snapshot.get(part)?;
    }
    snapshot.get(file)
}

fn folder(snapshot: &Snapshot) -> Result<PathBuf> {
    let folder = snapshot.folder.clone();
    // What opening the model will refuse anyway is not worth gigabytes of weights.
    if snapshot.has(ADAPTER) {
        return snapshot.get(ADAPTER).map(|_| folder);
    }
    let config = snapshot.get(CONFIG)?;
    let blames_config =
        |error: candle_core::Error| error.to_string().starts_with(&*config.to_string_lossy());
    if Model::open(&folder, &Device::Cpu).is_err_and(blames_config) {
        return Ok(folder);
    }
    let get_all = |is_needed: &dyn Fn(&str) -> bool| {
        let mut needed = snapshot.names.iter().filter(|name| is_needed(name));
        needed.try_for_each(|name| snapshot.get(name).map(drop))
    };
    get_all(&|name| {
        !is_weights(name)
            && SMALL
                .iter()
                .any(|start| name.to_lowercase().starts_with(start))
    })?;
    let config = json(&config);
    if [&config, &json(&folder.join("tokenizer_config.json"))]
        .iter()
        .any(|file| !file["auto_map"].is_null())
    {
        get_all(&|name| {
            !name.contains('/')
                && [".py", ".tiktoken", ".model"]
                    .iter()
                    .any(|end| name.ends_with(end))
        })?;
    }
    let usual = [SINGLE, INDEX].into_iter().find(|name| snapshot.has(name));
    match config["transformers_weights"].as_str().or(usual) {
        Some(index) if index.ends_with(".json") => {
            let index = json(&snapshot.get(index)?);
            let shards = index["weight_map"].as_object().into_iter().flatten();
            for shard in BTreeSet::from_iter(shards.filter_map(|(_, shard)| shard.as_str())) {
                snapshot.get(shard)?;
            }
        }
        Some(single) => drop(snapshot.get(single)?),
        None => get_all(&|name| !name.contains('/') && name.ends_with(".safetensors"))?,
    }
    Ok(folder)
}
