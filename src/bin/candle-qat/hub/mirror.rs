//! Downloads from a mirror that gives a file's hash only in answer to `HEAD`, which `hf-hub` never sends.
//!
//! With no hash to name it by, the file itself lies in its snapshot, as in a cache without symbolic links.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail};
use reqwest::header::RANGE;
use reqwest::{Client, StatusCode};

/// Makes `path` the file at `url`, which must name a commit. Until it is whole it lies at `partial`,
/// from whose end a later call goes on.
pub async fn download(client: &Client, url: &str, partial: &Path, path: &Path) -> Result<()> {
    for file in [partial, path] {
        fs::create_dir_all(file.parent().context("it has no folder")?)?;
    }
    let mut file = File::options().create(true).append(true).open(partial)?;
    if matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
        bail!("another run is downloading it")
    }
    // The last byte is asked for again, since a range may not be empty.
    let start = file.metadata()?.len().saturating_sub(1);
    let request = client.get(url).header(RANGE, format!("bytes={start}-"));
    let mut answer = request.send().await?.error_for_status()?;
    file.set_len(match answer.status() {
        StatusCode::PARTIAL_CONTENT => start,
        _ => 0,
    })?;
    while let Some(bytes) = answer.chunk().await? {
        file.write_all(&bytes)?;
    }
    file.sync_all()?;
    fs::rename(partial, path)?;
    // Only some systems can sync a folder.
    if let Some(Ok(folder)) = path.parent().map(File::open) {
        let _ = folder.sync_all();
    }
    Ok(())
}
