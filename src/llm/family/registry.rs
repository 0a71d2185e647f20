//! The list of families, and the one that a model's configuration names.

use std::collections::BTreeSet;

use candle_core::{Error, Result, bail};
use serde_json::{Value as Json, json};

use super::description::{Description, Family};
use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use super::{
    gemma3, gemma4, gpt2, llama, mistral, mistral3, mixtral, qwen2, qwen3, qwen3_5, qwen3_moe,
};
use crate::error::Locate;
use crate::export::gguf::read::Gguf;
use crate::export::gguf::value::Value;

const FAMILIES: &[Family] = &[
    llama::FAMILY,
    mistral::FAMILY,
    qwen2::FAMILY,
    qwen3::FAMILY,
    gemma3::FAMILY,
    gpt2::FAMILY,
    mixtral::FAMILY,
    mistral3::FAMILY,
    qwen3_moe::FAMILY,
    qwen3_5::FAMILY,
    qwen3_5::WITH_EXPERTS,
    gemma4::FAMILY,
];

fn unsupported(name: &str, naming: fn(&Family) -> &'static str) -> Error {
    Error::Msg(format!(
        "the architecture `{name:.80}` is not supported; these are: {}",
        Vec::from_iter(BTreeSet::from_iter(FAMILIES.iter().map(naming))).join(", ")
    ))
}

/// The model that transformers makes of a config.json: of one with a tower, the text model. `drafts` overrules
/// the config's number of draft blocks.
pub(crate) fn from_hf(
    config: &Json,
    drafts: Option<usize>,
) -> Result<(&'static Family, Description)> {
    let Some(name) = config["model_type"].as_str() else {
        bail!("`model_type` is missing")
    };
    let tower_of = |family: &'static Family| {
        family
            .with_tower
            .as_ref()
            .filter(|tower| tower.model_type == name)
    };
    let family = FAMILIES
        .iter()
        .find(|family| family.model_type == name || tower_of(family).is_some());
    let family = family.ok_or_else(|| unsupported(name, |family| family.model_type))?;
    let (tower, outer) = (tower_of(family), HfConfig(config));
    let usual = tower.map_or(family.class, |tower| tower.class);
    // transformers also loads a model that was saved without its head's class.
    let is_known = |class: &Json| {
        let class = class.as_str().unwrap_or_default();
        class.eq_ignore_ascii_case(usual) || class == family.base_class
    };
    if !config["architectures"]
        .as_array()
        .is_some_and(|all| all.iter().all(is_known))
    {
        outer.require("architectures", [usual])?;
    }
    let mut text = config.clone();
    if let Some(tower) = tower {
        text = outer
            .inner("text_config")
            .or(json!({"model_type": tower.text_types[tower.text_types.len() - 1]}));
        if !tower
            .text_types
            .iter()
            .any(|known| text["model_type"] == *known)
        {
            HfConfig(&text)
                .require("model_type", tower.text_types[0])
                .at("`text_config`")?;
        }
        text["tie_word_embeddings"] = (outer.flag("tie_word_embeddings", tower.is_tied)?
            || text["tie_word_embeddings"] == true)
            .into();
    }
    if let Some(([key, _], count)) = family.draft.zip(drafts) {
        text[key] = count.into();
    }
    HfConfig(&text).require("is_causal", true)?;
    Ok((family, (family.from_hf)(HfConfig(&text))?))
}

/// The model that llama.cpp makes of a file's metadata.
pub(crate) fn from_gguf(file: &Gguf) -> Result<(&'static Family, Description)> {
    let name = file.get("general.architecture").and_then(Value::as_text);
    let name = name.unwrap_or("(missing)");
    let config = |family: &Family| GgufConfig {
        file,
        family: family.gguf_name,
        given: &[],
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
            let types = [family.model_type]
                .into_iter()
                .chain(family.with_tower.as_ref().map(|tower| tower.model_type));
            let mut paths = types.map(|name| {
                format!(
                    "{}/tests/fixtures/transformers/{name}/config.json",
                    env!("CARGO_MANIFEST_DIR")
                )
            });
            let path = paths.find(|path| std::fs::exists(path).unwrap()).unwrap();
            let (_, first) = from_hf(
                &serde_json::from_slice(&std::fs::read(path)?).unwrap(),
                None,
            )?;
            let mut written = first.config.hf.unwrap();
            written["model_type"] = family.model_type.into();
            written["tie_word_embeddings"] = first.architecture.tied.into();
            let second = (family.from_hf)(HfConfig(&written))?;
            assert!(second.architecture == first.architecture, "{written}");
        }
        Ok(())
    }
}
