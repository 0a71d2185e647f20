//! Text to tune or score on, plain or in records.

use std::path::{Path, PathBuf};

use candle_core::{Result, bail};
use serde_json::Value;

use super::chat::conversation::Chat;
use super::model_path::has_ending;
use super::records::{self, Records};
use super::text_file::read_text;
use crate::error::Locate;

const MAX_BYTES: u64 = 256 << 20;

/// Text to tune or score a model on.
#[derive(Clone, Debug)]
pub struct Text {
    pub(crate) origin: PathBuf,
    records: Records,
    /// Whether the model is to write it.
    pub(crate) is_generated: bool,
}

/// A stretch of a text.
pub(crate) enum Part<'a> {
    Plain(&'a str),
    Chat(&'a Chat),
}

impl Text {
    /// Text that is used exactly as given.
    pub fn new(content: impl Into<String>) -> Self {
        Self {
            origin: "the text".into(),
            records: content.into().into(),
            is_generated: false,
        }
    }

    /// Text that the float model writes itself when it is tuned, from the run's seed. It has no
    /// content before that, and cannot be scored on.
    pub fn generated() -> Self {
        Self {
            is_generated: true,
            ..Self::new("")
        }
    }

    /// Reads at most 256 MiB of plain text, of JSON or JSON Lines that hold strings or objects with
    /// a `text` field, or of a `.csv` or `.tsv` table with a `text` column.
    ///
    /// An object may instead hold a conversation, as `messages`, as a `prompt` and a `completion`, or in
    /// the shapes of Alpaca and ShareGPT.
    /// Each model reads it through its own chat template.
    ///
    /// The file may be UTF-8, or UTF-16 with a byte-order mark. Line ends become `\n`, and empty
    /// lines of the file are dropped.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let records = read_text(path, MAX_BYTES).and_then(|file| content(&file, path));
        Ok(Self {
            origin: path.to_owned(),
            records: records.in_file(path)?,
            is_generated: false,
        })
    }

    /// The content as plain text. Of a conversation that is what its messages say, a line for each.
    pub fn as_str(&self) -> &str {
        &self.records.content
    }

    pub(crate) fn require_content(&self) -> Result<()> {
        if self.is_generated {
            bail!(
                "a generated text exists only within a run that tunes on it; give a text from `Text::open` or `Text::new`"
            )
        }
        Ok(())
    }

    pub(crate) fn has_chats(&self) -> bool {
        !self.records.chats.is_empty()
    }

    /// The conversations, and the plain text before, between and after them.
    pub(crate) fn parts(&self) -> impl Iterator<Item = Part<'_>> {
        let (Records { content, chats }, mut start) = (&self.records, 0);
        let last = chats.last().map_or(0, |(span, _)| span.end);
        let pairs = chats.iter().flat_map(move |(span, chat)| {
            let before = std::mem::replace(&mut start, span.end)..span.start;
            [Part::Plain(&content[before]), Part::Chat(chat)]
        });
        pairs.chain([Part::Plain(&content[last..])])
    }
}

fn content(file: &str, path: &Path) -> Result<Records> {
    for (ending, separator) in [("csv", b','), ("tsv", b'\t')] {
        if has_ending(path, &[ending]) {
            return records::from_table(file, separator).map(Records::from);
        }
    }
    let start = file.trim_start();
    let first = serde_json::from_str::<Value>(start.lines().next().unwrap_or(""));
    if has_ending(path, &["jsonl", "ndjson", "json"]) || first.is_ok_and(|line| line.is_object()) {
        return records::from_json(file);
    }
    // Prose and code may start with a bracket too, so under another name all of it must be records.
    if start.starts_with(['[', '{'])
        && let Ok(records) = records::from_json(file)
    {
        return Ok(records);
    }
    Ok(file
        .lines()
        .filter(|line| !line.is_empty())
        .flat_map(|line| [line, "\n"])
        .collect::<String>()
        .into())
}
