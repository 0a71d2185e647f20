//! A tokenizer from tokenizer.json and the files that amend it.

use std::collections::{BTreeMap, BTreeSet};

use candle_core::{Result, bail};
use serde_json::{Value, json};

use super::definition::{Token, Tokenizer, added_token, ids, steps};
use super::older_files;
use super::special::{ROLES, kind, looks_special};
use crate::error::Locate;
use crate::llm::read::folder::Folder;
use crate::llm::read::text_file::read_json;

/// A token as the settings give it: a string, or an object with `content`.
fn content(token: &Value) -> Option<&str> {
    token.as_str().or(token["content"].as_str())
}

/// The items of a list, or the values of an object.
fn items(value: &Value) -> impl Iterator<Item = &Value> {
    let values = value.as_object().into_iter().flat_map(|map| map.values());
    value.as_array().into_iter().flatten().chain(values)
}

pub(crate) fn read(folder: &Folder) -> Result<Tokenizer> {
    let (path, mut settings) = (folder.path.join("tokenizer.json"), settings(folder)?);
    let (path, definition) = match path.symlink_metadata() {
        Ok(_) => read_json(&path).map(|definition| (path, definition))?,
        Err(_) => older_files::read(folder, &mut settings)?,
    };
    let mut tokenizer = Tokenizer {
        tokens: tokens(&definition).in_file(&path)?,
        prepend_scheme: definition["pre_tokenizer"]["prepend_scheme"]
            .as_str()
            .map(str::to_owned),
        definition,
        roles: BTreeMap::new(),
        adds_bos: settings["add_bos_token"] == true,
        adds_eos: settings["add_eos_token"] == true,
        template_adds_bos: false,
        cleans_spaces: settings["clean_up_tokenization_spaces"].as_bool(),
        settings,
        obstacle: None,
        path,
    };
    add_tokens(&mut tokenizer, folder)?;
    let generation = folder.json("generation_config.json").unwrap_or_default();
    for [stems, _] in ROLES {
        let named = stems.iter().find_map(|stem| {
            let (key, settings) = (format!("{stem}_token"), &tokenizer.settings);
            tokenizer
                .id(content(&settings[&key])
                    .or(content(&settings["extra_special_tokens"][&key]))?)
        });
        let key = format!("{}_token_id", stems[0]);
        let numbered = ids(folder.setting(&key))
            .chain(ids(&generation[&key]))
            .next();
        tokenizer
            .roles
            .extend(named.or(numbered).map(|id| (stems[0], id)));
    }
    follow_post_processor(&mut tokenizer);
    Ok(tokenizer)
}

/// tokenizer_config.json, with the older files that say the same things.
fn settings(folder: &Folder) -> Result<Value> {
    let mut settings = folder.json("tokenizer_config.json")?;
    // transformers lets the older files rule unless it has written this key.
    let is_old = settings["added_tokens_decoder"].is_null();
    for (key, token) in folder
        .json("special_tokens_map.json")?
        .as_object()
        .into_iter()
        .flatten()
    {
        if is_old || settings.get(key).is_none() {
            settings[key] = token.clone();
        }
    }
    if is_old {
        let added = folder.json("added_tokens.json")?;
        let added = added.as_object().into_iter().flatten();
        settings["added_tokens_decoder"] = added
            .map(|(text, id)| (id.to_string(), json!({"content": text})))
            .collect();
    }
    Ok(settings)
}

fn added_kind(added: &Value) -> i32 {
    match added["special"] == true || content(added).is_some_and(looks_special) {
        true => kind::CONTROL,
        false => kind::USER_DEFINED,
    }
}

fn tokens(definition: &Value) -> Result<BTreeMap<u32, Token>> {
    let vocab = &definition["model"]["vocab"];
    let by_text = vocab.as_object().into_iter().flatten();
    let by_text = by_text.map(|(text, id)| (ids(id).next(), Some(text.as_str()), kind::NORMAL));
    // A Unigram model lists its tokens in order.
    let in_order = (0..).zip(vocab.as_array().into_iter().flatten());
    let in_order = in_order.map(|(id, entry)| (Some(id), entry[0].as_str(), kind::NORMAL));
    let added = items(&definition["added_tokens"])
        .map(|added| (ids(&added["id"]).next(), content(added), added_kind(added)));
    let token = |entry: (Option<u32>, Option<&str>, i32)| match entry {
        (Some(id), Some(text), kind) => Ok((
            id,
            Token {
                text: text.to_owned(),
                kind,
            },
        )),
        _ => bail!("it is damaged: a token lacks its number or its text; copy it again"),
    };
    by_text.chain(in_order).chain(added).map(token).collect()
}

