//! The output of a run, planned before the work and written after it.

use std::path::Path;

use candle_core::{Result, bail};

use super::hf_files::{self, Files};
use super::{folder, gguf};
use crate::error::{Locate, listing};
use crate::export::atomic;
use crate::export::gguf::value::Value;
use crate::llm::read::source::Source;
use crate::llm::read::stored_model::Model;
use crate::llm::read::tokenizer::definition::Token;
use crate::llm::read::tokenizer::special::kind;
use crate::llm::read::tokens::LazyTokenizer;
use crate::llm::read::tower;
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
        require_no_pooling(model, format.target()).in_file(&model.path)?;
        Ok(match format.target() {
            Target::Gguf => Self::Gguf(format, gguf::metadata(model, tokenizer)?),
            Target::Folder { bits, group_size } => {
                Self::Folder(hf_files::files(model, tokenizer, bits, group_size)?)
            }
        })
    }

    /// What it leaves out of the source.
    pub(crate) fn notes(&self, model: &Model, tokenizer: &LazyTokenizer) -> Result<Vec<String>> {
        let (Self::Gguf(..), Source::Folder(folder)) = (self, &*model.source) else {
            return Ok(Vec::new());
        };
        let tokenizer = tokenizer.get()?;
        let listed = |is_meant: &dyn Fn(u32, &Token) -> bool| {
            let meant = tokenizer
                .tokens
                .iter()
                .filter(|(id, token)| is_meant(**id, token));
            let texts =
                Vec::from_iter(meant.map(|(_, token)| token.text.escape_debug().to_string()));
            (!texts.is_empty()).then(|| listing(texts))
        };
        let vocab = model.architecture.vocab as u32;
        // llama.cpp cuts a text at these, and starts each piece as it does a text.
        let puts_space =
            tokenizer.prepend_scheme.as_deref() == Some("first") && tokenizer.is_sentencepiece();
        let notes = [
            folder.shards.names().any(|name| tower::root_of(name).is_some()).then(|| "the file holds the text model alone; for images or sound, llama.cpp needs a projector file beside it, which `convert_hf_to_gguf.py FOLDER --mmproj` makes from the source".to_owned()),
            listed(&|id, _| id >= vocab).map(|texts| format!("these added tokens have no row in the embedding, and are left out: {texts}")),
            listed(&|id, token| id < vocab && puts_space && token.kind == kind::USER_DEFINED)
                .map(|texts| format!("llama.cpp puts a space after these added tokens, and transformers does not, so their tokens will differ: {texts}")),
        ];
        Ok(notes.into_iter().flatten().collect())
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

/// Refuses an embedding model, unless the output would say how its tokens are pooled into one vector.
fn require_no_pooling(model: &Model, target: Target) -> Result<()> {
    match (&*model.source, target) {
        (Source::Folder(folder), _) if folder.path.join("modules.json").exists() => bail!(
            "it is an embedding model of sentence-transformers (modules.json), whose pooling the output would lose; convert it with llama.cpp's convert_hf_to_gguf.py, and quantize that file to GGUF"
        ),
        (Source::Gguf(file), Target::Folder { .. }) => {
            let key = format!("{}.pooling_type", model.family.gguf_name);
            if file
                .get(&key)
                .and_then(Value::number)
                .is_some_and(|kind| kind != 0.0)
            {
                bail!(
                    "it is an embedding model (`{key}`), whose pooling a folder would lose; choose a GGUF format"
                )
            }
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Refuses an empty folder that cannot be replaced, as a mount point cannot. Moving it is the only sure test.
fn require_replaceable(folder: &Path) -> Result<()> {
    let aside = folder.with_file_name(format!(".candle-qat-{}.aside", std::process::id()));
    match std::fs::rename(folder, &aside) {
        Ok(()) => Ok(std::fs::rename(&aside, folder)?),
        Err(error) => bail!(
            "it cannot be replaced ({error}); if it is a mount point, name a new folder inside it"
        ),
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
    let ends_as_a_file = |name: &std::ffi::OsStr| {
        out.as_os_str()
            .as_encoded_bytes()
            .ends_with(name.as_encoded_bytes())
    };
    if matches!(target, Target::Gguf) && !out.file_name().is_some_and(ends_as_a_file) {
        bail!("it names a folder, and this format is one file; give a name such as model.gguf")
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
        Target::Folder { .. } => require_replaceable(out),
        Target::Gguf => Ok(()),
    }
}
