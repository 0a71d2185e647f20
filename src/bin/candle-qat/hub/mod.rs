//! Finds a MODEL argument on disk, or on the Hugging Face Hub by way of its cache.

mod client;
mod download;
mod files;
mod id;

mod settings;
mod snapshot;

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};

use id::HubId;
use settings::Settings;
use snapshot::Snapshot;

/// The path to open. Whatever exists on disk wins, and so does what cannot be a Hub id.
pub fn locate(model: &Path) -> Result<PathBuf> {
    let is_absent = model
        .symlink_metadata()
        .is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound);
    let Some(id) = model.to_str().filter(|_| is_absent).and_then(HubId::parse) else {
        return Ok(model.to_owned());
    };
    let name = model.display();
    let snapshot = Settings::from_env()
        .and_then(|settings| Snapshot::find(&id, &settings))
        .map_err(|error| {
            anyhow!("{name}: there is no such file or folder, and as a Hub id: {error}")
        })?;
    files::fetch(&snapshot, id.file).map_err(|error| anyhow!("{name}, on the Hub: {error}"))
}
