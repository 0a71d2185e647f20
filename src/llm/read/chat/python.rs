//! The Python functions that transformers gives to chat templates.

use minijinja::value::{Kwargs, Value, ValueKind};
use minijinja::{Error, State};

use super::conversation::{entries, items};
use super::limits::{MAX_DEPTH, fault};

/// Python's methods. Those that can make far more text than they are given pay for it first.
pub(super) fn method(
    state: &mut State,
    value: &Value,
    name: &str,
    arguments: &[Value],
) -> Result<Value, Error> {
    let len = |value: &Value| {
        value
            .as_str()
            .map_or_else(|| value.to_string().len(), str::len) as u64
    };
    let bytes = match (value.as_str(), name, arguments) {
        (Some(text), "format", _) => {
            let longest = arguments.iter().map(len).max().unwrap_or(0);
            let fields = text
                .split('{')
                .skip(1)
                .map(|rest| rest.split('}').next().unwrap_or(""));
            let widths = |field: &str| {
                let numbers = field
                    .split(|letter: char| !letter.is_ascii_digit())
                    .filter(|digits| !digits.is_empty());
                numbers
                    .map(|digits| digits.parse().unwrap_or(u64::MAX))
                    .fold(longest, u64::saturating_add)
            };
            fields.map(widths).fold(0, u64::saturating_add)
        }
        (Some(text), "replace", [old, new, ..]) => {
            len(new).saturating_mul(text.matches(old.as_str().unwrap_or("")).count() as u64)
        }
        (Some(text), "join", [list]) => {
            for item in list.try_iter()? {
                state.consume_fuel(1 + (len(&item) + text.len() as u64) / 64)?;
            }
            0
        }
        _ => 0,
    };
    state.consume_fuel(bytes / 64)?;
    minijinja_contrib::pycompat::unknown_method_callback(state, value, name, arguments)
}

pub(super) fn raise_exception(message: String) -> Result<Value, Error> {
    Err(fault(message))
}

/// It is always noon on 26 July 2024, the date that Llama 3's templates fall back on. With the true
/// date, scores would change from day to day, and a killed run could not go on after midnight.
pub(super) fn strftime_now(format: &str) -> Result<String, Error> {
    #[rustfmt::skip]
    const FIELDS: [(&str, &str); 26] = [
        ("Y", "2024"), ("y", "24"), ("m", "07"), ("-m", "7"), ("B", "July"), ("b", "Jul"), ("d", "26"), ("-d", "26"),
        ("e", "26"), ("A", "Friday"), ("a", "Fri"), ("j", "208"), ("H", "12"), ("-H", "12"), ("I", "12"), ("-I", "12"),
        ("M", "00"), ("S", "00"), ("p", "PM"), ("F", "2024-07-26"), ("D", "07/26/24"), ("T", "12:00:00"), ("R", "12:00"),
        ("Z", ""), ("z", ""), ("%", "%"),
    ];
    let (mut date, mut rest) = (String::new(), format);
    while let Some((before, after)) = rest.split_once('%') {
        let Some((code, text)) = FIELDS.iter().find(|(code, _)| after.starts_with(code)) else {
            return Err(fault(format!("strftime_now does not know %{after:.1}")));
        };
        date.extend([before, text]);
        rest = &after[code.len()..];
    }
    Ok(date + rest)
}

/// Unlike minijinja's own filter, it keeps a line end at the end of the text.
pub(super) fn indent(
    state: &State,
    text: String,
    width: Option<u8>,
    first: Option<bool>,
    options: Kwargs,
) -> Result<String, Error> {
    let width = usize::from(width.or(options.get("width")?).unwrap_or(4));
    let first = first.or(options.get("first")?) == Some(true);
    let blank = options.get::<Option<bool>>("blank")? == Some(true);
    options.assert_all_used()?;
    state.consume_fuel((text.matches('\n').count() * width / 64) as u64)?;
    let line = |(number, line): (usize, &str)| {
        let is_moved = if number == 0 {
            first
        } else {
            blank || !line.is_empty()
        };
        " ".repeat(width * usize::from(is_moved)) + line
    };
    Ok(Vec::from_iter(text.split('\n').enumerate().map(line)).join("\n"))
}

