//! Files that appear whole or not at all.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;

use candle_core::{Result, bail};

use crate::error::Locate;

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
        let mut builder = tempfile::Builder::new();
        // As for any new file, the umask narrows this.
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        let temporary = builder
            .prefix(".candle-qat-")
            .suffix(".tmp")
            .tempfile_in(folder)?;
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
