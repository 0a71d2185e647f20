//! Every file of a folder but its weights.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use candle_core::{Error, Result};
use serde_json::{Value, json};

use crate::error::Locate;
use crate::export::compressed;
use crate::llm::model::tensors::{Role, TensorSpec};
use crate::llm::read::card::Card;
use crate::llm::read::folder::Folder;
use crate::llm::read::generation::{DEFAULT_TEMPLATE, Generation, TEMPLATE_FOLDER};
use crate::llm::read::model_path::{entries, has_ending};
use crate::llm::read::source::Source;
use crate::llm::read::stored_model::Model;
use crate::llm::read::text_file::read_text;
use crate::llm::read::tokenizer::definition::{Tokenizer, steps};
use crate::llm::read::tokenizer::special::kind;
use crate::llm::read::tokens::LazyTokenizer;
use crate::llm::read::tower;
use crate::llm::read::version::VERSION;

/// Paths within the folder, and contents.
pub(crate) type Files = Vec<(PathBuf, Vec<u8>)>;

/// How the names of the files that are carried over from a folder begin.
const CARRIED: [&str; 17] = [
    "tokenizer.",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "vocab.json",
    "merges.txt",
    "tekken.json",
    "tiktoken.model",
    "chat_template.",
    "generation_config.json",
    "preprocessor_config.json",
    "processor_config.json",
    "video_preprocessor_config.json",
    "license",
    "licence",
    "notice",
    "use_policy",
];

fn pretty(name: &str, value: &Value) -> (PathBuf, Vec<u8>) {
    (name.into(), format!("{value:#}\n").into_bytes())
}

pub(crate) fn files(
    model: &Model,
    tokenizer: &LazyTokenizer,
    bits: u8,
    group_size: usize,
) -> Result<Files> {
    let a = &model.architecture;
    let (mut config, mut files, card) = match &*model.source {
        Source::Folder(folder) => (
            folder.config.clone(),
            carried(folder)?,
            Card::of_folder(folder),
        ),
        Source::Gguf(file) => {
            let (tokenizer, card) = (tokenizer.get()?, Card::of_gguf(file));
            let mut config = model
                .config
                .hf
                .clone()
                .map_err(Error::msg)
                .in_file(&file.path)?;
            config["model_type"] = model.family.model_type.into();
            config["torch_dtype"] = "float32".into();
            let files = converted(
                tokenizer,
                &Generation::of_gguf(file, tokenizer, a.vocab),
                a.context,
                &mut config,
            );
            if let Some(name) = &card.name {
                config["_name_or_path"] = name.as_str().into();
            }
            (config, files, card)
        }
    };
    // A model's own config.json is made true of the weights as they are written.
    let (tower, towers) = match &*model.source {
        Source::Folder(folder) => (
            folder.tower(model.family),
            BTreeSet::from_iter(
                folder
                    .shards
                    .names()
                    .filter_map(|name| tower::root_of(name)),
            ),
        ),
        Source::Gguf(_) => Default::default(),
    };
    config["architectures"] = json!([tower.map_or(model.family.class, |tower| tower.class)]);
    if let Some(text) = config
        .get_mut("text_config")
        .filter(|text| tower.is_some() && text.is_object())
    {
        text["tie_word_embeddings"] = a.tied.into();
    }
    config["tie_word_embeddings"] = a.tied.into();
    if let Some(keys) = config.as_object_mut() {
        keys.remove("transformers_weights");
    }
    config["quantization_config"] = compressed::config(bits, group_size);
    if let Some(ignored) = config["quantization_config"]["ignore"].as_array_mut() {
        // Loaders take every linear layer to be packed unless it is listed.
        let is_linear = |spec: &&TensorSpec| {
            spec.shape.len() == 2
                && !spec.is_quantizable()
                && ![Role::PositionEmbedding, Role::DeltaTaps].contains(&spec.role)
        };
        let layers = BTreeSet::from_iter(
            a.tensors()
                .filter(is_linear)
                .map(|spec| spec.layer.trim_start_matches("model.")),
        );
        let roots = towers.into_iter().chain(model.family.draft.map(|_| "mtp."));
        let patterns = layers
            .into_iter()
            .map(|layer| format!("{layer}$"))
            .chain(roots.map(str::to_owned));
        ignored.extend(
            patterns.map(|pattern| json!(format!("re:(.*\\.)?{}", pattern.replace('.', "\\.")))),
        );
    }
    config["candle_qat_format_version"] = VERSION.into();
    files.push(pretty("config.json", &config));
    if !card.licence.is_empty() {
        // A JSON string is a YAML one.
        let lines = card
            .licence
            .iter()
            .map(|([key, _], value)| format!("{key}: {}\n", json!(value)));
        let readme = format!("---\n{}---\n", lines.collect::<String>());
        files.push(("README.md".into(), readme.into_bytes()));
    }
    Ok(files)
}

