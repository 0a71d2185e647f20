//! The output of a run, planned before the work and written after it.

use std::path::Path;

use candle_core::{Result, bail};

use super::hf_files::{self, Files};
use super::{folder, gguf};
use crate::export::atomic;
use crate::export::gguf::tensor_type::TensorType;
use crate::export::gguf::value::Value;
use crate::llm::read::stored_model::Model;
use crate::llm::read::tokens::LazyTokenizer;
use crate::llm::tune::format::Target;
use crate::llm::tune::workspace::{BlockCodes, is_empty};
use crate::quant::scheme::Scheme;

/// All of the output but its tensors. Making it first refuses what cannot be converted.
pub(crate) enum Output {
    Gguf {
        dtype: TensorType,
        metadata: Vec<(String, Value)>,
    },
    Folder {
        group_size: usize,
        files: Files,
    },
}

impl Output {
    pub(crate) fn plan(model: &Model, tokenizer: &LazyTokenizer, target: Target) -> Result<Self> {
        Ok(match target {
            Target::Gguf(dtype) => Self::Gguf {
                dtype,
                metadata: gguf::metadata(model, tokenizer, dtype)?,
            },
            Target::Folder { bits, group_size } => Self::Folder {
                group_size,
                files: hf_files::files(model, tokenizer, bits, group_size)?,
            },
        })
    }

    pub(crate) fn write(
        self,
        model: &Model,
        codes: &BlockCodes,
        scheme: Scheme,
        path: &Path,
    ) -> Result<()> {
        match self {
            Self::Gguf { dtype, metadata } => gguf::write(model, codes, dtype, metadata, path),
            Self::Folder { group_size, files } => {
                folder::write(model, codes, scheme, group_size, files, path)
            }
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
        Target::Gguf(_) if !is_gguf => {
            bail!("it exists and is not a .gguf file, so it is not replaced; choose another output")
        }
        Target::Folder { .. } if out.is_symlink() || !out.is_dir() || !is_empty(out)? => {
            bail!("it exists and is not an empty folder; remove it or choose another output")
        }
        _ => Ok(()),
    }
}
