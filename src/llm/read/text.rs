//! Text to tune or score on, plain or in records.

use std::path::{Path, PathBuf};

use candle_core::{Result, bail};
use serde_json::Value;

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
    /// Text that is used exactly as given.
    pub fn new(content: impl Into<String>) -> Self {
        Self {
            origin: "the text".into(),
            content: content.into(),
        }
    }

    /// Reads plain text, or JSON Lines with a `text` field, of at most 256 MiB.
    ///
    /// The file may be UTF-8, or UTF-16 with a byte-order mark. Line ends become `\n`, and empty
    /// lines of the file are dropped.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let named_json = path.extension().is_some_and(|ending| {
            ["jsonl", "ndjson", "json"]
                .iter()
                .any(|json| ending.eq_ignore_ascii_case(json))
        });
        let parse = |text: String| {
            let first = text
                .lines()
                .find(|line| !line.trim().is_empty())
                .unwrap_or("");
            if named_json
                || serde_json::from_str::<Value>(first).is_ok_and(|record| record.is_object())
            {
                return records(&text);
            }
            Ok(text
                .lines()
                .filter(|line| !line.is_empty())
                .flat_map(|line| [line, "\n"])
                .collect())
        };
        Ok(Self {
            origin: path.to_owned(),
            content: read_text(path, MAX_BYTES).and_then(parse).in_file(path)?,
        })
    }
}

fn records(text: &str) -> Result<String> {
    let mut content = String::new();
    for (number, line) in (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty())
    {
        // Files that were joined end to end have a byte-order mark at each seam.
        let record: Value = match serde_json::from_str(line.trim_start_matches('\u{feff}')) {
            Ok(record) => record,
            Err(error) => bail!(
                "line {number} is not JSON ({error}); put one object with a `text` field on each line"
            ),
        };
        let Some(text) = record["text"].as_str() else {
            bail!(
                "line {number} has no `text` field that holds a string; put one object with such a field on each line"
            )
        };
        content.push_str(text);
        if !text.is_empty() && !text.ends_with('\n') {
            content.push('\n');
        }
    }
    Ok(content)
}
