//! Reads a family's GGUF metadata, with errors that name the key.

use candle_core::{Error, Result, bail};

use crate::export::gguf::read::Gguf;
use crate::export::gguf::value::Value;
use crate::ggml::decode::decode;

/// The metadata under a family's name.
#[derive(Clone, Copy)]
pub(crate) struct GgufConfig<'a> {
    pub(super) file: &'a Gguf,
    pub(super) family: &'static str,
    /// Numbers that stand in for the file's.
    pub(super) given: &'a [(&'a str, usize)],
}

impl<'a> GgufConfig<'a> {
    /// The same with other numbers under some keys, for what a family reads for itself.
    pub(super) fn as_if<'b>(self, given: &'b [(&'b str, usize)]) -> GgufConfig<'b>
    where
        'a: 'b,
    {
        GgufConfig { given, ..self }
    }

    /// A key as the file spells it.
    pub(super) fn full(self, key: &str) -> String {
        format!("{}.{key}", self.family)
    }

    pub(super) fn get(self, key: &str) -> Option<&'a Value> {
        self.file.get(&self.full(key))
    }

    pub(super) fn number(self, key: &str, default: Option<f64>) -> Result<f64> {
        let given = self
            .given
            .iter()
            .find(|(name, _)| *name == key)
            .map(|(_, number)| *number as f64);
        let found = given.or(self.get(key).map_or(default, Value::number));
        found.ok_or_else(|| Error::Msg(format!("`{}` is missing or not a number", self.full(key))))
    }

    pub(super) fn size(self, key: &str, default: Option<usize>) -> Result<usize> {
        let number = self.number(key, default.map(|size| size as f64))?;
        Ok(number as usize)
    }

    /// One block's, of a size that may be listed for each.
    pub(super) fn size_in(self, key: &str, block: usize) -> Result<usize> {
        match self
            .get(key)
            .and_then(Value::as_integers)
            .and_then(|all| all.get(block).copied())
        {
            Some(size) => Ok(size.max(0) as usize),
            None => self.size(key, None),
        }
    }

    /// Refuses a number that is present and not the one that is implemented.
    pub(super) fn require(self, key: &str, supported: usize) -> Result<()> {
        let found = self.number(key, Some(supported as f64))?;
        if found != supported as f64 {
            bail!(
                "`{}` is {found}, and only {supported} is supported",
                self.full(key)
            )
        }
        Ok(())
    }

    /// The rows of the embedding, which need no key.
    pub(super) fn vocab(self) -> Result<usize> {
        Ok(self.file.stored("token_embd.weight")?.shape[0])
    }

    /// Whether the embedding serves as the head.
    pub(super) fn is_tied(self) -> bool {
        !self.file.tensors.contains_key("output.weight")
    }

    /// A tensor that must be a vector of this length, if the file has it.
    pub(super) fn vector(self, name: &str, len: usize) -> Result<Option<Vec<f32>>> {
        let Some(stored) = self.file.tensors.get(name) else {
            return Ok(None);
        };
        if stored.shape != [len] {
            bail!(
                "`{name}` has shape {:?}, but must have [{len}]",
                stored.shape
            )
        }
        let values = decode(stored.dtype, &self.file.values(name, 0..len)?, &[len])?;
        values.to_vec1().map(Some)
    }
}
