//! Tensors that wait on disk, so that memory does not follow a model's depth.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use candle_core::{Context, Device, Result, Tensor};

use crate::error::Locate;

/// What is kept of a block between its visits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Spilled {
    Input,
    /// The logarithms of the factors on each weight's scales.
    Gains,
    Moments,
}

pub(super) type Tensors = HashMap<String, Tensor>;

/// The name that a block's input is kept under.
const STATES: &str = "states";

/// Where an entry starts, its length, and its room.
type Place = (u64, usize, usize);

/// A temporary file with no name, which goes with the process however that ends.
pub(super) struct SpillFile {
    folder: PathBuf,
    file: File,
    places: RefCell<HashMap<(Spilled, usize), Place>>,
}

impl SpillFile {
    pub(super) fn new(folder: &Path) -> Result<Self> {
        Ok(Self {
            file: tempfile::tempfile_in(folder)
                .at("no scratch file can be made there")
                .in_file(folder)?,
            folder: folder.to_owned(),
            places: RefCell::default(),
        })
    }

    pub(super) fn keep(&self, kind: Spilled, block: usize, tensors: &Tensors) -> Result<()> {
        self.keep_bytes(kind, block, &safetensors::serialize(tensors, None)?)
    }

    pub(super) fn keep_bytes(&self, kind: Spilled, block: usize, bytes: &[u8]) -> Result<()> {
        let (mut places, mut file) = (self.places.borrow_mut(), &self.file);
        let (start, room) = match places.get(&(kind, block)) {
            Some(&(start, _, room)) if bytes.len() <= room => {
                (file.seek(SeekFrom::Start(start))?, room)
            }
            _ => (file.seek(SeekFrom::End(0))?, bytes.len()),
        };
        places.insert((kind, block), (start, bytes.len(), room));
        file.write_all(bytes).in_file(&self.folder)
    }

    /// What was last kept, or nothing.
    pub(super) fn recall(&self, kind: Spilled, block: usize, device: &Device) -> Result<Tensors> {
        self.bytes(kind, block)?
            .map_or(Ok(Tensors::new()), |bytes| {
                candle_core::safetensors::load_buffer(&bytes, device)
            })
    }

    pub(super) fn bytes(&self, kind: Spilled, block: usize) -> Result<Option<Vec<u8>>> {
        let Some(&(start, len, _)) = self.places.borrow().get(&(kind, block)) else {
            return Ok(None);
        };
        let (mut bytes, mut file) = (vec![0; len], &self.file);
        file.seek(SeekFrom::Start(start))?;
        file.read_exact(&mut bytes).in_file(&self.folder)?;
        Ok(Some(bytes))
    }

    pub(super) fn keep_input(&self, block: usize, states: Tensor) -> Result<()> {
        self.keep(Spilled::Input, block, &[(STATES.to_owned(), states)].into())
    }

    pub(super) fn input(&self, block: usize, device: &Device) -> Result<Tensor> {
        self.recall(Spilled::Input, block, device)?
            .remove(STATES)
            .context("a block's input was not kept")
    }
}
