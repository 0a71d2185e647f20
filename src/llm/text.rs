//! Text files as people save them.

use std::io::Read;
use std::path::{Path, PathBuf};

use candle_core::{Error, Result, bail};
use serde_json::Value;

use crate::error::Locate;

const MAX_BYTES: u64 = 256 << 20;

/// Text to tune or score a model on.
#[derive(Clone, Debug)]
pub struct Text {
    pub(super) origin: PathBuf,
    pub(super) content: String,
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
            content: read(path, MAX_BYTES).and_then(parse).in_file(path)?,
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

/// A JSON file of at most 64 MiB that holds an object.
pub(super) fn read_json(path: &Path) -> Result<Value> {
    let parse = |text: String| match serde_json::from_str(&text) {
        Ok(object @ Value::Object(_)) => Ok(object),
        Ok(_) => bail!("it must hold a JSON object"),
        Err(error) => bail!("it is not valid JSON: {error}"),
    };
    read(path, 64 << 20).and_then(parse).in_file(path)
}

/// A file's text, without a byte-order mark and with `\n` for every line end.
pub(super) fn read(path: &Path, limit: u64) -> Result<String> {
    let (file, mut bytes) = (std::fs::File::open(path)?, Vec::new());
    if file.metadata()?.len() > limit
        || file.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit
    {
        bail!(
            "it is larger than the limit of {} MiB; use a part of it",
            limit >> 20
        )
    }
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        let text = char::decode_utf16(pairs.iter().map(|&pair| unit(pair)))
            .collect::<std::result::Result<String, _>>();
        text.ok()
            .filter(|_| odd.is_empty())
            .ok_or_else(|| Error::msg("it is cut short or not valid UTF-16; save it as UTF-8"))
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0x1f, 0x8b, ..] => bail!("it is compressed with gzip; unpack it first"),
        _ => String::from_utf8(bytes).map_err(|error| {
            let line = 1 + error.as_bytes()[..error.utf8_error().valid_up_to()]
                .iter()
                .filter(|&&byte| byte == b'\n')
                .count();
            Error::Msg(format!(
                "line {line} is not valid UTF-8; save the file as UTF-8"
            ))
        })?,
    };
    if text.contains('\0') {
        bail!(
            "it holds NUL bytes, so it is binary, UTF-32, or UTF-16 without a byte-order mark; save it as UTF-8"
        )
    }
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}
