//! Reads a GGUF header, checking every length against the file before using it.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufReader, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use candle_core::{Result, bail};

use super::layout::{ALIGNMENT_KEY, DEFAULT_ALIGNMENT, MAGIC};
use super::value::{ARRAY, STRING, Value, scalar_size};
use crate::error::Locate;
use crate::export::container::Pieces;
use crate::ggml::types::TensorType;

/// The limit on metadata and tensor descriptions together. The largest tokenizers take a quarter.
const MAX_HEADER: u64 = 64 << 20;
/// The limit on tensors, and on metadata entries.
const MAX_ENTRIES: u64 = 100_000;
/// The limit on the items of one array.
const MAX_ITEMS: u64 = 1 << 21;

#[derive(Debug)]
pub(crate) struct Stored {
    /// Outermost first, as candle counts.
    pub(crate) shape: Vec<usize>,
    pub(crate) dtype: TensorType,
    /// The file that holds it, among the parts of a model, and where it starts there.
    part: usize,
    offset: u64,
}

#[derive(Debug)]
pub(crate) struct Gguf {
    pub(crate) path: PathBuf,
    pub(crate) metadata: Vec<(String, Value)>,
    pub(crate) tensors: BTreeMap<String, Stored>,
    parts: Vec<Pieces>,
}

struct Cursor {
    reader: BufReader<std::fs::File>,
    position: u64,
    len: u64,
}

impl Cursor {
    fn append(&mut self, count: u64, out: &mut Vec<u8>) -> Result<()> {
        if count > self.len.min(MAX_HEADER) - self.position {
            bail!(
                "it is cut short or damaged: its header runs past its {} bytes or the limit of {} MiB; copy it again",
                self.len,
                MAX_HEADER >> 20
            )
        }
        let start = out.len();
        out.resize(start + count as usize, 0);
        self.position += count;
        Ok(self.reader.read_exact(&mut out[start..])?)
    }