fn carried(folder: &Folder) -> Result<Files> {
    let has_own_code = !folder.config["auto_map"].is_null()
        || !folder.json("tokenizer_config.json")?["auto_map"].is_null();
    let mut paths = entries(&folder.path);
    paths.retain(|path| {
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .to_lowercase();
        CARRIED.iter().any(|start| name.starts_with(start))
            || has_own_code && has_ending(path, &["py", "tiktoken", "model"])
    });
    paths.extend(entries(&folder.path.join(TEMPLATE_FOLDER)));
    // transformers takes no byte-order mark.
    let read = |path: &Path| match has_ending(path, &["json", "jinja"]) {
        true => read_text(path, 64 << 20).map(String::into_bytes),
        false => Ok(std::fs::read(path)?),
    };
    let copy = |path: &PathBuf| {
        let name = path.strip_prefix(&folder.path).unwrap_or(path);
        Ok((name.to_owned(), read(path).in_file(path)?))
    };
    paths
        .iter()
        .filter(|path| path.is_file())
        .map(copy)
        .collect()
}

/// The files for a model that came without any. The special tokens' numbers also go into `config`.
fn converted(
    tokenizer: &Tokenizer,
    generation: &Generation,
    context: usize,
    config: &mut Value,
) -> Files {
    let mut settings = json!({
        "tokenizer_class": "PreTrainedTokenizerFast",
        "model_max_length": context,
        "add_bos_token": tokenizer.adds_bos,
        "add_eos_token": tokenizer.adds_eos,
        "clean_up_tokenization_spaces": tokenizer.cleans_spaces.unwrap_or(false),
    });
    // A key that is left out would get the default of the model's class, which is another model's token.
    let mut defaults = json!({"bos_token_id": null, "eos_token_id": null, "pad_token_id": null});
    for (&role, id) in &tokenizer.roles {
        let (token, key) = (&tokenizer.tokens[id], format!("{role}_token_id"));
        // transformers cuts the text at every token that is named here.
        if token.kind != kind::NORMAL || ["bos", "eos"].contains(&role) {
            settings[format!("{role}_token")] = token.text.as_str().into();
        }
        config[&key] = (*id).into();
        if let Some(default) = defaults.get_mut(&key) {
            *default = (*id).into();
        }
    }
    match generation.stops[..] {
        [] => {}
        [one] => defaults["eos_token_id"] = one.into(),
        ref several => defaults["eos_token_id"] = several.into(),
    }
    for (key, id) in defaults.as_object().into_iter().flatten() {
        config[key] = id.clone();
    }
    if !generation.suppressed.is_empty() {
        defaults["suppress_tokens"] = generation.suppressed.clone().into();
    }
    for ((key, ..), value) in &generation.sampling {
        defaults[key] = value.clone();
    }
    // llama.cpp turns `top_k` off by any number up to 0, and transformers by 0 alone.
    if defaults["top_k"].as_i64().is_some_and(|count| count < 0) {
        defaults["top_k"] = 0.into();
    }
    if ["temperature", "top_k", "top_p", "min_p"]
        .iter()
        .any(|key| defaults.get(key).is_some())
    {
        defaults["do_sample"] = defaults["temperature"]
            .as_f64()
            .is_none_or(|heat| heat > 0.0)
            .into();
    }
    let templates = &generation.templates;
    match (templates.len(), templates.get(DEFAULT_TEMPLATE)) {
        (0, _) => {}
        (1, Some(only)) => settings["chat_template"] = only.as_str().into(),
        _ => {
            let named = templates
                .iter()
                .map(|(name, text)| json!({"name": name, "template": text}));
            settings["chat_template"] = named.collect();
        }
    }
    vec![
        (
            "tokenizer.json".into(),
            definition(tokenizer).to_string().into_bytes(),
        ),
        pretty("tokenizer_config.json", &settings),
        pretty("generation_config.json", &defaults),
    ]
}

/// tokenizer.json, with spaces put where the model's author put them and not where llama.cpp does.
fn definition(tokenizer: &Tokenizer) -> Value {
    let mut definition = tokenizer.definition.clone();
    if let Some(scheme @ ("first" | "always")) = tokenizer.prepend_scheme.as_deref()
        && steps(&definition["normalizer"], "normalizers")
            .iter()
            .any(|step| step["type"] == "Prepend")
    {
        definition["normalizer"] = Value::Null;
        definition["pre_tokenizer"] = json!({"type": "Metaspace", "replacement": "▁", "prepend_scheme": scheme, "split": false});
    }
    definition
}
