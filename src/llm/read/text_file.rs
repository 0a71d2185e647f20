//! Text files as people save them.

use std::io::Read;
use std::path::Path;

use candle_core::{Error, Result, bail};
use serde_json::Value;

use super::file_kind::{FileKind, HEAD};
use crate::error::Locate;

/// The limit on the size of a JSON file once it is parsed. The largest tokenizers take a third of it.
const MAX_PARSED: usize = 256 << 20;

/// About the bytes that a JSON text's values take in memory, besides its strings.
fn parsed_size(text: &str) -> usize {
    let (mut size, mut in_string, mut is_escaped) = (0, false, false);
    for byte in text.bytes() {
        match (in_string, byte) {
            _ if is_escaped => is_escaped = false,
            (_, b'"') => in_string = !in_string,
            (true, b'\\') => is_escaped = true,
            (false, b',' | b':') => size += size_of::<Value>(),
            (false, b'[') => size += 2 * size_of::<Value>(),
            (false, b'{') => size += 20 * size_of::<Value>(),
            _ => {}
        }
    }
    size
}

/// A JSON file of at most 64 MiB that holds an object.
pub(crate) fn read_json(path: &Path) -> Result<Value> {
    let limited = |text: String| match parsed_size(&text) {
        ..=MAX_PARSED => Ok(text),
        _ => bail!(
            "it has so many values that they would pass the limit of {} MiB in memory; copy it again",
            MAX_PARSED >> 20
        ),
    };
    let parse = |text: String| match serde_json::from_str(&text) {
        Ok(object @ Value::Object(_)) => Ok(object),
        Ok(_) => bail!("it must hold a JSON object"),
        Err(error) => bail!("it is not valid JSON: {error}"),
    };
    read_text(path, 64 << 20)
        .and_then(limited)
        .and_then(parse)
        .in_file(path)
}

/// A file's text, without a byte-order mark and with `\n` for every line end.
pub(crate) fn read_text(path: &Path, limit: u64) -> Result<String> {
    if path.is_dir() {
        bail!("it is a folder; give one file of plain text or JSON Lines")
    }
    let (file, mut bytes) = (std::fs::File::open(path)?, Vec::new());
    (&file).take(HEAD).read_to_end(&mut bytes)?;
    if let Some(kind) = FileKind::of(&bytes, path) {
        bail!("{}", kind.instead_of_text())
    }
    if file.metadata()?.len() > limit
        || file
            .take(limit)
            .read_to_end(&mut bytes)
            .map(|_| bytes.len())? as u64
            > limit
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
