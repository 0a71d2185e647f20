//! The format version of the files that `quantize` writes.

use candle_core::{Result, bail};

/// The version of what this crate writes into GGUF files and folders, where it is stamped as
/// `candle_qat.format_version` and `candle_qat_format_version`.
pub(crate) const VERSION: u32 = 1;

/// Refuses a model that a later release wrote.
pub(crate) fn check_version(stamp: Option<f64>) -> Result<()> {
    match stamp {
        Some(version) if version > VERSION.into() => {
            bail!(
                "it has candle-qat format version {version}, and this release reads up to {VERSION}; upgrade candle-qat"
            )
        }
        _ => Ok(()),
    }
}
