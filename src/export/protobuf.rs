//! A protobuf message as the list of its fields. It needs no schema, so it keeps every field.

use std::io::Write;

use candle_core::{Error, Result, bail};
use prost::bytes::Bytes;
use prost::encoding::{
    DecodeContext, WireType, decode_key, decode_varint, encode_key, encode_varint,
    encoded_len_varint, key_len, skip_field,
};

#[derive(Clone, Debug)]
pub(crate) enum Value {
    Number(u64),
    /// A string, packed numbers, or a message that has not been opened.
    Bytes(Bytes),
    Message(Message),
    /// A number of fixed width or a group, as it is encoded.
    Other(WireType, Bytes),
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Bytes(Bytes::copy_from_slice(text.as_bytes()))
    }
}

impl From<Vec<u8>> for Value {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Bytes(bytes.into())
    }
}

impl From<Message> for Value {
    fn from(message: Message) -> Self {
        Self::Message(message)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Message(Vec<(u32, Value)>);

impl Message {
    /// Its fields share the memory of `rest`.
    pub(crate) fn parse(mut rest: Bytes) -> Result<Self> {
        let mut fields = Vec::new();
        while !rest.is_empty() {
            let (field, kind) = decode_key(&mut rest).map_err(Error::msg)?;
            let value = match kind {
                WireType::Varint => Value::Number(decode_varint(&mut rest).map_err(Error::msg)?),
                WireType::LengthDelimited => {
                    let len = decode_varint(&mut rest).map_err(Error::msg)?;
                    if len > rest.len() as u64 {
                        bail!("a field has {len} bytes, but only {} are left", rest.len())
                    }
                    Value::Bytes(rest.split_to(len as usize))
                }
                _ => {
                    let mut after = &rest[..];
                    skip_field(kind, field, &mut after, DecodeContext::default())
                        .map_err(Error::msg)?;
                    let len = rest.len() - after.len();
                    Value::Other(kind, rest.split_to(len))
                }
            };
            fields.push((field, value));
        }
        Ok(Self(fields))
    }

    /// Parses the messages in a field, which [`children`](Self::children) gives from then on.
    pub(crate) fn open(&mut self, field: u32) -> Result<()> {
        for (_, value) in self.0.iter_mut().filter(|entry| entry.0 == field) {
            match value {
                Value::Bytes(bytes) => *value = Self::parse(bytes.clone())?.into(),
                Value::Message(_) => {}
                _ => bail!("field {field} holds a number in place of a message"),
            }
        }
        Ok(())
    }

    fn values(&self, field: u32) -> impl Iterator<Item = &Value> {
        let entries = self.0.iter().filter(move |entry| entry.0 == field);
        entries.map(|entry| &entry.1)
    }

    pub(crate) fn children(&self, field: u32) -> impl Iterator<Item = &Self> {
        self.values(field).filter_map(|value| match value {
            Value::Message(child) => Some(child),
            _ => None,
        })
    }

    pub(crate) fn children_mut(&mut self, field: u32) -> impl Iterator<Item = &mut Self> {
        self.0.iter_mut().filter_map(move |entry| match entry {
            (number, Value::Message(child)) if *number == field => Some(child),
            _ => None,
        })
    }

    /// Takes out the children in a field that are wanted.
    pub(crate) fn take(&mut self, field: u32, is_wanted: impl Fn(&Self) -> bool) -> Vec<Self> {
        let taken = self.0.extract_if(.., |(number, value)| {
            *number == field && matches!(value, Value::Message(child) if is_wanted(child))
        });
        let children = taken.filter_map(|(_, value)| match value {
            Value::Message(child) => Some(child),
            _ => None,
        });
        children.collect()
    }

    /// The integers of a repeated field, packed or not. None if they are damaged.
    pub(crate) fn numbers(&self, field: u32) -> Option<Vec<u64>> {
        let mut numbers = Vec::new();
        for value in self.values(field) {
            match value {
                Value::Number(number) => numbers.push(*number),
                Value::Bytes(packed) => {
                    let mut rest = &packed[..];
                    while !rest.is_empty() {
                        numbers.push(decode_varint(&mut rest).ok()?);
                    }
                }
                _ => return None,
            }
        }
        Some(numbers)
    }

    pub(crate) fn number(&self, field: u32) -> Option<u64> {
        self.numbers(field)?.pop()
    }

    /// Each string of a field, or each run of its floats.
    pub(crate) fn chunks(&self, field: u32) -> impl Iterator<Item = &Bytes> {
        self.values(field).filter_map(|value| match value {
            Value::Bytes(bytes) | Value::Other(_, bytes) => Some(bytes),
            _ => None,
        })
    }

    /// A string, which is empty if the field is absent.
    pub(crate) fn text(&self, field: u32) -> String {
        let last = self.chunks(field).last();
        last.map_or_else(String::new, |text| String::from_utf8_lossy(text).into())
    }

    pub(crate) fn remove(&mut self, field: u32) {
        self.0.retain(|entry| entry.0 != field);
    }

    pub(crate) fn push(&mut self, field: u32, value: impl Into<Value>) {
        self.0.push((field, value.into()));
    }

    pub(crate) fn set(&mut self, field: u32, value: impl Into<Value>) {
        self.remove(field);
        self.push(field, value);
    }

    pub(crate) fn with(mut self, field: u32, value: impl Into<Value>) -> Self {
        self.push(field, value);
        self
    }

    pub(crate) fn encoded_len(&self) -> u64 {
        let delimited = |len: u64| encoded_len_varint(len) as u64 + len;
        let lens = self.0.iter().map(|(field, value)| {
            key_len(*field) as u64
                + match value {
                    Value::Number(number) => encoded_len_varint(*number) as u64,
                    Value::Bytes(bytes) => delimited(bytes.len() as u64),
                    Value::Message(child) => delimited(child.encoded_len()),
                    Value::Other(_, bytes) => bytes.len() as u64,
                }
        });
        lens.sum()
    }

    pub(crate) fn write(&self, out: &mut impl Write) -> Result<()> {
        for (field, value) in &self.0 {
            let (kind, number) = match value {
                Value::Number(number) => (WireType::Varint, Some(*number)),
                Value::Bytes(bytes) => (WireType::LengthDelimited, Some(bytes.len() as u64)),
                Value::Message(child) => (WireType::LengthDelimited, Some(child.encoded_len())),
                Value::Other(kind, _) => (*kind, None),
            };
            let mut head = Vec::new();
            encode_key(*field, kind, &mut head);
            if let Some(number) = number {
                encode_varint(number, &mut head);
            }
            out.write_all(&head)?;
            match value {
                Value::Number(_) => {}
                Value::Bytes(bytes) | Value::Other(_, bytes) => out.write_all(bytes)?,
                Value::Message(child) => child.write(out)?,
            }
        }
        Ok(())
    }
}
