//! The output of a run, planned before the work and written after it.

use std::path::Path;

use candle_core::{Result, bail};

use super::hf_files::{self, Files};
use super::{folder, gguf};
use crate::export::atomic;
use crate::export::gguf::value::Value;
use crate::llm::read::stored_model::Model;
use crate::llm::read::tokens::LazyTokenizer;
use crate::llm::tune::quantized::Quantized;
use crate::llm::tune::types::format::{Format, Target};
use crate::llm::tune::workspace::is_empty;

/// All of the output but its tensors. Making it first refuses what cannot be converted.
pub(crate) enum Output {
    Gguf(Format, Vec<(String, Value)>),
    Folder(Files),
}

impl Output {
    pub(crate) fn plan(model: &Model, tokenizer: &LazyTokenizer, format: Format) -> Result<Self> {
        Ok(match format.target() {
            Target::Gguf => Self::Gguf(format, gguf::metadata(model, tokenizer)?),
            Target::Folder { bits, group_size } => {
                Self::Folder(hf_files::files(model, tokenizer, bits, group_size)?)
            }
        })
    }

    /// The bytes of a GGUF file besides its matrices.
    pub(crate) fn overhead(&self, model: &Model) -> Result<Option<u64>> {
        match self {
            Self::Gguf(_, metadata) => gguf::overhead(model, metadata).map(Some),
            Self::Folder(_) => Ok(None),
        }
    }

    pub(crate) fn write(self, quantized: &Quantized, path: &Path) -> Result<()> {
        match self {
            Self::Gguf(format, metadata) => gguf::write(quantized, format, metadata, path),
            Self::Folder(files) => folder::write(quantized, files, path),
        }
    }
}

/// Refuses an output that would destroy something, or that the result could not be moved to.
pub(crate) fn check_output(out: &Path, target: Target, inputs: [&Path; 2]) -> Result<()> {
    let folder = atomic::folder_of(out);
    if out.file_name().is_none() || !folder.is_dir() {
        bail!(
            "it must be a new name in a folder that exists; create {} or choose another",
            folder.display()
        )
    }
    let Ok(real) = out.canonicalize() else {
        return Ok(());
    };
    if inputs
        .iter()
        .any(|input| input.canonicalize().is_ok_and(|input| input == real))
    {
        bail!("it is also an input; choose another output")
    }
    let is_gguf = out.is_file() && out.extension().is_some_and(|ending| ending == "gguf");
    match target {
        Target::Gguf if !is_gguf => {
            bail!("it exists and is not a .gguf file, so it is not replaced; choose another output")
        }
        Target::Folder { .. } if out.is_symlink() || !out.is_dir() || !is_empty(out)? => {
            bail!("it exists and is not an empty folder; remove it or choose another output")
        }
        _ => Ok(()),
    }
}
