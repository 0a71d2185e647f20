//! The text and the conversations in JSON, JSON Lines and CSV files.

use std::ops::Range;

use candle_core::{Error, Result, bail};
use csv_core::{ReadFieldResult, ReaderBuilder};
use minijinja::Value;

use super::chat::conversation::{Chat, Conversation, entries, field, items};
use crate::error::listing;

/// Rows of a table that may stand above its header.
const TITLE_ROWS: usize = 8;

/// What a file holds.
#[derive(Clone, Debug, Default)]
pub(crate) struct Records {
    /// All of it as plain text.
    pub(crate) content: String,
    /// Each conversation, after the part of `content` that it stands for.
    pub(crate) chats: Vec<(Range<usize>, Chat)>,
}

impl From<String> for Records {
    fn from(content: String) -> Self {
        Self {
            content,
            chats: Vec::new(),
        }
    }
}

fn append(content: &mut String, text: &str) {
    content.push_str(text);
    if !text.is_empty() && !text.ends_with('\n') {
        content.push('\n');
    }
}

impl Records {
    /// A string, an object that has strings as its `text`, a conversation, or an array of those.
    fn append(&mut self, record: &Value, place: &dyn Fn() -> String) -> Result<()> {
        let inner = field(record, "text").unwrap_or_else(|| record.clone());
        if let Some(text) = inner.as_str() {
            append(&mut self.content, text);
            return Ok(());
        }
        if let Some(items) = items(&inner) {
            return (1..).zip(&items).try_for_each(|(number, item)| {
                self.append(item, &|| format!("{}, item {number}", place()))
            });
        }
        let conversation = match Conversation::of(record) {
            Ok(Some(conversation)) => conversation,
            Ok(None) => bail!(
                "{} has no `text` field that holds a string (its fields: {:.300}); give strings, or objects with `text`, with `messages`, with `prompt` and `completion`, with `instruction` and `output`, or with `conversations`",
                place(),
                listing(
                    entries(record).map(|(name, _)| name.to_string().escape_debug().to_string())
                )
            ),
            Err(fault) => bail!(
                r#"{} {fault}; write a conversation as {{"messages": [{{"role": "user", "content": "Hello"}}]}}"#,
                place()
            ),
        };
        let start = self.content.len();
        for text in conversation.texts() {
            append(&mut self.content, text.as_str().unwrap_or(""));
        }
        let json = serde_json::to_string(&conversation).map_err(Error::msg)?;
        self.chats.push((
            start..self.content.len(),
            Chat {
                place: place(),
                json,
            },
        ));
        Ok(())
    }
}

/// JSON values that follow each other, on a line each or not.
pub(crate) fn from_json(file: &str) -> Result<Records> {
    let (mut records, mut rest, mut line, mut taken) = (Records::default(), file, 1, 0);
    loop {
        // Files that were joined end to end have a byte-order mark at each seam.
        let next = rest[taken..].trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        line += rest[..rest.len() - next.len()].matches('\n').count();
        rest = next;
        let mut values = serde_json::Deserializer::from_str(rest).into_iter::<Value>();
        match values.next() {
            None => return Ok(records),
            Some(Ok(record)) => records.append(&record, &|| format!("line {line}"))?,
            Some(Err(error)) => bail!(
                "line {line} does not start valid JSON ({error}, counted from there); put one object with a `text` or `messages` field on each line"
            ),
        }
        taken = values.byte_offset();
    }
}

struct Row {
    cells: Vec<String>,
    /// The line that it starts on.
    line: u64,
    /// Whether the file ended inside its quotes.
    is_open: bool,
}

/// The rows of a table that ends with a line end.
fn rows(file: &str, separator: u8) -> impl Iterator<Item = Row> {
    let mut reader = ReaderBuilder::new().delimiter(separator).build();
    let (mut rest, mut buffer) = (file.as_bytes(), [0; 4096]);
    std::iter::from_fn(move || {
        let line = reader.line() + rest.iter().take_while(|&&byte| byte == b'\n').count() as u64;
        let (mut cells, mut cell) = (Vec::new(), Vec::new());
        loop {
            let (outcome, read, written) = reader.read_field(rest, &mut buffer);
            rest = &rest[read..];
            cell.extend(&buffer[..written]);
            match outcome {
                ReadFieldResult::End => return None,
                ReadFieldResult::Field { record_end } => {
                    cells.push(String::from_utf8_lossy(&std::mem::take(&mut cell)).into_owned());
                    if record_end {
                        return Some(Row {
                            cells,
                            line,
                            is_open: read == 0,
                        });
                    }
                }
                ReadFieldResult::InputEmpty | ReadFieldResult::OutputFull => {}
            }
        }
    })
}

/// The `text` column of a table. The separator is the one that makes the widest header, or `usual`.
pub(crate) fn from_table(file: &str, usual: u8) -> Result<String> {
    let file = format!("{file}\n");
    let headed = [b',', b'\t', b';', b'|']
        .into_iter()
        .filter_map(|separator| {
            let mut rows = rows(&file, separator);
            let is_text = |name: &String| name.trim().eq_ignore_ascii_case("text");
            let header = |row: Row| Some((row.cells.iter().position(is_text)?, row.cells));
            let (column, names) = rows.by_ref().take(TITLE_ROWS).find_map(header)?;
            Some(((names.len(), separator == usual), rows, column, names))
        });
    let Some(((width, _), rows, column, names)) = headed.max_by_key(|(rank, ..)| *rank) else {
        bail!(
            "it is a CSV table with no column named `text` (its first line: {:.200}); give the column that name, or name the file .txt to use all of it",
            file.trim_start().lines().next().unwrap_or("")
        )
    };
    // Spaces that follow the separator in the header are no part of the text.
    let padding = &names[column][..names[column].len() - names[column].trim_start().len()];
    let (mut content, is_blank) = (String::new(), |cell: &String| cell.trim().is_empty());
    for Row {
        cells,
        line,
        is_open,
    } in rows.filter(|row| !row.cells.iter().all(is_blank))
    {
        match cells
            .get(column)
            .filter(|_| cells.iter().skip(width).all(is_blank))
        {
            _ if is_open => bail!(
                "line {line} opens a quote that is never closed; close it, or name the file .txt to use all of it"
            ),
            Some(text) => append(&mut content, text.strip_prefix(padding).unwrap_or(text)),
            None => bail!(
                "line {line} has {} fields, and the CSV header {width}; put quotes around text that holds the separator, or name the file .txt to use all of it",
                cells.len()
            ),
        }
    }
    Ok(content)
}
