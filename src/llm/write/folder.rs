//! Assembles a compressed-tensors folder from the source and the finished blocks.

use std::cell::Cell;
use std::fs;
use std::io::Write;
use std::path::Path;
use std::rc::Rc;

use candle_core::{DType, Device, Result, Tensor};

use super::hf_files::Files;
use crate::error::Locate;
use crate::export::container::{self, Entry, bytes_of};
use crate::export::{atomic, compressed};
use crate::llm::model::tensors::TensorSpec;
use crate::llm::read::stored_model::{Model, Source};
use crate::llm::tune::quantized::Quantized;
use crate::llm::tune::types::layout::Layout;

pub(crate) fn write(quantized: &Quantized, files: Files, out: &Path) -> Result<()> {
    let (model, mut entries) = (quantized.model, Vec::new());
    for spec in model.architecture.tensors() {
        match quantized.plan.of(spec) {
            Some(layout) => entries.extend(trained(quantized, spec, layout)?),
            None => entries.push(untouched(model, spec)?),
        }
    }
    fs::create_dir(out).in_file(out)?;
    container::write(
        &out.join("model.safetensors"),
        ("format", "pt".to_owned()),
        entries,
    )?;
    for (name, bytes) in files {
        let path = out.join(name);
        fs::create_dir_all(atomic::folder_of(&path)).in_file(&path)?;
        atomic::write(&path, |file| Ok(file.write_all(&bytes)?))?;
    }
    Ok(())
}

fn trained<'a>(
    quantized: &'a Quantized,
    spec: &'a TensorSpec,
    layout: Layout,
) -> Result<[Entry<'a>; 3]> {
    let (scheme, group_size) = (layout.scheme()?, layout.block_size());
    let (name, [rows, columns], dtype) = (
        spec.name(),
        [spec.shape[0], spec.columns()],
        scheme.precision.dtype(),
    );
    // A file holds its widest types first, so each weight's codes come before its scales.
    let waiting = Rc::new(Cell::new(Vec::new()));
    let kept = Rc::clone(&waiting);
    let packed = move || {
        let codes = layout.codes(&quantized.bytes(spec)?, &spec.shape)?;
        let scales = Tensor::new(&codes.scales[..], &Device::Cpu)?;
        kept.set(bytes_of(&scales.to_dtype(dtype)?)?);
        Ok(compressed::pack(&codes))
    };
    let scales = move || Ok(waiting.take());
    Ok([
        Entry::lazy(
            format!("{name}_packed"),
            DType::I32.into(),
            vec![rows, compressed::words(columns, scheme.bits)],
            packed,
        ),
        Entry::lazy(
            format!("{name}_scale"),
            dtype.into(),
            vec![rows, columns / group_size],
            scales,
        ),
        Entry::tensor(
            format!("{name}_shape"),
            Tensor::new(&[rows as i64, columns as i64], &Device::Cpu)?,
        ),
    ])
}

fn untouched<'a>(model: &'a Model, spec: &'a TensorSpec) -> Result<Entry<'a>> {
    let (name, shape) = (spec.name().to_owned(), spec.hf.transform.shape(&spec.shape));
    Ok(match &model.source {
        Source::Folder(folder) => {
            Entry::lazy(name, folder.float_dtype(spec)?.into(), shape, || {
                folder.shards.bytes(spec.name())
            })
        }
        Source::Gguf(_) => Entry::lazy(name, DType::F32.into(), shape, || {
            spec.hf.transform.store(&model.tensor(spec)?, DType::F32)
        }),
    })
}
