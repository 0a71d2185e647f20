//! Assembles a GGUF file from the source and the finished blocks.

use std::path::Path;

use candle_core::{DType, Result};

use super::{gguf_config, gguf_generation, gguf_tokenizer};
use crate::error::Locate;
use crate::export::container::bytes_of;
use crate::export::gguf::encode;
use crate::export::gguf::tensor_type::TensorType;
use crate::export::gguf::value::Value;
use crate::export::gguf::write::{Outgoing, write_file};
use crate::llm::model::tensor_names::{ROPE_DIVISORS, Spec};
use crate::llm::read::card::Card;

use crate::llm::read::stored_model::{Model, Source};
use crate::llm::read::tokens::LazyTokenizer;
use crate::llm::read::version::VERSION;
use crate::llm::tune::workspace::BlockCodes;

/// The metadata of the output.
pub(crate) fn metadata(
    model: &Model,
    tokenizer: &LazyTokenizer,
    dtype: TensorType,
) -> Result<Vec<(String, Value)>> {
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
        ("general.file_type", encode::scheme(dtype)?.1),
        ("general.quantization_version", 2),
        ("candle_qat.format_version", VERSION),
    ];
    metadata.retain(|(key, _)| {
        stamps.iter().all(|(stamp, _)| key != stamp) && !key.starts_with("quantize.imatrix.")
    });
    metadata.extend(stamps.map(|(key, value)| (key.to_owned(), Value::u32(value))));
    Ok(metadata)
}

pub(crate) fn write(
    model: &Model,
    codes: &BlockCodes,
    dtype: TensorType,
    metadata: Vec<(String, Value)>,
    out: &Path,
) -> Result<()> {
    let specs = model.architecture.tensors();
    let mut tensors = Vec::new();
    for spec in &specs {
        tensors.push(if spec.is_quantized() {
            outgoing(spec, dtype, move || trained(codes, spec, dtype))
        } else {
            untouched(model, spec)?
        });
    }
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
    write_file(out, metadata, tensors)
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
fn trained(codes: &BlockCodes, spec: &Spec, dtype: TensorType) -> Result<Vec<u8>> {
    let encoded = encode::encode(dtype, &codes.of(spec)?);
    let (mut ordered, width) = (vec![0; encoded.len()], encoded.len() / spec.shape[0]);
    for (row, bytes) in encoded.chunks(width).enumerate() {
        ordered[spec.gguf_row(row) * width..][..width].copy_from_slice(bytes);
    }
    Ok(ordered)
}

fn untouched<'a>(model: &'a Model, spec: &'a Spec) -> Result<Outgoing<'a>> {
    Ok(match &model.source {
        Source::Gguf(file) => outgoing(spec, file.stored(&spec.gguf_name)?.dtype, || {
            file.rows(&spec.gguf_name, 0..spec.shape[0])
        }),
        // The queries' norm makes up for a scalar that GGUF cannot state.
        Source::Folder(_) if spec.local_name() == "self_attn.q_norm.weight" => {
            let a = &model.architecture;
            let gain = (a.gguf_query_scalar() as f64 / a.query_scalar as f64).sqrt();
            outgoing(spec, TensorType::F32, move || {
                bytes_of(&(model.tensor(spec)? * gain)?)
            })
        }
        // llama.cpp wants norms and biases in f32.
        Source::Folder(_) if spec.shape.len() == 1 => {
            outgoing(spec, TensorType::F32, || bytes_of(&model.tensor(spec)?))
        }
        Source::Folder(folder) => {
            let dtype = match folder.shards.float_dtype(&spec.name, &spec.shape)? {
                DType::F16 => TensorType::F16,
                DType::BF16 => TensorType::BF16,
                _ => TensorType::F32,
            };
            outgoing(spec, dtype, || folder.shards.bytes(&spec.name))
        }
    })
}
