//! A model's sizes from GGUF metadata.

use candle_core::{Error, Result, bail};

use super::version::check_version;
use crate::export::gguf::read::Gguf;
use crate::export::gguf::value::Value;
use crate::ggml::decode::decode;
use crate::llm::model::architecture::{Architecture, Family, Sliding};
use crate::llm::model::tensor_names::ROPE_DIVISORS;

pub(crate) fn read(file: &Gguf) -> Result<Architecture> {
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
    let family = Family::named(
        file.get("general.architecture")
            .and_then(Value::as_text)
            .unwrap_or("(missing)"),
        Family::gguf_name,
    )?;
    let full = |key: &str| format!("{}.{key}", family.gguf_name());
    let number = |key: &str, default: Option<f64>| {
        let found = file.get(&full(key)).map_or(default, Value::number);
        found.ok_or_else(|| Error::Msg(format!("`{}` is missing or not a number", full(key))))
    };
    let size = |key: &str, default: Option<usize>| {
        number(key, default.map(|size| size as f64)).map(|size| size as usize)
    };
    let (hidden, heads) = (
        size("embedding_length", None)?,
        size("attention.head_count", None)?,
    );
    let head_size = size("attention.key_length", Some(hidden / heads.max(1)))?;
    let fixed = [
        ("expert_count", 0),
        ("final_logit_softcapping", 0),
        ("attention.causal", 1),
        ("rope.scaling.attn_factor", 1),
        ("attention.value_length", head_size),
        ("rope.dimension_count", head_size),
    ];
    for (key, supported) in fixed {
        let found = number(key, Some(supported as f64))?;
        if found != supported as f64 {
            bail!(
                "`{}` is {found}, and only {supported} is supported",
                full(key)
            )
        }
    }
    // To llama.cpp a factor with no type is linear, and a factor of 0 is none.
    let factor = number(
        "rope.scaling.factor",
        Some(number("rope.scale_linear", Some(0.0))?),
    )?;
    let rope_factor = match file
        .get(&full("rope.scaling.type"))
        .and_then(Value::as_text)
    {
        None | Some("linear") if factor != 0.0 => factor,
        None | Some("linear" | "none") => 1.0,
        Some(kind) => bail!(
            "`{}` is {kind:.80}, and only none and linear are supported; start from the model without that extension of its context",
            full("rope.scaling.type")
        ),
    };
    let mut architecture = Architecture {
        family,
        vocab: file.stored("token_embd.weight")?.shape[0],
        hidden,
        intermediate: size("feed_forward_length", None)?,
        blocks: size("block_count", None)?,
        heads,
        kv_heads: size("attention.head_count_kv", Some(heads))?,
        head_size,
        context: size("context_length", None)?,
        eps: number("attention.layer_norm_rms_epsilon", None)?,
        theta: number("rope.freq_base", Some(1e4))?,
        rope_divisors: None,
        rope_factor,
        sliding: None,
        query_scalar: head_size,
        tied: !file.tensors.contains_key("output.weight"),
    };
    architecture.check()?;
    architecture.query_scalar = architecture.gguf_query_scalar();
    architecture.check()?;
    let window = size("attention.sliding_window", Some(0))?;
    if window > 0 {
        let theta = match family {
            Family::Llama => {
                architecture.family = Family::Mistral;
                None
            }
            Family::Gemma3 => Some(number("rope.freq_base_swa", Some(1e4))?),
            _ => bail!(
                "`{}` is {window}, and only 0 is supported",
                full("attention.sliding_window")
            ),
        };
        let key = "attention.sliding_window_pattern";
        let blocks = match file.get(&full(key)).and_then(Value::as_flags) {
            Some(listed) => listed,
            None => Sliding::pattern(
                architecture.blocks,
                size(key, Some(family.sliding_period()))?,
            ),
        };
        architecture.slide(Sliding {
            window,
            blocks,
            theta,
        })?;
    }
    if let Some(stored) = file
        .tensors
        .get(ROPE_DIVISORS)
        .filter(|_| family == Family::Llama)
    {
        let half = head_size / 2;
        if stored.shape != [half] {
            bail!(
                "`{ROPE_DIVISORS}` has shape {:?}, but must have [{half}]",
                stored.shape
            )
        }
        let divisors =
            decode(stored.dtype, &file.rows(ROPE_DIVISORS, 0..half)?, &[half])?.to_vec1::<f32>()?;
        if !divisors
            .iter()
            .all(|&divisor| divisor.is_normal() && divisor > 0.0)
        {
            bail!("`{ROPE_DIVISORS}` is damaged: its values must be positive and finite")
        }
        architecture.rope_divisors = Some(divisors);
    }
    Ok(architecture)
}
