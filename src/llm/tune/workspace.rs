//! The folder beside the output that keeps the model's own text and finished blocks, so that a
//! killed run can go on.

use std::cell::Cell;
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use candle_core::{Device, Result, Tensor, bail};
use candle_nn::VarBuilder;

use crate::error::Locate;
use crate::export::atomic;
use crate::export::packed::Packed;
use crate::llm::model::tensor_names::Spec;
use crate::llm::read::stored_model::Model;
use crate::ops::data::to_vec;
use crate::quant::codes::Codes;

const RUN: &str = "run.txt";
const BLOCK: &str = "block-";
const TEXT: &str = "text-";
/// The folder of the notes and the unfinished output. A run that goes on after a kill empties it.
const NOTES: &str = "notes";

/// What the last pass keeps of a block between its visits.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Note {
    Input,
    /// The logarithms of the factors on each weight's scales.
    Gains,
    Moments,
}

type Tensors = HashMap<String, Tensor>;

pub(crate) struct Workspace {
    path: PathBuf,
    /// Locked, so that two runs cannot share the folder.
    _lock: File,
}

const REMAKE: &str = "delete this block's file to make it again";

/// A block's file, and what the last pass has learned on top of it.
pub(crate) struct Finished {
    pub(crate) block: usize,
    path: PathBuf,
    packed: Packed,
    pub(crate) gains: Tensors,
}

impl Finished {
    fn codes(&self, spec: &Spec) -> Result<Codes> {
        let codes = self.packed.codes(spec.local_name());
        let mut codes = codes.in_file(&self.path).at(REMAKE)?;
        if let Some(gains) = self.gains.get(spec.local_name()) {
            codes.amplify(&to_vec(gains)?);
        }
        Ok(codes)
    }

    /// Its tensors, exactly as the output would give them.
    pub(crate) fn weights(&self, model: &Model) -> Result<VarBuilder<'static>> {
        model.gather(self.block, |spec| match spec.is_quantized() {
            true => self.codes(spec)?.dequantize(&model.device),
            false => model.tensor(spec),
        })
    }
}

/// Hands out the codes and scales to write. Asked in order, it opens each block once.
pub(crate) struct BlockCodes<'a> {
    workspace: &'a Workspace,
    open: Cell<Option<Finished>>,
}

impl BlockCodes<'_> {
    pub(crate) fn of(&self, spec: &Spec) -> Result<Codes> {
        let block = spec.block.unwrap_or(0);
        let finished = match self.open.take().filter(|open| open.block == block) {
            Some(finished) => finished,
            None => self.workspace.finished(block)?,
        };
        let codes = finished.codes(spec);
        self.open.set(Some(finished));
        codes
    }
}

pub(crate) fn is_empty(folder: &Path) -> Result<bool> {
    Ok(fs::read_dir(folder)?.next().is_none())
}

fn has_work(folder: &Path) -> Result<bool> {
    let is_work = |entry: fs::DirEntry| {
        [BLOCK, TEXT]
            .iter()
            .any(|start| entry.file_name().to_string_lossy().starts_with(start))
    };
    Ok(fs::read_dir(folder)?.flatten().any(is_work))
}

impl Workspace {
    /// Opens `OUT.partial`. `run` describes all that the blocks in it depend on.
    pub(crate) fn open(out: &Path, run: &str) -> Result<Self> {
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
            if !has_work(&path)? {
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

    pub(crate) fn block_path(&self, block: usize) -> PathBuf {
        self.path.join(format!("{BLOCK}{block}.safetensors"))
    }

    fn text_path(&self, first_window: usize) -> PathBuf {
        self.path.join(format!("{TEXT}{first_window}.u32"))
    }

    /// Keeps a batch of windows that the model wrote.
    pub(crate) fn keep_text(&self, first_window: usize, tokens: &[u32]) -> Result<()> {
        let bytes = Vec::from_iter(tokens.iter().flat_map(|token| token.to_le_bytes()));
        atomic::write(&self.text_path(first_window), |file| {
            Ok(file.write_all(&bytes)?)
        })
    }

    /// The `len` tokens of such a batch, if it was kept.
    pub(crate) fn text(&self, first_window: usize, len: usize) -> Result<Option<Vec<u32>>> {
        let path = self.text_path(first_window);
        if !path.exists() {
            return Ok(None);
        }
        let bytes = fs::read(&path).in_file(&path)?;
        if bytes.len() != 4 * len {
            bail!(
                "{}: it is damaged; delete it to have it written again",
                path.display()
            )
        }
        Ok(Some(
            bytes
                .as_chunks()
                .0
                .iter()
                .map(|&token| u32::from_le_bytes(token))
                .collect(),
        ))
    }

    fn note_path(&self, note: Note, block: usize) -> PathBuf {
        self.path.join(NOTES).join(format!("{note:?}-{block}"))
    }

    pub(crate) fn keep(&self, note: Note, block: usize, tensors: &Tensors) -> Result<()> {
        let path = self.note_path(note, block);
        candle_core::safetensors::save(tensors, &path).in_file(&path)
    }

    /// What was last kept, or nothing.
    pub(crate) fn recall(&self, note: Note, block: usize, device: &Device) -> Result<Tensors> {
        let path = self.note_path(note, block);
        match path.exists() {
            true => candle_core::safetensors::load(&path, device).in_file(&path),
            false => Ok(Tensors::new()),
        }
    }

    pub(crate) fn finished(&self, block: usize) -> Result<Finished> {
        let path = self.block_path(block);
        Ok(Finished {
            block,
            packed: Packed::open(&path).at(REMAKE)?,
            gains: self.recall(Note::Gains, block, &Device::Cpu)?,
            path,
        })
    }

    pub(crate) fn codes(&self) -> BlockCodes<'_> {
        BlockCodes {
            workspace: self,
            open: Cell::new(None),
        }
    }

    /// Has `write` make the output in here, and moves it to `out`. A kill thus leaves nothing
    /// outside this folder.
    pub(crate) fn publish(
        &self,
        out: &Path,
        write: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<()> {
        let staged = self.path.join(NOTES).join("output");
        write(&staged)?;
        atomic::rename(&staged, out).in_file(out)
    }

    pub(crate) fn remove(self) -> Result<()> {
        drop(self._lock);
        fs::remove_dir_all(&self.path).in_file(&self.path)
    }
}
