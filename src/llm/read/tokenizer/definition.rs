//! A tokenizer, whichever format it came from.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::special::{TURN_STARTS, kind, looks_special, stops_by_its_text};

pub(crate) struct Token {
    pub(crate) text: String,
    /// One of [`kind`].
    pub(crate) kind: i32,
}

pub(crate) struct Tokenizer {
    /// The file to name in an error.
    pub(crate) path: PathBuf,
    /// A tokenizer.json that has all the tokens.
    pub(crate) definition: Value,
    pub(crate) tokens: BTreeMap<u32, Token>,
    /// The token of each of the [`ROLES`](super::special::ROLES) that has one.
    pub(crate) roles: BTreeMap<&'static str, u32>,
    pub(crate) adds_bos: bool,
    pub(crate) adds_eos: bool,
    /// Whether the chat template starts a prompt with BOS, where the tokenizer does not.
    pub(crate) template_adds_bos: bool,
    /// Whether decoding drops the space before punctuation, if that is stated.
    pub(crate) cleans_spaces: Option<bool>,
    /// Where a `Metaspace` step puts a space, if that is stated. llama.cpp keeps this, but itself puts
    /// one after every special token.
    pub(crate) prepend_scheme: Option<String>,
    /// A folder's tokenizer_config.json.
    pub(crate) settings: Value,
    /// Why it cannot be carried into another format, with the remedy.
    pub(crate) obstacle: Option<String>,
}

impl Tokenizer {
    /// The token that starts every prompt, if there is one.
    pub(crate) fn opening(&self) -> Option<u32> {
        self.roles
            .get("bos")
            .copied()
            .filter(|_| self.adds_bos || self.template_adds_bos)
    }

    pub(crate) fn text(&self, id: u32) -> Option<&str> {
        self.tokens.get(&id).map(|token| token.text.as_str())
    }

    /// The tokens that give a prompt its structure. Converters do not mark all of them as special.
    pub(crate) fn special_texts(&self) -> impl Iterator<Item = &str> {
        let is_special = |token: &&Token| match (token.kind, token.text.as_str()) {
            (kind::CONTROL | kind::UNKNOWN, _) => true,
            (kind::USER_DEFINED, text) => {
                looks_special(text) || stops_by_its_text(text) || TURN_STARTS.contains(&text)
            }
            _ => false,
        };
        self.tokens
            .values()
            .filter(is_special)
            .map(|token| token.text.as_str())
    }

    pub(crate) fn is_sentencepiece(&self) -> bool {
        self.definition["model"]["byte_fallback"] == true
    }

    pub(crate) fn id(&self, text: &str) -> Option<u32> {
        let found = self.tokens.iter().rfind(|(_, token)| token.text == text);
        found.map(|(id, _)| *id)
    }
}

/// An entry of `added_tokens` that is matched as it stands.
pub(crate) fn added_token(id: u32, text: &str, special: bool) -> Value {
    json!({"id": id, "content": text, "single_word": false, "lstrip": false, "rstrip": false, "normalized": false, "special": special})
}

/// The steps of a normalizer, pre-tokenizer or post-processor, whose sequences keep them under `key`.
pub(crate) fn steps<'a>(stage: &'a Value, key: &str) -> Vec<&'a Value> {
    match stage[key].as_array() {
        Some(inner) => inner.iter().flat_map(|step| steps(step, key)).collect(),
        None => Vec::from_iter(stage.is_object().then_some(stage)),
    }
}

/// The token numbers in a JSON number or list. Negative ones stand for no token.
pub(crate) fn ids(value: &Value) -> impl Iterator<Item = u32> {
    let items = value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice);
    let numbers = items.iter().filter_map(Value::as_f64);
    numbers
        .filter(|id| *id >= 0.0 && id.fract() == 0.0)
        .map(|id| id as u32)
}
