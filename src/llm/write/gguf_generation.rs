//! Special tokens, chat templates and sampling defaults as GGUF metadata.

use std::collections::BTreeMap;

use candle_core::{Result, bail};

use crate::export::gguf::value::Value;
use crate::llm::read::generation::{
    DEFAULT_TEMPLATE, Generation, STOPS_KEY, SUPPRESSED_KEY, TEMPLATE_KEY, Type,
};
use crate::llm::read::tokenizer::definition::Tokenizer;
use crate::llm::read::tokenizer::special::{OTHER_ENDS, ROLES, STOPPING_ROLES, stops_by_its_text};

pub(crate) fn metadata(
    generation: &Generation,
    tokenizer: &Tokenizer,
    vocab: usize,
) -> Result<Vec<(String, Value)>> {
    let (roles, mut metadata) = (roles(&generation.stops, tokenizer, vocab)?, Vec::new());
    for [stems, gguf_stems] in ROLES {
        let key = format!("tokenizer.ggml.{}_token_id", gguf_stems[0]);
        metadata.extend(roles.get(stems[0]).map(|&id| (key, Value::u32(id))));
    }
    for (key, ids, least) in [
        (STOPS_KEY, &generation.stops, 2),
        (SUPPRESSED_KEY, &generation.suppressed, 1),
    ] {
        let ids: Vec<_> = ids.iter().map(|&id| id as i32).collect();
        metadata.extend((ids.len() >= least).then(|| (key.to_owned(), Value::integers(&ids))));
    }
    for ((_, key, wanted), value) in &generation.sampling {
        let number = value.as_f64().unwrap_or_default();
        let value = match wanted {
            Type::Whole => Value::i32(number as i32),
            Type::Real => Value::f32(number as f32),
            Type::Text => Value::text(value.as_str().unwrap_or_default()),
        };
        metadata.push((format!("general.sampling.{key}"), value));
    }
    let mut names = Vec::new();
    for (name, template) in &generation.templates {
        if name == DEFAULT_TEMPLATE {
            metadata.push((TEMPLATE_KEY.to_owned(), Value::text(template)));
            continue;
        }
        let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        if names.contains(&name) {
            bail!("two chat templates would be named `{name}` in GGUF; rename one")
        }
        metadata.push((format!("{TEMPLATE_KEY}.{name}"), Value::text(template)));
        names.push(name);
    }
    if !names.is_empty() {
        metadata.push(("tokenizer.chat_templates".to_owned(), Value::texts(&names)));
    }
    Ok(metadata)
}

/// The tokenizer's roles, with one for each stop. Those that llama.cpp would not know by their text
/// choose first.
fn roles(
    stops: &[u32],
    tokenizer: &Tokenizer,
    vocab: usize,
) -> Result<BTreeMap<&'static str, u32>> {
    let (mut roles, mut stops) = (tokenizer.roles.clone(), stops.to_vec());
    let text = |id| tokenizer.text(id).unwrap_or_default();
    roles.retain(|_, id| (*id as usize) < vocab);
    stops.sort_by_key(|&id| (stops_by_its_text(text(id)), text(id) != "<|eom_id|>"));
    for id in stops {
        if STOPPING_ROLES
            .iter()
            .any(|role| roles.get(role) == Some(&id))
        {
            continue;
        }
        // Runtimes write the `eot` token to close a turn, which the end of a text cannot do.
        let fits = |role: &&str| *role != "eot" || !OTHER_ENDS.contains(&text(id));
        match ["eos", "eot", "eom"]
            .into_iter()
            .filter(fits)
            .find(|role| !roles.contains_key(role))
        {
            Some(role) => drop(roles.insert(role, id)),
            None if stops_by_its_text(text(id)) => {}
            None => bail!(
                "llama.cpp would not stop at token {id}, {:?}, as GGUF has keys for only three such tokens; shorten `eos_token_id` in config.json and generation_config.json, or choose an int format",
                text(id)
            ),
        }
    }
    Ok(roles)
}
