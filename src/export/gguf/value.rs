//! A metadata value, kept in its encoded form.

pub(super) const STRING: u32 = 8;
pub(super) const ARRAY: u32 = 9;
const U32: u32 = 4;
const I32: u32 = 5;
const F32: u32 = 6;
const BOOL: u32 = 7;
const U64: u32 = 10;
const I64: u32 = 11;
const F64: u32 = 12;

/// The size of a number or a flag of this type.
pub(super) fn scalar_size(kind: u32) -> Option<u64> {
    match kind {
        0 | 1 | BOOL => Some(1),
        2 | 3 => Some(2),
        U32 | I32 | F32 => Some(4),
        U64 | I64 | F64 => Some(8),
        _ => None,
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Value {
    pub(super) kind: u32,
    pub(super) bytes: Vec<u8>,
}

impl Value {
    pub(crate) fn u32(value: u32) -> Self {
        Self {
            kind: U32,
            bytes: value.to_le_bytes().into(),
        }
    }

    pub(crate) fn i32(value: i32) -> Self {
        Self {
            kind: I32,
            bytes: value.to_le_bytes().into(),
        }
    }

    pub(crate) fn f32(value: f32) -> Self {
        Self {
            kind: F32,
            bytes: value.to_le_bytes().into(),
        }
    }

    pub(crate) fn flag(value: bool) -> Self {
        Self {
            kind: BOOL,
            bytes: vec![value.into()],
        }
    }

    pub(crate) fn text(value: &str) -> Self {
        Self {
            kind: STRING,
            bytes: [&(value.len() as u64).to_le_bytes(), value.as_bytes()].concat(),
        }
    }

    pub(crate) fn texts(values: &[String]) -> Self {
        Self::array(
            STRING,
            values.len(),
            values.iter().flat_map(|value| Self::text(value).bytes),
        )
    }

    pub(crate) fn integers(values: &[i32]) -> Self {
        Self::array(
            I32,
            values.len(),
            values.iter().flat_map(|value| value.to_le_bytes()),
        )
    }

    pub(crate) fn flags(values: &[bool]) -> Self {
        Self::array(BOOL, values.len(), values.iter().map(|&value| value.into()))
    }

    pub(crate) fn floats(values: &[f32]) -> Self {
        Self::array(
            F32,
            values.len(),
            values.iter().flat_map(|value| value.to_le_bytes()),
        )
    }

    fn array(kind: u32, len: usize, items: impl Iterator<Item = u8>) -> Self {
        let head = kind
            .to_le_bytes()
            .into_iter()
            .chain((len as u64).to_le_bytes());
        Self {
            kind: ARRAY,
            bytes: head.chain(items).collect(),
        }
    }

    /// Any number or flag.
    pub(crate) fn number(&self) -> Option<f64> {
        let bytes = &self.bytes[..];
        Some(match self.kind {
            0 | BOOL => u8::from_le_bytes(bytes.try_into().ok()?).into(),
            1 => i8::from_le_bytes(bytes.try_into().ok()?).into(),
            2 => u16::from_le_bytes(bytes.try_into().ok()?).into(),
            3 => i16::from_le_bytes(bytes.try_into().ok()?).into(),
            U32 => u32::from_le_bytes(bytes.try_into().ok()?).into(),
            I32 => i32::from_le_bytes(bytes.try_into().ok()?).into(),
            F32 => f32::from_le_bytes(bytes.try_into().ok()?).into(),
            U64 => u64::from_le_bytes(bytes.try_into().ok()?) as f64,
            I64 => i64::from_le_bytes(bytes.try_into().ok()?) as f64,
            F64 => f64::from_le_bytes(bytes.try_into().ok()?),
            _ => return None,
        })
    }

    pub(crate) fn as_text(&self) -> Option<&str> {
        (self.kind == STRING)
            .then(|| str::from_utf8(self.bytes.get(8..)?).ok())
            .flatten()
    }

    /// The encoded items of an array of this type.
    fn items(&self, kind: u32) -> Option<&[u8]> {
        self.bytes
            .strip_prefix(&kind.to_le_bytes())
            .filter(|_| self.kind == ARRAY)?
            .get(8..)
    }

    pub(crate) fn as_texts(&self) -> Option<Vec<String>> {
        let (mut rest, mut texts) = (self.items(STRING)?, Vec::new());
        while let Some((len, after)) = rest.split_first_chunk() {
            let (text, after) = after.split_at_checked(u64::from_le_bytes(*len) as usize)?;
            texts.push(String::from_utf8_lossy(text).into_owned());
            rest = after;
        }
        Some(texts)
    }

    pub(crate) fn as_integers(&self) -> Option<Vec<i32>> {
        let items = self.items(I32).or(self.items(U32))?;
        Some(
            items
                .as_chunks()
                .0
                .iter()
                .map(|&item| i32::from_le_bytes(item))
                .collect(),
        )
    }

    pub(crate) fn as_flags(&self) -> Option<Vec<bool>> {
        match self.items(BOOL) {
            Some(bytes) => Some(bytes.iter().map(|&byte| byte != 0).collect()),
            None => Some(self.as_integers()?.iter().map(|&item| item != 0).collect()),
        }
    }

    pub(crate) fn as_floats(&self) -> Option<Vec<f32>> {
        Some(
            self.items(F32)?
                .as_chunks()
                .0
                .iter()
                .map(|&item| f32::from_le_bytes(item))
                .collect(),
        )
    }
}
