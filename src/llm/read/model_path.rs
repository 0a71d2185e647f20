//! Refuses a path that is no whole model, and says what it is instead.

use std::path::{Path, PathBuf};

use candle_core::{Result, bail};

use super::file_kind::{FileKind, head};
use crate::error::listing;

/// What a folder holds, sorted, without hidden files. One that cannot be read holds nothing.
pub(crate) fn entries(folder: &Path) -> Vec<PathBuf> {
    let found = folder.read_dir().into_iter().flatten().flatten();
    let mut paths: Vec<_> = found
        .filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."))
        .map(|entry| entry.path())
        .collect();
    paths.sort();
    paths
}

pub(crate) fn has_ending(path: &Path, endings: &[&str]) -> bool {
    path.extension()
        .is_some_and(|found| endings.iter().any(|end| found.eq_ignore_ascii_case(end)))
}

pub(crate) fn check_file(path: &Path) -> Result<()> {
    if !path.try_exists()? {
        bail!(
            "there is no such file or folder; give a .gguf file or a folder with config.json; the command, but not the library, also downloads a Hub id, as OWNER/NAME"
        )
    }
    let head = head(path).unwrap_or_default();
    match (FileKind::of(&head, path), head.trim_ascii_start().first()) {
        (Some(FileKind::Gguf), _) => Ok(()),
        (Some(kind), _) => bail!("{}", kind.instead_of_weights()),
        (_, Some(b'{')) => {
            bail!("it is a JSON file, not a model; give the folder that holds config.json")
        }
        (_, Some(b'<')) => bail!(
            "it is an HTML or XML page, as a failed download leaves; download the model's own file"
        ),
        _ => Ok(()),
    }
}

pub(crate) fn check_folder(folder: &Path) -> Result<()> {
    // transformers applies such an adapter on loading, and vLLM does not.
    if folder.join("adapter_config.json").exists() {
        bail!(
            "it holds a PEFT adapter (adapter_config.json); merge that into its base model with `merge_and_unload` and save to a new folder, or give the base model without it"
        )
    }
    if folder.join("config.json").try_exists()? {
        return Ok(());
    }
    // Among them the snapshots in the Hub's cache.
    let mut inner = [entries(folder), entries(&folder.join("snapshots"))].concat();
    inner.retain(|path| path.join("config.json").exists());
    if !inner.is_empty() {
        bail!(
            "it has no config.json; give one of the models inside it: {}",
            listing(inner.iter().map(|path| path.to_string_lossy()))
        )
    }
    bail!(
        "it has no config.json; {}",
        other_weights(folder).unwrap_or_else(|| {
            "give a folder that transformers saved with `save_pretrained`, or a .gguf file".into()
        })
    )
}

/// Names the weights in a folder that are not safetensors, with the remedy.
pub(crate) fn other_weights(folder: &Path) -> Option<String> {
    let mut paths = entries(folder);
    paths.retain(|path| {
        has_ending(path, &["gguf", "bin", "pt", "pth", "ckpt", "h5", "onnx"])
            && !path.ends_with("training_args.bin")
    });
    let path = paths
        .iter()
        .min_by_key(|path| !has_ending(path, &["gguf"]))?;
    let kind = FileKind::at(path).unwrap_or(FileKind::Checkpoint("not safetensors"));
    Some(format!(
        "it holds {}: {}",
        path.display(),
        kind.instead_of_weights()
    ))
}
