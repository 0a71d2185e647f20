//! The list of families, and the one that a model's configuration names.

use std::collections::BTreeSet;

use candle_core::{Error, Result, bail};
use serde_json::Value as Json;

use super::description::{Description, Family};
use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use super::{gemma3, gpt2, llama, mistral, qwen2, qwen3};
use crate::error::listing;
use crate::export::gguf::read::Gguf;
use crate::export::gguf::value::Value;

const FAMILIES: &[Family] = &[
    llama::FAMILY,
    mistral::FAMILY,
    qwen2::FAMILY,
    qwen3::FAMILY,
    gemma3::FAMILY,
    gpt2::FAMILY,
];

fn unsupported(name: &str, naming: fn(&Family) -> &'static str) -> Error {
    Error::Msg(format!(
        "the architecture `{name:.80}` is not supported; these are: {}",
        listing(BTreeSet::from_iter(FAMILIES.iter().map(naming)))
    ))
}

/// The model that transformers makes of a config.json.
pub(crate) fn from_hf(config: &Json) -> Result<(&'static Family, Description)> {
    let Some(name) = config["model_type"].as_str() else {
        bail!("`model_type` is missing")
    };
    if let Some(text) = FAMILIES.iter().find(|text| text.with_vision == Some(name)) {
        bail!(
            "it is {} with a vision tower, and only its text model is supported; start from its GGUF file, which holds that alone",
            text.title
        )
    }
    let family = FAMILIES.iter().find(|family| family.model_type == name);
    let family = family.ok_or_else(|| unsupported(name, |family| family.model_type))?;
    // transformers also loads a model that was saved without its head's class.
    let is_known = |class: &Json| {
        let class = class.as_str().unwrap_or_default();
        class.eq_ignore_ascii_case(family.class) || class == family.base_class
    };
    let (classes, config) = (config["architectures"].as_array(), HfConfig(config));
    if !classes.is_some_and(|all| all.iter().all(is_known)) {
        config.require("architectures", [family.class])?;
    }
    config.require("is_causal", true)?;
    Ok((family, (family.from_hf)(config)?))
}

/// The model that llama.cpp makes of a file's metadata.
pub(crate) fn from_gguf(file: &Gguf) -> Result<(&'static Family, Description)> {
    let name = file.get("general.architecture").and_then(Value::as_text);
    let name = name.unwrap_or("(missing)");
    let config = |family: &Family| GgufConfig {
        file,
        family: family.gguf_name,
    };
    let fits = |family: &&Family| {
        let is_set = |key| config(family).size(key, None).is_ok_and(|size| size > 0);
        family.gguf_name == name && family.gguf_marker.is_none_or(is_set)
    };
    let family = FAMILIES
        .iter()
        .filter(fits)
        .max_by_key(|family| family.gguf_marker.is_some())
        .ok_or_else(|| unsupported(name, |family| family.gguf_name))?;
    config(family).require("attention.causal", 1)?;
    Ok((family, (family.from_gguf)(config(family))?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_family_reads_the_config_that_it_writes() -> Result<()> {
        for family in FAMILIES {
            let path = format!(
                "{}/tests/fixtures/transformers/{}/config.json",
                env!("CARGO_MANIFEST_DIR"),
                family.model_type
            );
            let (_, first) = from_hf(&serde_json::from_slice(&std::fs::read(path)?).unwrap())?;
            let mut written = first.config.hf.unwrap();
            written["tie_word_embeddings"] = first.architecture.tied.into();
            let second = (family.from_hf)(HfConfig(&written))?;
            assert_eq!(second.architecture, first.architecture, "{written}");
        }
        Ok(())
    }
}
