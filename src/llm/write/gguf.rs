//! Assembles a GGUF file from the source and the finished blocks.

use std::path::Path;

use candle_core::{DType, Result, bail};

use super::{gguf_generation, gguf_tokenizer};
use crate::error::Locate;

use crate::export::gguf::value::Value;
use crate::export::gguf::write::{Outgoing, Version, header_size, tensor_size, write_file};
use crate::ggml::types::TensorType;
use crate::llm::model::storage::Transform;
use crate::llm::model::tensors::TensorSpec;
use crate::llm::read::card::Card;

use crate::llm::read::source::Source;
use crate::llm::read::stored_model::Model;
use crate::llm::read::tokens::LazyTokenizer;
use crate::llm::read::version::VERSION;
use crate::llm::tune::quantized::Quantized;
use crate::llm::tune::types::format::Format;
use crate::llm::tune::types::layout::Layout;

const FILE_TYPE: &str = "general.file_type";

/// The metadata of the output. [`write`] fills its file type in.
pub(crate) fn metadata(model: &Model, tokenizer: &LazyTokenizer) -> Result<Vec<(String, Value)>> {
    let mut metadata = match &*model.source {
        Source::Gguf(file) => file.metadata.clone(),
        Source::Folder(folder) => {
            if let Some(obstacle) = &model.config.gguf_obstacle {
                bail!(
                    "{}: {obstacle}, so a GGUF file would be another model; choose an int format",
                    folder.path.display()
                )
            }
            let (a, generation, tokenizer) = (
                &model.architecture,
                tokenizer.generation()?,
                tokenizer.get()?,
            );
            [
                configuration(model, Card::of_folder(folder)),
                gguf_tokenizer::metadata(tokenizer, a.vocab, model.family.gguf_name)
                    .in_file(&tokenizer.path)?,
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

/// The name, the licence and the sizes of a model that came without metadata.
fn configuration(model: &Model, card: Card) -> Vec<(String, Value)> {
    let family = model.family.gguf_name;
    let mut general = vec![("general.architecture", family), ("general.type", "model")];
    general.extend(card.name.as_deref().map(|name| ("general.name", name)));
    general.extend(
        card.licence
            .iter()
            .map(|([_, key], value)| (*key, value.as_str())),
    );
    let general = general
        .into_iter()
        .map(|(key, text)| (key.to_owned(), Value::text(text)));
    let own = model.config.gguf.iter();
    general
        .chain(own.map(|(key, value)| (format!("{family}.{key}"), value.clone())))
        .collect()
}

/// The bytes of all of the file but the tensors that may be quantized.
pub(crate) fn overhead(model: &Model, metadata: &[(String, Value)]) -> Result<u64> {
    let copies = |is_wanted: fn(&&TensorSpec) -> bool| {
        let specs = model.architecture.tensors().filter(is_wanted);
        tensors(model, specs.map(|spec| untouched(model, spec)))
    };
    let sizes = copies(|spec| !spec.is_quantizable())?.into_iter();
    let sizes = sizes.map(|tensor| tensor_size(tensor.dtype, &tensor.shape));
    Ok(header_size(metadata, &copies(|_| true)?)? + sizes.sum::<Result<u64>>()?)
}

pub(crate) fn write(
    quantized: &Quantized,
    format: Format,
    mut metadata: Vec<(String, Value)>,
    out: &Path,
) -> Result<()> {
    let model = quantized.model;
    let own = model
        .architecture
        .tensors()
        .map(|spec| match quantized.plan.of(spec) {
            Some(Layout::Gguf(dtype)) => Ok(outgoing(spec, dtype, || {
                spec.gguf
                    .transform
                    .store_encoded(quantized.bytes(spec)?, spec.shape[0])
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
    let vectors = model.config.gguf_vectors.iter().map(|(name, values)| {
        Ok(Outgoing {
            name: (*name).to_owned(),
            shape: vec![values.len()],
            dtype: TensorType::F32,
            bytes: Box::new(|| Ok(values.iter().flat_map(|x| x.to_le_bytes()).collect())),
        })
    });
    let mut tensors: Vec<Outgoing> = Vec::new();
    for tensor in own.chain(vectors) {
        let tensor = tensor?;
        let joined = match tensors.pop_if(|last| last.name == tensor.name) {
            Some(first) => join(first, tensor)?,
            None => tensor,
        };
        tensors.push(joined);
    }
    Ok(tensors)
}

/// The tensor that holds each expert's part of the `first` matrix, and then of the `second`.
fn join<'a>(first: Outgoing<'a>, second: Outgoing<'a>) -> Result<Outgoing<'a>> {
    if first.dtype != second.dtype {
        bail!(
            "the halves of `{}` would be {:?} and {:?}; start from the float model",
            first.name,
            first.dtype,
            second.dtype
        )
    }
    let (experts, parts) = (first.shape[0], [first.bytes, second.bytes]);
    let bytes = move || {
        let [first, second] = parts.map(|bytes| bytes());
        let (first, second) = (first?, second?);
        let pairs = first
            .chunks(first.len() / experts)
            .zip(second.chunks(second.len() / experts));
        Ok(Vec::from_iter(pairs.flat_map(|(first, second)| [first, second])).concat())
    };
    Ok(Outgoing {
        bytes: Box::new(bytes),
        ..first
    })
}

fn outgoing<'a>(
    spec: &TensorSpec,
    dtype: TensorType,
    bytes: impl FnOnce() -> Result<Vec<u8>> + 'a,
) -> Outgoing<'a> {
    let (name, shape) = spec.holders(&spec.gguf).remove(0);
    Outgoing {
        name,
        shape,
        dtype,
        bytes: Box::new(bytes),
    }
}

/// A tensor with the source's values.
fn untouched<'a>(model: &'a Model, spec: &'a TensorSpec) -> Result<Outgoing<'a>> {
    let (dtype, transform) = (model.source.gguf_type(spec)?, spec.gguf.transform);
    Ok(outgoing(spec, dtype, move || match &*model.source {
        Source::Gguf(_) => model.source.bytes(spec),
        Source::Folder(_) if dtype == TensorType::F32 => {
            transform.store(&model.tensor(spec)?, DType::F32)
        }
        // This spares a copy in f32 of a matrix as large as the embedding.
        Source::Folder(_) if spec.hf.transform == Transform::None => {
            transform.store_encoded(model.source.bytes(spec)?, spec.shape[0])
        }
        Source::Folder(folder) => transform.store(&model.tensor(spec)?, folder.float_dtype(spec)?),
    }))
}
