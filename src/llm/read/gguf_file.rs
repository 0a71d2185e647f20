//! A GGUF file that holds one whole model, or one of its parts.

use std::path::Path;

use candle_core::{Result, bail};

use super::version::check_version;
use crate::error::Locate;
use crate::export::gguf::read::Gguf;
use crate::export::gguf::value::Value;

/// Opens a model. Of a split one it opens all parts, which lie side by side as `NAME-00001-of-00003.gguf`.
pub(crate) fn open(path: &Path) -> Result<Gguf> {
    let mut file = Gguf::open(path)?;
    let number = |file: &Gguf, key: &str| {
        file.get(key)
            .and_then(Value::number)
            .map(|value| value as usize)
    };
    if let Some(count @ 2..) = number(&file, "split.count") {
        let end = |part: usize| format!("-{:05}-of-{count:05}.gguf", part + 1);
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let stem = name.strip_suffix(&end(number(&file, "split.no").unwrap_or(0)));
        let open_part = |part: usize| {
            let other = stem.map(|stem| path.with_file_name(format!("{stem}{}", end(part))));
            let Some(other) = other.filter(|other| other.exists()) else {
                bail!(
                    "{}: it is one part of a split model, and no part *{} lies beside it; put all {count} there, or join them with `llama-gguf-split --merge`",
                    path.display(),
                    end(part)
                )
            };
            Gguf::open(&other)
        };
        file = open_part(0)?;
        for part in 1..count {
            file.append(open_part(part)?).in_file(path)?;
        }
    }
    file.metadata.retain(|(key, _)| !key.starts_with("split."));
    check(&file).in_file(path).map(|()| file)
}

/// Refuses a file of a later release, an adapter, and weights that expect rotated inputs.
fn check(file: &Gguf) -> Result<()> {
    check_version(
        file.get("candle_qat.format_version")
            .and_then(Value::number),
    )?;
    if let Some((key, _)) = file
        .metadata
        .iter()
        .find(|(key, _)| key.contains("hadamard"))
    {
        bail!(
            "its weights expect rotated inputs (`{key:.80}`), which is not supported; start from the float model"
        )
    }
    if let Some(kind) = file
        .get("general.type")
        .and_then(Value::as_text)
        .filter(|&kind| kind != "model")
    {
        bail!(
            "its `general.type` is {kind:.80}, not model; give the model itself, after merging any adapter into it with `llama-export-lora`"
        )
    }
    Ok(())
}
