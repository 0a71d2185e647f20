//! The versioned JSON description inside this crate's own safetensors files.

use std::path::Path;

use candle_core::{Error, Result, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::container;
use super::container::{Container, Entry};
use crate::error::Locate;

const KEY: &str = "candle_qat";

/// The description of one kind of file.
pub(crate) trait Manifest: Serialize + DeserializeOwned {
    const FORMAT: &'static str;
    /// Raise it with any change that an earlier release would misread, and keep reading the old one.
    const VERSION: u64;

    /// The oldest version that describes this file, so that earlier releases open what they can.
    fn version(&self) -> u64;
}

#[derive(Serialize, Deserialize)]
struct Stamped<M> {
    format: String,
    version: u64,
    #[serde(flatten)]
    manifest: M,
}

#[derive(Deserialize)]
struct Anything {}

pub(crate) fn write<M: Manifest>(path: &Path, manifest: M, entries: Vec<Entry>) -> Result<()> {
    let stamped = Stamped {
        format: M::FORMAT.to_owned(),
        version: manifest.version(),
        manifest,
    };
    container::write(
        path,
        (KEY, serde_json::to_string(&stamped).map_err(Error::msg)?),
        entries,
    )
}

pub(crate) fn read<M: Manifest>(file: &Container) -> Result<M> {
    fn parse<M: DeserializeOwned>(text: &str) -> Result<Stamped<M>> {
        serde_json::from_str(text)
            .map_err(Error::msg)
            .at("its description is damaged")
    }
    let Some(text) = file
        .header
        .metadata()
        .as_ref()
        .and_then(|metadata| metadata.get(KEY))
    else {
        bail!(
            "it is not a candle-qat {}; pass plain float tensors to Qat::prepare through a VarBuilder",
            M::FORMAT
        )
    };
    let Stamped {
        format, version, ..
    } = parse::<Anything>(text)?;
    if format != M::FORMAT {
        bail!(
            "it is a {format}, not a {}; Trainer::load reads checkpoints, and Qat::load packed models",
            M::FORMAT
        )
    }
    if !(1..=M::VERSION).contains(&version) {
        bail!(
            "it has format version {version}, and this release reads 1 to {}; upgrade candle-qat",
            M::VERSION
        )
    }
    Ok(parse(text)?.manifest)
}