/// Python's `json.dumps`. Jinja's own filter escapes HTML, which a model never saw.
pub(super) fn tojson(state: &State, value: &Value, options: Kwargs) -> Result<String, Error> {
    let indent = options.get::<Option<u8>>("indent")?;
    let separators = options.get::<Option<Vec<String>>>("separators")?;
    let [comma, colon] = match separators.as_deref() {
        Some([comma, colon]) => [comma.as_str(), colon],
        Some(_) => return Err(fault("tojson takes two separators")),
        None => [if indent.is_some() { "," } else { ", " }, ": "],
    };
    let style = Style {
        indent,
        comma,
        colon,
        ensure_ascii: options.get::<Option<bool>>("ensure_ascii")? == Some(true),
        sort_keys: options.get::<Option<bool>>("sort_keys")? == Some(true),
    };
    options.assert_all_used()?;
    style.json(state, value, 0)
}

struct Style<'a> {
    indent: Option<u8>,
    comma: &'a str,
    colon: &'a str,
    ensure_ascii: bool,
    sort_keys: bool,
}

impl Style<'_> {
    fn quoted(&self, text: &str) -> String {
        let quoted = serde_json::Value::from(text).to_string();
        if !self.ensure_ascii {
            return quoted;
        }
        let escaped = |unit: u16| match unit {
            0..0x7f => char::from(unit as u8).to_string(),
            _ => format!("\\u{unit:04x}"),
        };
        quoted.encode_utf16().map(escaped).collect()
    }

    fn json(&self, state: &State, value: &Value, depth: usize) -> Result<String, Error> {
        if depth > MAX_DEPTH {
            return Err(fault("tojson is given a value that is nested too deeply"));
        }
        // A value that holds itself many times over is paid for as it grows.
        let paid = |text: String| {
            let bytes =
                text.len() + self.comma.len() + depth * usize::from(self.indent.unwrap_or(0));
            state.consume_fuel(1 + bytes as u64 / 64).map(|()| text)
        };
        let inner = |item: &Value| self.json(state, item, depth + 1);
        let (brackets, parts): (_, Result<Vec<_>, _>) = match (value.kind(), items(value)) {
            (_, Some(items)) => (
                ["[", "]"],
                items.iter().map(|item| paid(inner(item)?)).collect(),
            ),
            (ValueKind::Map, _) => {
                let mut pairs = Vec::from_iter(entries(value));
                if self.sort_keys {
                    pairs.sort();
                }
                let entry = |(key, item): &(Value, Value)| {
                    paid(self.quoted(&key.to_string()) + self.colon + &inner(item)?)
                };
                (["{", "}"], pairs.iter().map(entry).collect())
            }
            (ValueKind::String, _) => return Ok(self.quoted(value.as_str().unwrap_or(""))),
            (ValueKind::None, _) => return Ok("null".into()),
            (ValueKind::Bool, _) => return Ok(value.is_true().to_string()),
            (ValueKind::Number, _) => return Ok(value.to_string()),
            (kind, _) => return Err(fault(format!("tojson is given a value that is {kind}"))),
        };
        let parts = parts?;
        let line = |depth: usize| match self.indent.filter(|_| !parts.is_empty()) {
            Some(width) => format!("\n{}", " ".repeat(depth * usize::from(width))),
            None => String::new(),
        };
        let body = parts.join(&format!("{}{}", self.comma, line(depth + 1)));
        Ok([
            brackets[0],
            &line(depth + 1),
            &body,
            &line(depth),
            brackets[1],
        ]
        .concat())
    }
}
