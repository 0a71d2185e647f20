//! The tokenizer.json that transformers would make for a folder that has none: from SentencePiece's
//! tokenizer.model, or from vocab.json and merges.txt.

use std::path::{Path, PathBuf};

use candle_core::{Result, bail};
use serde_json::{Map, Value, json};

use super::definition::added_token;
use super::sentencepiece::definition_of;
use super::special::kind;
use super::splitting::Splitting;
use crate::error::Locate;
use crate::export::protobuf::Message;
use crate::llm::read::file_kind::FileKind;
use crate::llm::read::folder::Folder;
use crate::llm::read::text_file::{read_json, read_text};

const MAX_BYTES: u64 = 16 << 20;
const REMEDY: &str = "have transformers make a tokenizer.json, with `AutoTokenizer.from_pretrained(folder).save_pretrained(folder)`";

/// The file that it came from, and the definition. `settings` get the defaults of the tokenizer's class.
pub(super) fn read(folder: &Folder, settings: &mut Value) -> Result<(PathBuf, Value)> {
    let [model, vocab, merges] =
        ["tokenizer.model", "vocab.json", "merges.txt"].map(|name| folder.path.join(name));
    let class = settings["tokenizer_class"]
        .as_str()
        .or(folder.config["model_type"].as_str())
        .unwrap_or("")
        .to_lowercase();
    if model.exists() {
        let definition = sentencepiece(&model, &class, settings).in_file(&model)?;
        return Ok((model, definition));
    }
    if !vocab.exists() || !merges.exists() {
        bail!(
            "{}: it is missing, as are tokenizer.model and vocab.json with merges.txt; download the tokenizer too, or {REMEDY}",
            folder.path.join("tokenizer.json").display()
        )
    }
    let name = [("gpt2", "gpt-2"), ("qwen", "qwen2")]
        .into_iter()
        .find(|(start, _)| class.starts_with(start));
    let Some((name, splitting)) = name.and_then(|(_, name)| Some((name, Splitting::named(name)?)))
    else {
        bail!(
            "{}: how `{class:.80}` splits a text is not known here; {REMEDY}",
            vocab.display()
        )
    };
    let merges = read_text(&merges, MAX_BYTES).in_file(&merges)?;
    let merges = Vec::from_iter(
        merges
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with("#version")),
    );
    assume(
        settings,
        ["unk", "eos"]
            .into_iter()
            .chain((name == "gpt-2").then_some("bos"))
            .map(|role| (role, "<|endoftext|>")),
    );
    let definition = json!({
        "version": "1.0",
        "added_tokens": [],
        "normalizer": Splitting::composes(name).then(|| json!({"type": "NFC"})),
        "pre_tokenizer": splitting.pre_tokenizer(),
        "decoder": {"type": "ByteLevel", "add_prefix_space": true, "trim_offsets": true, "use_regex": true},
        "model": {"type": "BPE", "vocab": read_json(&vocab)?, "merges": merges},
    });
    if settings["add_prefix_space"] == true {
        bail!(
            "{}: `add_prefix_space` is not supported without a tokenizer.json; {REMEDY}",
            vocab.display()
        )
    }
    Ok((vocab, definition))
}

/// Gives each role its token, unless the settings speak of that role.
fn assume<'a>(settings: &mut Value, roles: impl Iterator<Item = (&'a str, &'a str)>) {
    for (key, token) in roles.map(|(role, token)| (format!("{role}_token"), token)) {
        if settings.get(&key).is_none() {
            settings[key] = token.into();
        }
    }
}

/// The fields are those of sentencepiece_model.proto.
fn sentencepiece(path: &Path, class: &str, settings: &mut Value) -> Result<Value> {
    if let Some(kind @ FileKind::LfsPointer) = FileKind::at(path) {
        bail!("{}", kind.instead_of_weights())
    }
    if path.metadata()?.len() > MAX_BYTES {
        bail!(
            "it is larger than the limit of {} MiB; {REMEDY}",
            MAX_BYTES >> 20
        )
    }
    let [pieces, trainer, normalizer] = [1, 2, 3];
    let opened = Message::parse(std::fs::read(path)?.into()).and_then(|mut model| {
        [pieces, trainer, normalizer]
            .into_iter()
            .try_for_each(|field| model.open(field))
            .map(|()| model)
    });
    let model = opened.at(format_args!("it is no SentencePiece model; {REMEDY}"))?;
    let number = |message, field| {
        model
            .children(message)
            .find_map(|inner| inner.number(field))
    };
    let has_rules = model
        .children(normalizer)
        .any(|inner| inner.chunks(2).any(|rules| !rules.is_empty()));
    // The kind of model, whether it falls back on bytes, and whether it drops extra spaces.
    if (
        number(trainer, 3),
        number(trainer, 35),
        number(normalizer, 4),
    ) != (Some(2), Some(1), Some(0))
        || has_rules
    {
        bail!(
            "only BPE that falls back on bytes and leaves a text as it is, as Llama's does, is read from this file; {REMEDY}"
        )
    }
    let texts = Vec::from_iter(model.children(pieces).map(|piece| piece.text(1)));
    let score = |piece: &Message| {
        piece
            .chunks(2)
            .last()
            .and_then(|bytes| bytes.first_chunk())
            .map_or(0.0, |&bytes| f32::from_le_bytes(bytes))
    };
    let kinds = Vec::from_iter(
        model
            .children(pieces)
            .map(|piece| piece.number(3).map_or(kind::NORMAL, |kind| kind as i32)),
    );
    let unknown = kinds
        .iter()
        .position(|&kind| kind == kind::UNKNOWN)
        .map(|id| texts[id].as_str());
    let mut definition = definition_of(
        &texts,
        model.children(pieces).map(score).collect(),
        unknown,
        false,
    );
    if settings["add_prefix_space"]
        .as_bool()
        .unwrap_or(number(normalizer, 3) != Some(0))
    {
        let scheme = if settings["legacy"] == true {
            "always"
        } else {
            "first"
        };
        definition["normalizer"] = Value::Null;
        definition["pre_tokenizer"] = json!({"type": "Metaspace", "replacement": "▁", "prepend_scheme": scheme, "split": false});
    }
    let added = (0..)
        .zip(&texts)
        .zip(kinds)
        .filter(|(_, kind)| [kind::UNKNOWN, kind::CONTROL, kind::USER_DEFINED].contains(kind));
    definition["version"] = "1.0".into();
    definition["added_tokens"] = added
        .map(|((id, text), kind)| added_token(id, text, kind != kind::USER_DEFINED))
        .collect();
    definition["model"]["vocab"] = texts
        .iter()
        .cloned()
        .zip((0u32..).map(Value::from))
        .collect::<Map<_, _>>()
        .into();
    let [bos, eos] = if class.starts_with("gemma") {
        ["<bos>", "<eos>"]
    } else {
        ["<s>", "</s>"]
    };
    assume(
        settings,
        [("bos", bos), ("eos", eos), ("unk", "<unk>")].into_iter(),
    );
    if settings["add_bos_token"].is_null() {
        settings["add_bos_token"] = true.into();
    }
    Ok(definition)
}