    /// An unsigned number of `size` bytes, which are also appended to `out`.
    fn copy_number(&mut self, size: u64, out: &mut Vec<u8>) -> Result<u64> {
        self.append(size, out)?;
        Ok(out
            .iter()
            .rev()
            .take(size as usize)
            .fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn number(&mut self, size: u64) -> Result<u64> {
        self.copy_number(size, &mut Vec::new())
    }

    fn text(&mut self) -> Result<String> {
        let (len, mut bytes) = (self.number(8)?, Vec::new());
        self.append(len, &mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    fn value(&mut self, kind: u32, out: &mut Vec<u8>) -> Result<()> {
        match (kind, scalar_size(kind)) {
            (_, Some(size)) => self.append(size, out),
            (STRING, _) => self
                .copy_number(8, out)
                .and_then(|len| self.append(len, out)),
            (ARRAY, _) => {
                let (kind, count) = (self.copy_number(4, out)? as u32, self.copy_number(8, out)?);
                if kind == ARRAY || count > MAX_ITEMS {
                    bail!("an array is nested, or its {count} items pass the limit of {MAX_ITEMS}")
                }
                (0..count).try_for_each(|_| self.value(kind, out))
            }
            _ => bail!("it is damaged: {kind} is not a type of value"),
        }
    }

    fn stored(&mut self) -> Result<Stored> {
        let rank = self.number(4)?;
        if !(1..=4).contains(&rank) {
            bail!("it is damaged: it has {rank} dimensions, and GGUF allows 1 to 4")
        }
        let mut shape = (0..rank)
            .map(|_| Ok(self.number(8)? as usize))
            .collect::<Result<Vec<_>>>()?;
        shape.reverse();
        if shape.contains(&0) {
            bail!("it is damaged: the shape {shape:?} is impossible")
        }
        Ok(Stored {
            shape,
            dtype: TensorType::numbered(self.number(4)? as u32)?,
            part: 0,
            offset: self.number(8)?,
        })
    }
}

impl Gguf {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        Self::parse(path).in_file(path)
    }

    fn parse(path: &Path) -> Result<Self> {
        let (file, len) = Pieces::open(path)?;
        let mut cursor = Cursor {
            reader: BufReader::new(std::fs::File::open(path)?),
            position: 0,
            len,
        };
        if len < 4 || cursor.number(4)?.to_le_bytes()[..4] != *MAGIC {
            bail!("it is not a GGUF file; give a .gguf file, or the folder that holds config.json")
        }
        let version = cursor.number(4)?;
        if !(2..=3).contains(&version) {
            bail!(
                "it has GGUF version {version}, and this release reads little-endian versions 2 and 3"
            )
        }
        let (tensor_count, value_count) = (cursor.number(8)?, cursor.number(8)?);
        if tensor_count.max(value_count) > MAX_ENTRIES {
            bail!(
                "it claims {tensor_count} tensors and {value_count} metadata entries; the limit is {MAX_ENTRIES} of each"
            )
        }
        let mut gguf = Self {
            path: path.to_owned(),
            metadata: Vec::new(),
            tensors: BTreeMap::new(),
            parts: vec![file],
        };
        let mut keys = BTreeSet::new();
        for _ in 0..value_count {
            let (key, kind, mut bytes) = (cursor.text()?, cursor.number(4)? as u32, Vec::new());
            cursor
                .value(kind, &mut bytes)
                .at(format_args!("`{key:.80}`"))?;
            if !keys.insert(key.clone()) {
                bail!("it is damaged: `{key:.80}` occurs twice")
            }
            gguf.metadata.push((key, Value { kind, bytes }));
        }
        for _ in 0..tensor_count {
            let name = cursor.text()?;
            let stored = cursor.stored().at(format_args!("`{name:.80}`"))?;
            if gguf.tensors.insert(name.clone(), stored).is_some() {
                bail!("it is damaged: `{name:.80}` occurs twice")
            }
        }
        let alignment = gguf.get(ALIGNMENT_KEY).map_or(DEFAULT_ALIGNMENT, |value| {
            value.number().unwrap_or(0.0) as u64
        });
        if !alignment.is_power_of_two() || alignment > MAX_HEADER {
            bail!("it is damaged: {ALIGNMENT_KEY} is {alignment}, not a small power of two")
        }
        let data_start = cursor.position.next_multiple_of(alignment);
        for (name, stored) in &mut gguf.tensors {
            let size = stored
                .dtype
                .byte_len(&stored.shape)
                .at(format_args!("`{name:.80}`"))?;
            if stored.offset.saturating_add(size as u64) > len.saturating_sub(data_start) {
                bail!(
                    "it is cut short or damaged: `{name:.80}` runs past its {len} bytes; copy it again"
                )
            }
            stored.offset += data_start;
        }
        Ok(gguf)
    }

    /// Takes the tensors of a later part of the same model.
    pub(crate) fn append(&mut self, other: Self) -> Result<()> {
        for (name, stored) in other.tensors {
            let part = self.parts.len() + stored.part;
            if self
                .tensors
                .insert(name.clone(), Stored { part, ..stored })
                .is_some()
            {
                bail!("two of its parts hold `{name:.80}`; they must come from one split")
            }
        }
        self.parts.extend(other.parts);
        Ok(())
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Value> {
        self.metadata
            .iter()
            .find(|(name, _)| name == key)
            .map(|(_, value)| value)
    }

    pub(crate) fn stored(&self, name: &str) -> Result<&Stored> {
        self.tensors
            .get(name)
            .ok_or_else(|| candle_core::Error::Msg(format!("it has no tensor `{name}`")))
    }

    /// The bytes of some of a tensor's values, which are whole rows.
    pub(crate) fn values(&self, name: &str, range: Range<usize>) -> Result<Vec<u8>> {
        let stored = self.stored(name)?;
        let bytes = |values: usize| values / stored.dtype.row().values * stored.dtype.row().bytes;
        self.parts[stored.part].read(
            stored.offset + bytes(range.start) as u64,
            bytes(range.len()),
        )
    }
}
