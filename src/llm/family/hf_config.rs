//! Reads the values of a config.json, with errors that name the key.

use candle_core::{Error, Result, bail};
use serde_json::Value;

/// The whole configuration, or an object in it.
#[derive(Clone, Copy)]
pub(crate) struct HfConfig<'a>(pub(super) &'a Value);

impl HfConfig<'_> {
    /// What lies under a key. It is null if that is absent.
    pub(super) fn inner(self, key: &str) -> Self {
        Self(&self.0[key])
    }

    /// Its keys, and those of the `defaults` that it does not have.
    pub(super) fn or(self, mut defaults: Value) -> Value {
        for (key, value) in self.0.as_object().into_iter().flatten() {
            defaults[key] = value.clone();
        }
        defaults
    }

    /// A number, or `default` if it is absent or null.
    pub(super) fn number(self, key: &str, default: Option<f64>) -> Result<f64> {
        match &self.0[key] {
            Value::Null => default.ok_or_else(|| Error::Msg(format!("`{key}` is missing"))),
            value => value
                .as_f64()
                .ok_or_else(|| Error::Msg(format!("`{key}` is {value}, but must be a number"))),
        }
    }

    pub(super) fn size(self, key: &str, default: Option<usize>) -> Result<usize> {
        let value = self.number(key, default.map(|size| size as f64))?;
        if value < 1.0 || value.fract() != 0.0 {
            bail!("`{key}` is {value}, but must be a positive whole number")
        }
        Ok(value as usize)
    }

    pub(super) fn flag(self, key: &str, default: bool) -> Result<bool> {
        match &self.0[key] {
            Value::Null => Ok(default),
            Value::Bool(flag) => Ok(*flag),
            other => bail!("`{key}` is {other}, but must be true or false"),
        }
    }

    /// Refuses a value that is present and not the one that is implemented.
    pub(super) fn require(self, key: &str, supported: impl Into<Value>) -> Result<()> {
        let (found, supported) = (&self.0[key], supported.into());
        let same_number = found
            .as_f64()
            .is_some_and(|number| Some(number) == supported.as_f64());
        if !found.is_null() && *found != supported && !same_number {
            bail!("`{key}` is {found}, and only {supported} is supported")
        }
        Ok(())
    }
}
