//! safetensors files, read and written one tensor at a time.

use std::collections::HashMap;
use std::fmt;
use std::fs::File;
use std::io::{Cursor, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use candle_core::{DType, Device, Error, Result, Tensor, bail};
use safetensors::tensor::{Metadata, TensorInfo};
use safetensors::{Dtype, View};

use super::atomic;
use crate::error::Locate;
use crate::ops::data::is_finite;

/// The longest header that is parsed. A model with 100,000 tensors stays below it.
const MAX_HEADER: u64 = 32 << 20;

/// A tensor to write, whose bytes are made only when its turn comes.
pub(crate) struct Entry<'a> {
    name: String,
    dtype: Dtype,
    shape: Vec<usize>,
    bytes: Box<dyn FnOnce() -> Result<Vec<u8>> + 'a>,
}

impl<'a> Entry<'a> {
    pub(crate) fn lazy(
        name: String,
        dtype: Dtype,
        shape: Vec<usize>,
        bytes: impl FnOnce() -> Result<Vec<u8>> + 'a,
    ) -> Self {
        Self {
            name,
            dtype,
            shape,
            bytes: Box::new(bytes),
        }
    }

    pub(crate) fn tensor(name: String, tensor: Tensor) -> Self {
        Self::lazy(
            name,
            tensor.dtype().into(),
            tensor.dims().to_vec(),
            move || bytes_of(&tensor),
        )
    }
}

pub(crate) fn bytes_of(tensor: &Tensor) -> Result<Vec<u8>> {
    Ok(tensor.detach().to_device(&Device::Cpu)?.data().into_owned())
}

/// Writes a file atomically, with one metadata entry.
pub(crate) fn write(
    path: &Path,
    (key, value): (&str, String),
    mut entries: Vec<Entry>,
) -> Result<()> {
    let mut names = std::collections::HashSet::from(["__metadata__"]);
    if let Some(entry) = entries.iter().find(|entry| !names.insert(&entry.name)) {
        bail!(
            "cannot write {}: the file needs the name `{}` for another purpose; rename that tensor",
            path.display(),
            entry.name
        )
    }
    // Wide types first keeps every tensor aligned.
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.dtype.bitsize()));
    let mut end = 0;
    let infos: Vec<_> = entries
        .iter()
        .map(|entry| {
            let start = end;
            end += entry.shape.iter().product::<usize>() * entry.dtype.bitsize() / 8;
            (
                entry.name.clone(),
                TensorInfo {
                    dtype: entry.dtype,
                    shape: entry.shape.clone(),
                    data_offsets: (start, end),
                },
            )
        })
        .collect();
    atomic::write(path, |out| {
        let metadata = Metadata::new(
            Some(HashMap::from([(key.to_owned(), value)])),
            infos.clone(),
        )?;
        let mut header = serde_json::to_vec(&metadata).map_err(Error::msg)?;
        header.resize(header.len().next_multiple_of(8), b' ');
        out.write_all(&(header.len() as u64).to_le_bytes())?;
        out.write_all(&header)?;
        for (entry, (name, info)) in entries.into_iter().zip(&infos) {
            let bytes = (entry.bytes)()?;
            if bytes.len() != info.data_offsets.1 - info.data_offsets.0 {
                bail!(
                    "`{name}` has {} bytes, which does not fit its shape {:?}",
                    bytes.len(),
                    info.shape
                )
            }
            out.write_all(&bytes)?;
        }
        Ok(())
    })
}

trait Source: Read + Seek + Send {}
impl<T: Read + Seek + Send> Source for T {}

/// A file that is read in pieces. Unlike a mapping, one on a disk keeps nothing resident.
pub(crate) struct Pieces(Mutex<Box<dyn Source>>);

impl fmt::Debug for Pieces {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Pieces")
    }
}

impl Pieces {
    /// The file and its length.
    pub(crate) fn open(path: &Path) -> Result<(Self, u64)> {
        let about = std::fs::metadata(path)?;
        if !about.is_file() {
            bail!("this is not a regular file")
        }
        Ok((Self(Mutex::new(Box::new(File::open(path)?))), about.len()))
    }

