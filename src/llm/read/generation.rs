//! What a runtime uses to prompt, sample and stop.

use std::collections::BTreeMap;

use candle_core::{Result, bail};
use serde_json::Value as Json;

use super::folder::Folder;
use super::model_path::{entries, has_ending};
use super::text_file::read_text;
use super::tokenizer::definition::{Tokenizer, ids};
use super::tokenizer::special::{STOPPING_ROLES, kind, stops_by_its_text};
use crate::error::Locate;
use crate::export::gguf::read::Gguf;
use crate::export::gguf::value::Value;

/// All the tokens that end a generation. llama.cpp has only keys for single ones.
pub(crate) const STOPS_KEY: &str = "tokenizer.ggml.eos_token_ids";
pub(crate) const SUPPRESSED_KEY: &str = "tokenizer.ggml.suppress_tokens";
pub(crate) const TEMPLATE_KEY: &str = "tokenizer.chat_template";
pub(crate) const DEFAULT_TEMPLATE: &str = "default";
/// Where a folder keeps the other templates.
pub(crate) const TEMPLATE_FOLDER: &str = "additional_chat_templates";

#[derive(Clone, Copy)]
pub(crate) enum Type {
    Whole,
    Real,
    Text,
}

/// A sampling default: its key in generation_config.json, and under `general.sampling`.
pub(crate) type Setting = (&'static str, &'static str, Type);

const SAMPLING: [Setting; 12] = [
    ("temperature", "temp", Type::Real),
    ("top_k", "top_k", Type::Whole),
    ("top_p", "top_p", Type::Real),
    ("min_p", "min_p", Type::Real),
    ("repetition_penalty", "penalty_repeat", Type::Real),
    ("penalty_last_n", "penalty_last_n", Type::Whole),
    ("xtc_probability", "xtc_probability", Type::Real),
    ("xtc_threshold", "xtc_threshold", Type::Real),
    ("mirostat", "mirostat", Type::Whole),
    ("mirostat_tau", "mirostat_tau", Type::Real),
    ("mirostat_eta", "mirostat_eta", Type::Real),
    ("sequence", "sequence", Type::Text),
];

pub(crate) struct Generation {
    /// The tokens that end a generation, EOS first.
    pub(crate) stops: Vec<u32>,
    pub(crate) suppressed: Vec<u32>,
    /// Each value has its setting's type.
    pub(crate) sampling: Vec<(Setting, Json)>,
    /// The chat templates, by name.
    pub(crate) templates: BTreeMap<String, String>,
}

/// Each token of the model once, in order.
fn distinct(ids: impl Iterator<Item = u32>, vocab: usize) -> Vec<u32> {
    let mut seen = std::collections::BTreeSet::new();
    ids.filter(|&id| (id as usize) < vocab && seen.insert(id))
        .collect()
}

impl Generation {
    pub(crate) fn of_folder(folder: &Folder, tokenizer: &Tokenizer, vocab: usize) -> Result<Self> {
        // Older models keep these settings in config.json.
        let name = match folder.path.join("generation_config.json").exists() {
            true => "generation_config.json",
            false => "config.json",
        };
        let (config, mut sampling) = (folder.json(name)?, Vec::new());
        for setting @ (key, gguf_key, wanted) in SAMPLING {
            let value = config.get(key).unwrap_or(&config[gguf_key]);
            match (wanted, value) {
                (_, Json::Null) => {}
                (Type::Text, Json::String(_)) | (Type::Whole | Type::Real, Json::Number(_)) => {
                    sampling.push((setting, value.clone()));
                }
                _ => bail!(
                    "{}: `{key}` is {value}, which is of the wrong type; mend or remove it",
                    folder.path.join(name).display()
                ),
            }
        }
        let strings = &config["stop_strings"];
        let strings = strings
            .as_array()
            .map_or(std::slice::from_ref(strings), Vec::as_slice);
        let stops = (tokenizer.roles.get("eos").copied().into_iter())
            .chain(ids(&config["eos_token_id"]))
            .chain(ids(folder.setting("eos_token_id")))
            .chain(
                strings
                    .iter()
                    .filter_map(|text| tokenizer.id(text.as_str()?)),
            );
        Ok(Self {
            stops: distinct(stops, vocab),
            suppressed: distinct(ids(&config["suppress_tokens"]), vocab),
            sampling,
            templates: folder_templates(folder, tokenizer)?,
        })
    }

