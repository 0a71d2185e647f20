//! A GGUF file that holds one whole model.

use candle_core::{Result, bail};

use super::version::check_version;
use crate::export::gguf::read::Gguf;
use crate::export::gguf::value::Value;

/// Refuses a file of a later release, a part of a model, and an adapter.
pub(crate) fn check(file: &Gguf) -> Result<()> {
    check_version(
        file.get("candle_qat.format_version")
            .and_then(Value::number),
    )?;
    if file
        .get("split.count")
        .and_then(Value::number)
        .is_some_and(|count| count > 1.0)
    {
        bail!("it is one part of a split model; join the parts with `llama-gguf-split --merge`")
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