/// Adds the tokens that only the settings list, and makes special those that they name as such.
fn add_tokens(tokenizer: &mut Tokenizer, folder: &Folder) -> Result<()> {
    let settings = &tokenizer.settings;
    let listed = items(&tokenizer.definition["added_tokens"]);
    let before: BTreeMap<u32, Value> = listed
        .filter_map(|added| Some((ids(&added["id"]).next()?, added.clone())))
        .collect();
    let (mut added, rows) = (before.clone(), ids(folder.setting("vocab_size")).next());
    for (key, given) in settings["added_tokens_decoder"]
        .as_object()
        .into_iter()
        .flatten()
    {
        let (Ok(id), Some(text)) = (key.parse::<u32>(), content(given)) else {
            bail!(
                "{}: the added token {key:.80} in tokenizer_config.json or added_tokens.json is damaged; copy that file again",
                folder.path.display()
            )
        };
        if let Some(other) = tokenizer.text(id).filter(|&other| other != text) {
            tokenizer.obstacle = Some(format!(
                "token {id} is {other:?} here, but {text:?} in tokenizer_config.json or added_tokens.json; make them agree"
            ));
        } else if rows.is_some_and(|rows| id < rows) {
            let entry = added
                .entry(id)
                .or_insert_with(|| added_token(id, text, false));
            for flag in ["single_word", "lstrip", "rstrip", "normalized", "special"] {
                if given[flag].is_boolean() {
                    entry[flag] = given[flag].clone();
                }
            }
        }
    }
    let named = settings.as_object().into_iter().flatten();
    let named = named
        .filter(|(key, _)| key.ends_with("_token"))
        .map(|(_, token)| token);
    let extra =
        ["additional_special_tokens", "extra_special_tokens"].map(|key| items(&settings[key]));
    let special: BTreeSet<&str> = named
        .chain(extra.into_iter().flatten())
        .filter_map(content)
        .collect();
    for (&id, token) in &tokenizer.tokens {
        if special.contains(token.text.as_str()) {
            added
                .entry(id)
                .or_insert_with(|| added_token(id, &token.text, true));
        }
    }
    for entry in added.values_mut() {
        if content(entry).is_some_and(|text| special.contains(text)) {
            entry["special"] = true.into();
        }
    }
    if added == before {
        return Ok(());
    }
    for (&id, entry) in &added {
        let text = content(entry).unwrap_or_default().to_owned();
        // The tokenizers crate numbers added tokens in turn, unless the vocabulary has them.
        if let Some(Value::Object(vocab)) = tokenizer.definition.pointer_mut("/model/vocab") {
            vocab.entry(&text).or_insert(id.into());
        }
        tokenizer.tokens.insert(
            id,
            Token {
                text,
                kind: added_kind(entry),
            },
        );
    }
    tokenizer.definition["added_tokens"] = added.into_values().collect();
    Ok(())
}

/// What tokenizer.json puts around a text overrules the settings, in transformers and llama.cpp.
fn follow_post_processor(tokenizer: &mut Tokenizer) {
    let stage = tokenizer.definition["post_processor"].clone();
    let all = steps(&stage, "processors");
    if all.iter().any(|step| step["type"] == "ByteLevel") {
        (tokenizer.adds_bos, tokenizer.adds_eos) = (false, false);
    }
    for step in all {
        let numbers = |parts: &[Value]| -> Vec<u32> {
            let names = parts
                .iter()
                .filter_map(|part| part["SpecialToken"]["id"].as_str());
            let number = |name| {
                ids(&step["special_tokens"][name]["ids"])
                    .next()
                    .or_else(|| tokenizer.id(name))
            };
            names.filter_map(number).collect()
        };
        let [before, after] = match step["single"].as_array() {
            Some(parts) => {
                let text = parts.iter().position(|part| part["Sequence"].is_object());
                let (before, after) = parts.split_at(text.unwrap_or(0));
                [before, after].map(numbers)
            }
            None => ["cls", "sep"].map(|key| ids(&step[key][1]).collect()),
        };
        if before.len().max(after.len()) > 1 {
            tokenizer.obstacle = Some(
                "its post-processor puts several tokens at one end of a text, and GGUF can state only one; choose an int format".into(),
            );
        }
        if let Some(&id) = before.first() {
            tokenizer.adds_bos = true;
            tokenizer.roles.insert("bos", id);
        }
        if let Some(&id) = after.last() {
            tokenizer.adds_eos = true;
            if let Some(stated) = tokenizer
                .roles
                .insert("eos", id)
                .filter(|&stated| stated != id)
            {
                tokenizer.roles.entry("eot").or_insert(stated);
            }
        }
    }
}