    pub(crate) fn of_gguf(file: &Gguf, tokenizer: &Tokenizer, vocab: usize) -> Self {
        let listed = |key: &str| {
            let ids = file
                .get(key)
                .and_then(Value::as_integers)
                .unwrap_or_default();
            ids.into_iter().map(|id| id as u32)
        };
        // Qwen's vocabulary has a `</s>` that is ordinary text.
        let by_text = tokenizer.tokens.iter().filter(|(_, token)| {
            stops_by_its_text(&token.text) && (token.kind != kind::NORMAL || token.text != "</s>")
        });
        let by_role = STOPPING_ROLES
            .iter()
            .filter_map(|role| tokenizer.roles.get(role).copied());
        let stops = by_role
            .chain(listed(STOPS_KEY))
            .chain(by_text.map(|(id, _)| *id));
        let setting = |setting @ (_, key, wanted): Setting| {
            let value = file.get(&format!("general.sampling.{key}"))?;
            let value = match wanted {
                Type::Whole => Json::from(value.number()? as i64),
                // By way of its digits, 0.6 stays 0.6.
                Type::Real => (value.number()? as f32)
                    .to_string()
                    .parse::<f64>()
                    .ok()?
                    .into(),
                Type::Text => value.as_text()?.into(),
            };
            Some((setting, value))
        };
        Self {
            stops: distinct(stops, vocab),
            suppressed: distinct(listed(SUPPRESSED_KEY), vocab),
            sampling: SAMPLING.into_iter().filter_map(setting).collect(),
            templates: gguf_templates(file),
        }
    }
}

pub(crate) fn gguf_templates(file: &Gguf) -> BTreeMap<String, String> {
    let template = |(key, value): &(String, Value)| {
        let name = match key.strip_prefix(TEMPLATE_KEY)? {
            "" => DEFAULT_TEMPLATE,
            rest => rest.strip_prefix('.')?,
        };
        Some((name.to_owned(), value.as_text()?.to_owned()))
    };
    file.metadata.iter().filter_map(template).collect()
}

/// The newest of the three ways to store templates rules.
pub(crate) fn folder_templates(
    folder: &Folder,
    tokenizer: &Tokenizer,
) -> Result<BTreeMap<String, String>> {
    let read = |path: &std::path::Path| read_text(path, 1 << 20).in_file(path);
    let [jinja, json] =
        ["chat_template.jinja", "chat_template.json"].map(|name| folder.path.join(name));
    let stated = match (jinja.exists(), json.exists()) {
        (true, _) => read(&jinja)?.into(),
        (_, true) => folder.json("chat_template.json")?["chat_template"].take(),
        _ => tokenizer.settings["chat_template"].clone(),
    };
    let pairs: Vec<(Option<&str>, &Json)> = match &stated {
        Json::Null => Vec::new(),
        Json::Array(all) => all
            .iter()
            .map(|one| (one["name"].as_str(), &one["template"]))
            .collect(),
        Json::Object(all) => all
            .iter()
            .map(|(name, text)| (Some(name.as_str()), text))
            .collect(),
        one => vec![(Some(DEFAULT_TEMPLATE), one)],
    };
    let mut templates = BTreeMap::new();
    for (name, text) in pairs {
        let (Some(name), Some(text)) = (name, text.as_str()) else {
            bail!(
                "{}: `chat_template` must be a string, or a list of objects with `name` and `template`",
                folder.path.display()
            )
        };
        templates.insert(name.to_owned(), text.to_owned());
    }
    for path in entries(&folder.path.join(TEMPLATE_FOLDER)) {
        if let Some(name) = path.file_stem().filter(|_| has_ending(&path, &["jinja"])) {
            templates.insert(name.to_string_lossy().into_owned(), read(&path)?);
        }
    }
    Ok(templates)
}
