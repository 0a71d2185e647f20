//! Files that appear whole or not at all.

use std::fs::{File, TryLockError};
use std::io::BufWriter;
use std::path::Path;

use candle_core::{Result, bail};

use crate::error::Locate;

const PREFIX: &str = ".candle-qat-";
const SUFFIX: &str = ".tmp";

/// The folder that holds `path`.
pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// Writes a temporary file beside `path`, syncs it, and renames it over `path`.
pub(crate) fn write(
    path: &Path,
    fill: impl FnOnce(&mut BufWriter<&File>) -> Result<()>,
) -> Result<()> {
    let attempt = || {
        let folder = folder_of(path);
        if !folder.is_dir() {
            bail!(
                "the folder {} does not exist; create it first",
                folder.display()
            )
        }
        remove_litter(folder);
        let temporary = claim_temporary(folder)?;
        let mut writer = BufWriter::new(temporary.as_file());
        fill(&mut writer)?;
        writer
            .into_inner()
            .map_err(std::io::Error::from)?
            .sync_all()?;
        temporary.persist(path).map_err(std::io::Error::from)?;
        sync_folder_of(path);
        Ok(())
    };
    attempt().at(format_args!("cannot write {}", path.display()))
}

/// A new file that is locked for as long as this process has it.
fn claim_temporary(folder: &Path) -> Result<tempfile::NamedTempFile> {
    let mut builder = tempfile::Builder::new();
    // As for any new file, the umask narrows this.
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
    loop {
        let temporary = builder.prefix(PREFIX).suffix(SUFFIX).tempfile_in(folder)?;
        // Another writer may have taken it for litter in the moment before the lock.
        let is_taken = matches!(
            temporary.as_file().try_lock(),
            Err(TryLockError::WouldBlock)
        );
        if !is_taken && temporary.path().exists() {
            return Ok(temporary);
        }
    }
}

/// Removes the temporary files of writers that were killed, which are those that nobody locks.
fn remove_litter(folder: &Path) {
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if name
            .to_str()
            .is_some_and(|name| name.starts_with(PREFIX) && name.ends_with(SUFFIX))
            && entry.file_type().is_ok_and(|kind| kind.is_file())
            && let Ok(file) = File::open(entry.path())
            && file.try_lock().is_ok()
        {
            // The write can succeed without this.
            let _ = std::fs::remove_file(entry.path());
        }
    }
}

/// Moves a finished file or folder into place.
#[cfg(feature = "llm")]
pub(crate) fn rename(from: &Path, to: &Path) -> Result<()> {
    std::fs::rename(from, to)?;
    sync_folder_of(to);
    Ok(())
}

/// Makes a rename durable. Not every platform can open a folder, and the file is whole anyway.
fn sync_folder_of(path: &Path) {
    let _ = File::open(folder_of(path)).and_then(|folder| folder.sync_all());
}
