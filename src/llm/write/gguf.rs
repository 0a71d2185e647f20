//! Assembles a GGUF file from the source and the finished blocks.

use std::path::Path;

use candle_core::Result;

use super::{gguf_config, gguf_generation, gguf_tokenizer};
use crate::error::Locate;
use crate::export::container::bytes_of;

use crate::export::gguf::value::Value;
use crate::export::gguf::write::{Outgoing, Version, header_size, tensor_size, write_file};
use crate::ggml::types::TensorType;
use crate::llm::model::tensor_names::{ROPE_DIVISORS, Spec};
use crate::llm::read::card::Card;

use crate::llm::read::stored_model::{Model, Source};
use crate::llm::read::tokens::LazyTokenizer;
use crate::llm::read::version::VERSION;
use crate::llm::tune::quantized::Quantized;
use crate::llm::tune::types::format::Format;
use crate::llm::tune::types::layout::Layout;

const FILE_TYPE: &str = "general.file_type";

/// The metadata of the output. [`write`] fills its file type in.
pub(crate) fn metadata(model: &Model, tokenizer: &LazyTokenizer) -> Result<Vec<(String, Value)>> {
    let mut metadata = match &model.source {
        Source::Gguf(file) => file.metadata.clone(),
        Source::Folder(folder) => {
            let (a, generation, tokenizer) = (
                &model.architecture,
                tokenizer.generation()?,
                tokenizer.get()?,
            );
            [
                gguf_config::metadata(a, Card::of_folder(folder)),
                gguf_tokenizer::metadata(tokenizer, a.vocab).in_file(&tokenizer.path)?,
                gguf_generation::metadata(&generation, tokenizer, a.vocab).in_file(&folder.path)?,
            ]
            .concat()
        }
    };
    let stamps = [
        (FILE_TYPE, 0),
        ("general.quantization_version", 2),
        ("candle_qat.format_version", VERSION),
    ];
    metadata.retain(|(key, _)| {
        stamps.iter().all(|(stamp, _)| key != stamp) && !key.starts_with("quantize.imatrix.")
    });
    metadata.extend(stamps.map(|(key, value)| (key.to_owned(), Value::u32(value))));
    Ok(metadata)
}

/// The bytes of all of the file but its matrices.
pub(crate) fn overhead(model: &Model, metadata: &[(String, Value)]) -> Result<u64> {
    let specs = model.architecture.tensors();
    let tensors = tensors(model, specs.iter().map(|spec| untouched(model, spec)))?;
    let vectors = tensors.iter().filter(|tensor| tensor.shape.len() == 1);
    Ok(header_size(metadata, &tensors)?
        + vectors
            .map(|tensor| tensor_size(tensor.dtype, &tensor.shape))
            .sum::<Result<u64>>()?)
}

pub(crate) fn write(
    quantized: &Quantized,
    format: Format,
    mut metadata: Vec<(String, Value)>,
    out: &Path,
) -> Result<()> {
    let (model, specs) = (quantized.model, quantized.model.architecture.tensors());
    let own = specs.iter().map(|spec| match quantized.plan.of(spec) {
        Some(Layout::Gguf(dtype)) => Ok(outgoing(spec, dtype, || {
            quantized.bytes(spec).map(|bytes| reordered(spec, bytes))
        })),
        _ => untouched(model, spec),
    });
    let tensors = tensors(model, own)?;
    let weights = |dtype: &TensorType| -> usize {
        tensors
            .iter()
            .filter(|tensor| tensor.dtype == *dtype)
            .map(|tensor| tensor.shape.iter().product::<usize>())
            .sum()
    };
    let commonest = TensorType::ALL
        .iter()
        .copied()
        .max_by_key(weights)
        .unwrap_or(TensorType::F32);
    for (_, value) in metadata.iter_mut().filter(|(key, _)| key == FILE_TYPE) {
        *value = Value::u32(format.file_type(commonest));
    }
    write_file(out, Version::Three, &metadata, tensors)
}

/// The model's `own` tensors, and those that only a GGUF file has.
fn tensors<'a>(
    model: &'a Model,
    own: impl Iterator<Item = Result<Outgoing<'a>>>,
) -> Result<Vec<Outgoing<'a>>> {
    let mut tensors = own.collect::<Result<Vec<_>>>()?;
    tensors.extend(
        model
            .architecture
            .rope_divisors
            .as_ref()
            .map(|divisors| Outgoing {
                name: ROPE_DIVISORS.to_owned(),
                shape: vec![divisors.len()],
                dtype: TensorType::F32,
                bytes: Box::new(|| {
                    Ok(divisors
                        .iter()
                        .flat_map(|divisor| divisor.to_le_bytes())
                        .collect())
                }),
            }),
    );
    Ok(tensors)
}

fn outgoing<'a>(
    spec: &Spec,
    dtype: TensorType,
    bytes: impl FnOnce() -> Result<Vec<u8>> + 'a,
) -> Outgoing<'a> {
    Outgoing {
        name: spec.gguf_name.clone(),
        shape: spec.shape.clone(),
        dtype,
        bytes: Box::new(bytes),
    }
}

/// Blocks lie along rows, so the rows can be reordered after they are encoded.
fn reordered(spec: &Spec, encoded: Vec<u8>) -> Vec<u8> {
    if spec.block.is_none() {
        return encoded;
    }
    let (mut ordered, width) = (vec![0; encoded.len()], encoded.len() / spec.shape[0]);
    for (row, bytes) in encoded.chunks(width).enumerate() {
        ordered[spec.gguf_row(row) * width..][..width].copy_from_slice(bytes);
    }
    ordered
}

fn untouched<'a>(model: &'a Model, spec: &'a Spec) -> Result<Outgoing<'a>> {
    let (a, dtype) = (&model.architecture, model.gguf_type(spec)?);
    Ok(outgoing(spec, dtype, move || match &model.source {
        Source::Gguf(file) => file.rows(&spec.gguf_name, 0..spec.shape[0]),
        // The queries' norm makes up for a scalar that GGUF cannot state.
        Source::Folder(_) if spec.local_name() == "self_attn.q_norm.weight" => {
            let gain = (a.gguf_query_scalar() as f64 / a.query_scalar as f64).sqrt();
            bytes_of(&(model.tensor(spec)? * gain)?)
        }
        Source::Folder(_) if dtype == TensorType::F32 => {
            Ok(reordered(spec, bytes_of(&model.tensor(spec)?)?))
        }
        Source::Folder(folder) => Ok(reordered(spec, folder.shards.bytes(&spec.name)?)),
    }))
}
