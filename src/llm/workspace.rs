//! The folder beside the output that keeps finished blocks, so that a killed run can go on.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use candle_core::{Result, bail};

use super::architecture::Spec;
use super::format::Target;
use crate::error::Locate;
use crate::export::atomic;
use crate::export::packed::Packed;
use crate::quant::Codes;

const RUN: &str = "run.txt";

pub(super) struct Workspace {
    pub(super) path: PathBuf,
    /// Locked, so that two runs cannot share the folder.
    _lock: File,
}

fn is_empty(folder: &Path) -> Result<bool> {
    Ok(fs::read_dir(folder)?.next().is_none())
}

/// Refuses an output that would destroy something, or that the result could not be moved to.
pub(super) fn check_output(out: &Path, target: Target, inputs: [&Path; 2]) -> Result<()> {
    let folder = atomic::folder_of(out);
    if out.file_name().is_none() || !folder.is_dir() {
        bail!(
            "it must be a new name in a folder that exists; create {} or choose another",
            folder.display()
        )
    }
    let Ok(real) = out.canonicalize() else {
        return Ok(());
    };
    if inputs
        .iter()
        .any(|input| input.canonicalize().is_ok_and(|input| input == real))
    {
        bail!("it is also an input; choose another output")
    }
    let is_gguf = out.is_file() && out.extension().is_some_and(|ending| ending == "gguf");
    match target {
        Target::Gguf(_) if !is_gguf => {
            bail!("it exists and is not a .gguf file, so it is not replaced; choose another output")
        }
        Target::Folder { .. } if out.is_symlink() || !out.is_dir() || !is_empty(out)? => {
            bail!("it exists and is not an empty folder; remove it or choose another output")
        }
        _ => Ok(()),
    }
}

impl Workspace {
    /// Opens `OUT.partial`. `run` describes all that the blocks in it depend on.
    pub(super) fn open(out: &Path, run: &str) -> Result<Self> {
        let mut name = out.file_name().unwrap_or_default().to_owned();
        name.push(".partial");
        let path = out.with_file_name(name);
        let open = || {
            fs::create_dir_all(&path).at("it cannot be written")?;
            if !path.join(RUN).exists() && !is_empty(&path)? {
                bail!("it exists and was not made by candle-qat; move it away")
            }
            let mut lock = File::options()
                .create(true)
                .truncate(false)
                .read(true)
                .write(true)
                .open(path.join(RUN))
                .at("it cannot be written")?;
            if matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)) {
                bail!("another run is writing to it; wait for that, or choose another output")
            }
            let workspace = Self {
                path: path.clone(),
                _lock: lock.try_clone()?,
            };
            if !workspace.block_path(0).exists() {
                lock.set_len(0)?;
                lock.write_all(run.as_bytes())?;
                lock.sync_all()?;
            } else if std::io::read_to_string(&lock)? != run {
                bail!(
                    "it holds an unfinished run with another model, text or settings; repeat that command, or delete this folder"
                )
            }
            Ok(workspace)
        };
        open().in_file(&path)
    }

    pub(super) fn block_path(&self, block: usize) -> PathBuf {
        self.path.join(format!("block-{block}.safetensors"))
    }

    /// Reads from a finished block.
    pub(super) fn read<T>(
        &self,
        block: usize,
        read: impl FnOnce(&Packed) -> Result<T>,
    ) -> Result<T> {
        let path = self.block_path(block);
        Packed::open(&path)
            .and_then(|packed| read(&packed).in_file(&path))
            .at("delete this block's file to make it again")
    }

    pub(super) fn codes(&self, spec: &Spec) -> Result<Codes> {
        self.read(spec.block.unwrap_or(0), |packed| {
            packed.codes(spec.local_name())
        })
    }

    pub(super) fn remove(self) -> Result<()> {
        drop(self._lock);
        fs::remove_dir_all(&self.path).in_file(&self.path)
    }
}
