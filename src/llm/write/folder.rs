//! Assembles a compressed-tensors folder from the source and the finished blocks.

use std::cell::{Cell, RefCell};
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
use crate::llm::read::source::Source;
use crate::llm::read::stored_model::Model;
use crate::llm::read::tower;
use crate::llm::tune::quantized::Quantized;
use crate::llm::tune::types::layout::Layout;

pub(crate) fn write(quantized: &Quantized, files: Files, out: &Path) -> Result<()> {
    let (model, mut entries) = (quantized.model, Vec::new());
    let tower = match &*model.source {
        Source::Folder(folder) => folder.tower(model.family).map(|_| folder),
        Source::Gguf(_) => None,
    };
    let named = |name: String| {
        tower.map_or(Ok(name.clone()), |folder| {
            folder.beside_tower(&name, &model.architecture.embedding)
        })
    };
    for spec in model.architecture.tensors() {
        let whole = Rc::new(RefCell::new(Vec::new()));
        for (expert, (name, shape)) in spec.holders(&spec.hf).into_iter().enumerate() {
            match quantized.plan.of(spec) {
                Some(layout) => entries.extend(trained(
                    quantized,
                    (spec, expert),
                    layout,
                    named(name)?,
                    whole.clone(),
                )?),
                None => entries.push(untouched(model, spec, named(name)?, shape)?),
            }
        }
    }
    if let Source::Folder(folder) = &*model.source {
        for name in folder
            .shards
            .names()
            .filter(|name| tower::root_of(name).is_some())
        {
            let (stored, info) = folder.shards.info(name)?;
            entries.push(Entry::lazy(
                stored.to_owned(),
                info.dtype,
                info.shape.clone(),
                || folder.shards.bytes(name),
            ));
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

/// The tensors of a matrix, or of one expert's part of it. Its experts share the bytes of the `whole`.
fn trained<'a>(
    quantized: &'a Quantized,
    (spec, expert): (&'a TensorSpec, usize),
    layout: Layout,
    name: String,
    whole: Rc<RefCell<Vec<u8>>>,
) -> Result<[Entry<'a>; 3]> {
    let (scheme, group_size) = (layout.scheme()?, layout.block_size());
    let ([rows, columns], dtype) = (
        [spec.rows_of(expert).len(), spec.columns()],
        scheme.precision.dtype(),
    );
    // A file holds its widest types first, so each weight's codes come before its scales.
    let waiting = Rc::new(Cell::new(Vec::new()));
    let kept = Rc::clone(&waiting);
    let packed = move || {
        let (mut whole, each) = (whole.borrow_mut(), layout.byte_len(rows * columns));
        if whole.is_empty() {
            *whole = quantized.bytes(spec)?;
        }
        let codes = layout.codes(&whole[expert * each..][..each], &[rows, columns])?;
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

/// A tensor with the source's values. Experts are never among those.
fn untouched<'a>(
    model: &'a Model,
    spec: &'a TensorSpec,
    name: String,
    shape: Vec<usize>,
) -> Result<Entry<'a>> {
    Ok(match &*model.source {
        Source::Folder(folder) => {
            Entry::lazy(name, folder.float_dtype(spec)?.into(), shape, || {
                model.source.bytes(spec)
            })
        }
        Source::Gguf(_) => Entry::lazy(name, DType::F32.into(), shape, || {
            spec.hf.transform.store(&model.tensor(spec)?, DType::F32)
        }),
    })
}
