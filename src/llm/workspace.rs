//! The folder beside the output that keeps finished blocks, so that a killed run can go on.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use candle_core::{Device, Result, Tensor, bail};
use candle_nn::VarBuilder;

use super::Model;
use super::architecture::Spec;
use super::format::Target;
use crate::error::Locate;
use crate::export::atomic;
use crate::export::packed::Packed;
use crate::ops::data::to_vec;
use crate::quant::Codes;

const RUN: &str = "run.txt";
const BLOCK: &str = "block-";
/// The folder of the notes and the unfinished output. A run that goes on after a kill empties it.
const NOTES: &str = "notes";

/// What the last pass keeps of a block between its visits.
#[derive(Clone, Copy, Debug)]
pub(super) enum Note {
    Input,
    /// The logarithms of the factors on each weight's scales.
    Gains,
    Moments,
}

type Tensors = HashMap<String, Tensor>;

pub(super) struct Workspace {
    path: PathBuf,
    /// Locked, so that two runs cannot share the folder.
    _lock: File,
}

/// A block's file, and what the last pass has learned on top of it.
struct Finished {
    packed: Packed,
    gains: Tensors,
}

impl Finished {
    fn codes(&self, spec: &Spec) -> Result<Codes> {
        let mut codes = self.packed.codes(spec.local_name())?;
        if let Some(gains) = self.gains.get(spec.local_name()) {
            codes.amplify(&to_vec(gains)?);
        }
        Ok(codes)
    }
}

fn is_empty(folder: &Path) -> Result<bool> {
    Ok(fs::read_dir(folder)?.next().is_none())
}

fn has_blocks(folder: &Path) -> Result<bool> {
    let is_block = |entry: fs::DirEntry| entry.file_name().to_string_lossy().starts_with(BLOCK);
    Ok(fs::read_dir(folder)?.flatten().any(is_block))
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
            if !has_blocks(&path)? {
                lock.set_len(0)?;
                lock.write_all(run.as_bytes())?;
                lock.sync_all()?;
            } else if std::io::read_to_string(&lock)? != run {
                bail!(
                    "it holds an unfinished run with another model, text or settings; repeat that command, or delete this folder"
                )
            }
            if path.join(NOTES).exists() {
                fs::remove_dir_all(path.join(NOTES))?;
            }
            fs::create_dir(path.join(NOTES))?;
            Ok(Self {
                path: path.clone(),
                _lock: lock,
            })
        };
        open().in_file(&path)
    }

    pub(super) fn block_path(&self, block: usize) -> PathBuf {
        self.path.join(format!("{BLOCK}{block}.safetensors"))
    }

    fn note_path(&self, note: Note, block: usize) -> PathBuf {
        self.path.join(NOTES).join(format!("{note:?}-{block}"))
    }

    pub(super) fn keep(&self, note: Note, block: usize, tensors: &Tensors) -> Result<()> {
        let path = self.note_path(note, block);
        candle_core::safetensors::save(tensors, &path).in_file(&path)
    }

    /// What was last kept, or nothing.
    pub(super) fn recall(&self, note: Note, block: usize, device: &Device) -> Result<Tensors> {
        let path = self.note_path(note, block);
        match path.exists() {
            true => candle_core::safetensors::load(&path, device).in_file(&path),
            false => Ok(Tensors::new()),
        }
    }

    /// Reads from a finished block.
    fn read<T>(&self, block: usize, read: impl FnOnce(&Finished) -> Result<T>) -> Result<T> {
        let (path, gains) = (
            self.block_path(block),
            self.recall(Note::Gains, block, &Device::Cpu)?,
        );
        Packed::open(&path)
            .and_then(|packed| read(&Finished { packed, gains }).in_file(&path))
            .at("delete this block's file to make it again")
    }

    /// The codes and scales to write.
    pub(super) fn codes(&self, spec: &Spec) -> Result<Codes> {
        self.read(spec.block.unwrap_or(0), |block| block.codes(spec))
    }

    /// A finished block's tensors, exactly as the output would give them.
    pub(super) fn weights(&self, model: &Model, block: usize) -> Result<VarBuilder<'static>> {
        self.read(block, |finished| {
            model.gather(block, |spec| match spec.is_quantized() {
                true => finished.codes(spec)?.dequantize(&model.device),
                false => model.tensor(spec),
            })
        })
    }

    /// Has `write` make the output in here, and moves it to `out`. A kill thus leaves nothing
    /// outside this folder.
    pub(super) fn publish(
        &self,
        out: &Path,
        write: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<()> {
        let staged = self.path.join(NOTES).join("output");
        write(&staged)?;
        atomic::rename(&staged, out).in_file(out)
    }

    pub(super) fn remove(self) -> Result<()> {
        drop(self._lock);
        fs::remove_dir_all(&self.path).in_file(&self.path)
    }
}
