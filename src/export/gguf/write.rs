//! Writes a GGUF file, one tensor at a time.

use std::io::Write;
use std::path::Path;

use candle_core::{Result, bail};

use super::layout::{ALIGNMENT_KEY, DEFAULT_ALIGNMENT, MAGIC};
use super::value::Value;
use crate::export::atomic;
use crate::ggml::types::TensorType;

/// A tensor whose bytes are made only when its turn comes.
pub(crate) struct Outgoing<'a> {
    pub(crate) name: String,
    pub(crate) shape: Vec<usize>,
    pub(crate) dtype: TensorType,
    pub(crate) bytes: Box<dyn FnOnce() -> Result<Vec<u8>> + 'a>,
}

/// The version that a file states. In a little-endian file, nothing else differs between the two.
#[derive(Clone, Copy)]
pub(crate) enum Version {
    /// As candle writes.
    Two = 2,
    /// As llama.cpp writes.
    #[cfg(feature = "llm")]
    Three = 3,
}

fn padded(len: usize) -> usize {
    len.next_multiple_of(DEFAULT_ALIGNMENT as usize)
}

/// The bytes that a tensor adds to a file, besides its description.
pub(crate) fn tensor_size(dtype: TensorType, shape: &[usize]) -> Result<u64> {
    Ok(padded(dtype.byte_len(shape)?) as u64)
}

/// The bytes before the tensors. Their types do not change it.
#[cfg(feature = "llm")]
pub(crate) fn header_size(metadata: &[(String, Value)], tensors: &[Outgoing]) -> Result<u64> {
    Ok(padded(header(Version::Three, metadata, tensors)?.len()) as u64)
}

fn header(version: Version, metadata: &[(String, Value)], tensors: &[Outgoing]) -> Result<Vec<u8>> {
    let metadata = Vec::from_iter(metadata.iter().filter(|(key, _)| key != ALIGNMENT_KEY));
    let mut header = [MAGIC, &(version as u32).to_le_bytes()].concat();
    header.extend(
        [tensors.len(), metadata.len()]
            .iter()
            .flat_map(|&count| (count as u64).to_le_bytes()),
    );
    for (key, value) in metadata {
        header.extend(Value::text(key).bytes);
        header.extend(value.kind.to_le_bytes());
        header.extend(&value.bytes);
    }
    let mut offset = 0u64;
    for tensor in tensors {
        header.extend(Value::text(&tensor.name).bytes);
        header.extend((tensor.shape.len() as u32).to_le_bytes());
        header.extend(
            tensor
                .shape
                .iter()
                .rev()
                .flat_map(|&dim| (dim as u64).to_le_bytes()),
        );
        header.extend((tensor.dtype as u32).to_le_bytes());
        header.extend(offset.to_le_bytes());
        offset += tensor_size(tensor.dtype, &tensor.shape)?;
    }
    Ok(header)
}

pub(crate) fn write_file(
    path: &Path,
    version: Version,
    metadata: &[(String, Value)],
    tensors: Vec<Outgoing>,
) -> Result<()> {
    let header = header(version, metadata, &tensors)?;
    atomic::write(path, |out| {
        let mut write_padded = |bytes: Vec<u8>| {
            out.write_all(&bytes)?;
            out.write_all(&vec![0; padded(bytes.len()) - bytes.len()])
        };
        write_padded(header)?;
        for Outgoing {
            name,
            shape,
            dtype,
            bytes,
        } in tensors
        {
            let bytes = bytes()?;
            if bytes.len() != dtype.byte_len(&shape)? {
                bail!(
                    "`{name}` has {} bytes, which does not fit its shape {shape:?}",
                    bytes.len()
                )
            }
            write_padded(bytes)?;
        }
        Ok(())
    })
}
