//! Text to tune or score on, plain or in records.

use std::path::{Path, PathBuf};

use candle_core::Result;
use serde_json::Value;

use super::model_path::has_ending;
use super::records;
use super::text_file::read_text;
use crate::error::Locate;

const MAX_BYTES: u64 = 256 << 20;

/// Text to tune or score a model on.
#[derive(Clone, Debug)]
pub struct Text {
    pub(crate) origin: PathBuf,
    pub(crate) content: String,
}

impl Text {
    /// The text as it is tokenized.
    pub fn as_str(&self) -> &str {
        &self.content
    }

    /// Text that is used exactly as given.
    pub fn new(content: impl Into<String>) -> Self {
        Self {
            origin: "the text".into(),
            content: content.into(),
        }
    }

    /// Reads at most 256 MiB of plain text, of JSON or JSON Lines that hold strings or objects with
    /// a `text` field, or of a `.csv` or `.tsv` table with a `text` column.
    ///
    /// The file may be UTF-8, or UTF-16 with a byte-order mark. Line ends become `\n`, and empty
    /// lines of the file are dropped.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let content = read_text(path, MAX_BYTES).and_then(|file| content(&file, path));
        Ok(Self {
            origin: path.to_owned(),
            content: content.in_file(path)?,
        })
    }
}

fn content(file: &str, path: &Path) -> Result<String> {
    for (ending, separator) in [("csv", b','), ("tsv", b'\t')] {
        if has_ending(path, &[ending]) {
            return records::from_table(file, separator);
        }
    }
    let start = file.trim_start();
    let first = serde_json::from_str::<Value>(start.lines().next().unwrap_or(""));
    if has_ending(path, &["jsonl", "ndjson", "json"]) || first.is_ok_and(|line| line.is_object()) {
        return records::from_json(file);
    }
    // Prose and code may start with a bracket too, so under another name all of it must be records.
    if start.starts_with(['[', '{'])
        && let Ok(content) = records::from_json(file)
    {
        return Ok(content);
    }
    Ok(file
        .lines()
        .filter(|line| !line.is_empty())
        .flat_map(|line| [line, "\n"])
        .collect())
}
