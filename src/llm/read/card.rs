//! A model's name and licence.

use std::path::Path;

use super::folder::Folder;
use super::text_file::read_text;
use crate::export::gguf::read::Gguf;
use crate::export::gguf::value::Value;

/// The keys at the head of a README.md, and in GGUF.
const LICENCE: [[&str; 2]; 3] = [
    ["license", "general.license"],
    ["license_name", "general.license.name"],
    ["license_link", "general.license.link"],
];

pub(crate) struct Card {
    pub(crate) name: Option<String>,
    /// Values, each after its keys in the two formats.
    pub(crate) licence: Vec<([&'static str; 2], String)>,
}

impl Card {
    pub(crate) fn of_gguf(file: &Gguf) -> Self {
        let text = |key| file.get(key).and_then(Value::as_text).map(str::to_owned);
        Self {
            name: text("general.name"),
            licence: LICENCE
                .into_iter()
                .filter_map(|keys| Some((keys, text(keys[1])?)))
                .collect(),
        }
    }

    /// No runtime needs the README.md, so one that cannot be read counts as absent.
    pub(crate) fn of_folder(folder: &Folder) -> Self {
        let readme = read_text(&folder.path.join("README.md"), 16 << 20).unwrap_or_default();
        let field = |key| front_matter(&readme, key);
        let id = folder.config["_name_or_path"].as_str();
        let id = id.filter(|id| id.matches('/').count() <= 1 && !id.starts_with('.'));
        let id = id
            .and_then(|id| id.rsplit('/').next())
            .filter(|id| !id.is_empty());
        let id = id.map(str::to_owned).or_else(|| folder_name(&folder.path));
        Self {
            name: field("name")
                .or_else(|| field("model_name"))
                .or(id.as_deref().map(title)),
            licence: LICENCE
                .into_iter()
                .filter_map(|keys| Some((keys, field(keys[0])?)))
                .collect(),
        }
    }
}

/// A value that stands on one line between the `---` lines of a model card.
fn front_matter(readme: &str, key: &str) -> Option<String> {
    let lines = readme.strip_prefix("---\n")?.lines();
    let value = lines
        .take_while(|line| line.trim_end() != "---")
        .find_map(|line| line.strip_prefix(key)?.strip_prefix(':'))?
        .trim();
    match value.as_bytes().first()? {
        b'"' => serde_json::from_str(value).ok(),
        b'\'' => Some(value[1..].strip_suffix('\'')?.replace("''", "'")),
        b'[' | b'{' | b'>' | b'|' | b'#' => None,
        _ => Some(value.split(" #").next()?.trim_end().to_owned()),
    }
}

/// In the Hub's cache, a model lies in `models--OWNER--NAME/snapshots/COMMIT`.
fn folder_name(path: &Path) -> Option<String> {
    let path = path.canonicalize().ok()?;
    let names: Vec<_> = path
        .iter()
        .rev()
        .take(3)
        .map(|name| name.to_string_lossy())
        .collect();
    match &names[..] {
        [_, parent, cached] if parent == "snapshots" && cached.starts_with("models--") => {
            cached.rsplit("--").next().map(str::to_owned)
        }
        _ => names.first().map(|name| name.to_string()),
    }
}

/// `tiny-llama-v2` as `Tiny Llama v2`, which is how GGUF files are named.
fn title(id: &str) -> String {
    let word = |word: &str| match word.as_bytes() {
        [b'v', b'0'..=b'9', ..] => word.to_owned(),
        [b'a'..=b'z', ..] if word == word.to_lowercase() => word[..1].to_uppercase() + &word[1..],
        _ => word.to_owned(),
    };
    id.replace('-', " ")
        .split_whitespace()
        .map(word)
        .collect::<Vec<_>>()
        .join(" ")
}