    /// The same for a file's bytes.
    pub(crate) fn in_memory(bytes: Vec<u8>) -> (Self, u64) {
        let len = bytes.len() as u64;
        (Self(Mutex::new(Box::new(Cursor::new(bytes)))), len)
    }

    pub(crate) fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let (mut file, mut bytes) = (
            self.0.lock().unwrap_or_else(PoisonError::into_inner),
            vec![0; len],
        );
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}

/// A file whose header has been checked against its length.
#[derive(Debug)]
pub(crate) struct Container {
    pub(crate) header: Metadata,
    file: Pieces,
    data_start: u64,
}

impl Container {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        Pieces::open(path).and_then(Self::parse).in_file(path)
    }

    /// Reads the header of a file of `len` bytes. Its errors do not name the file.
    pub(crate) fn parse((file, len): (Pieces, u64)) -> Result<Self> {
        let start = file.read(0, len.min(8) as usize)?;
        if start.starts_with(b"version ") {
            bail!("this is a Git LFS pointer, not the tensors; fetch them with `git lfs pull`")
        }
        let header_len = start.try_into().map_or(u64::MAX, u64::from_le_bytes);
        if header_len > MAX_HEADER.min(len.saturating_sub(8)) {
            bail!(
                "it is cut short or not a safetensors file: its header must fit its {len} bytes and the limit of {} MiB",
                MAX_HEADER >> 20
            )
        }
        let header: Metadata = serde_json::from_slice(&file.read(8, header_len as usize)?)
            .map_err(Error::msg)
            .at("its safetensors header is damaged")?;
        let (data_start, claimed) = (8 + header_len, header.data_len() as u64);
        if claimed != len - data_start {
            bail!(
                "it is cut short or damaged: its header describes {claimed} bytes of tensors, but {} follow; copy it again",
                len - data_start
            )
        }
        Ok(Self {
            header,
            file,
            data_start,
        })
    }

    pub(crate) fn info(&self, name: &str) -> Result<&TensorInfo> {
        self.header
            .info(name)
            .ok_or_else(|| Error::Msg(format!("it has no tensor `{name}`")))
    }

    /// Some of a tensor's bytes.
    pub(crate) fn part(&self, name: &str, bytes: std::ops::Range<usize>) -> Result<Vec<u8>> {
        self.file.read(
            self.data_start + (self.info(name)?.data_offsets.0 + bytes.start) as u64,
            bytes.len(),
        )
    }

    pub(crate) fn bytes(&self, name: &str) -> Result<Vec<u8>> {
        let (start, end) = self.info(name)?.data_offsets;
        self.part(name, 0..end - start)
    }

    /// Refuses a tensor of another dtype or shape.
    pub(crate) fn expect(&self, name: &str, dtype: DType, shape: &[usize]) -> Result<()> {
        let info = self.info(name)?;
        if info.dtype != dtype.into() || info.shape != shape {
            bail!(
                "`{name}` is {:?} of shape {:?}, but must be {dtype:?} of shape {shape:?}",
                info.dtype,
                info.shape
            )
        }
        Ok(())
    }

    /// A CPU tensor that must have this dtype and shape, and no NaN or infinity.
    pub(crate) fn tensor(&self, name: &str, dtype: DType, shape: &[usize]) -> Result<Tensor> {
        self.expect(name, dtype, shape)?;
        let tensor = match shape.contains(&0) {
            true => Tensor::zeros(shape, dtype, &Device::Cpu)?,
            false => Tensor::from_raw_buffer(&self.bytes(name)?, dtype, shape, &Device::Cpu)?,
        };
        require_finite(name, &tensor)?;
        Ok(tensor)
    }
}

pub(crate) fn require_finite(name: &str, tensor: &Tensor) -> Result<()> {
    if tensor.dtype().is_float() && !is_finite(tensor)? {
        bail!("`{name}` holds NaN or an infinity; go back to a sound copy of the model")
    }
    Ok(())
}
