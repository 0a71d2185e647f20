//! A model's sizes from config.json.

use candle_core::{Error, Result, bail};
use serde_json::{Value, json};

use super::version::check_version;
use crate::llm::model::architecture::{Architecture, Family, RopeScaling};

/// A number, or `default` if it is absent or null.
fn number(config: &Value, key: &str, default: Option<f64>) -> Result<f64> {
    match &config[key] {
        Value::Null => default.ok_or_else(|| Error::Msg(format!("`{key}` is missing"))),
        value => value
            .as_f64()
            .ok_or_else(|| Error::Msg(format!("`{key}` is {value}, but must be a number"))),
    }
}

fn size(config: &Value, key: &str, default: Option<usize>) -> Result<usize> {
    let value = number(config, key, default.map(|size| size as f64))?;
    if value < 1.0 || value.fract() != 0.0 {
        bail!("`{key}` is {value}, but must be a positive whole number")
    }
    Ok(value as usize)
}

/// Refuses a value that is present and not the one that is implemented.
fn require(config: &Value, key: &str, supported: Value) -> Result<()> {
    let found = &config[key];
    let same_number = found
        .as_f64()
        .is_some_and(|number| Some(number) == supported.as_f64());
    if !found.is_null() && *found != supported && !same_number {
        bail!("`{key}` is {found}, and only {supported} is supported")
    }
    Ok(())
}

pub(crate) fn read(config: &Value) -> Result<Architecture> {
    check_version(config["candle_qat_format_version"].as_f64())?;
    let Some(model_type) = config["model_type"].as_str() else {
        bail!("`model_type` is missing")
    };
    let family = Family::named(model_type)?;
    // transformers also loads a model that was saved without its head's class.
    let (classes, class) = (config["architectures"].as_array(), family.class());
    let is_known = |found: &str| {
        found.eq_ignore_ascii_case(class) || found == class.replace("ForCausalLM", "Model")
    };
    if !classes.is_some_and(|all| all.iter().all(|found| found.as_str().is_some_and(is_known))) {
        require(config, "architectures", json!([class]))?;
    }
    require(config, "is_causal", json!(true))?;
    require(config, "hidden_act", json!("silu"))?;
    for key in [
        "mlp_bias",
        "use_sliding_window",
        "rope_interleaved",
        "use_bidirectional_attention",
    ] {
        require(config, key, json!(false))?;
    }
    // Qwen2 always has its biases, whatever this says.
    if family != Family::Qwen2 {
        require(config, "attention_bias", json!(false))?;
    }
    if let Some(kind) = config["layer_types"]
        .as_array()
        .into_iter()
        .flatten()
        .find(|&kind| kind != "full_attention")
    {
        bail!("`layer_types` has {kind}, and only \"full_attention\" is supported")
    }
    let is_set = |value: &&Value| !value.is_null() && **value != json!({});
    let rope = Some(&config["rope_scaling"])
        .filter(is_set)
        .unwrap_or(&config["rope_parameters"]);
    let rope = rope.get("full_attention").unwrap_or(rope);
    require(config, "partial_rotary_factor", json!(1))?;
    require(rope, "partial_rotary_factor", json!(1))?;

    let (hidden, heads) = (
        size(config, "hidden_size", None)?,
        size(config, "num_attention_heads", None)?,
    );
    let mut architecture = Architecture {
        family,
        vocab: size(config, "vocab_size", None)?,
        hidden,
        intermediate: size(config, "intermediate_size", None)?,
        blocks: size(config, "num_hidden_layers", None)?,
        heads,
        kv_heads: size(config, "num_key_value_heads", Some(heads))?,
        head_size: size(
            config,
            "head_dim",
            Some(if family == Family::Qwen3 {
                128
            } else {
                hidden / heads
            }),
        )?,
        context: size(
            config,
            "max_position_embeddings",
            Some(if family == Family::Llama { 2048 } else { 32768 }),
        )?,
        eps: number(config, "rms_norm_eps", Some(1e-6))?,
        theta: number(
            rope,
            "rope_theta",
            Some(number(config, "rope_theta", Some(1e4))?),
        )?,
        rope_divisors: None,
        rope_factor: 1.0,
        tied: match &config["tie_word_embeddings"] {
            Value::Null => false,
            Value::Bool(tied) => *tied,
            other => bail!("`tie_word_embeddings` is {other}, but must be true or false"),
        },
    };
    architecture.check()?;
    scale_rope(&mut architecture, config, rope)?;
    Ok(architecture)
}

fn scale_rope(a: &mut Architecture, config: &Value, rope: &Value) -> Result<()> {
    if !rope.is_null() && !rope.is_object() {
        bail!("`rope_scaling` is {rope}, but must be an object or null")
    }
    let kind = if rope["rope_type"].is_null() {
        &rope["type"]
    } else {
        &rope["rope_type"]
    };
    if kind.is_null() && number(rope, "factor", Some(1.0))? != 1.0 {
        bail!(
            "the rope scaling has a `factor` but no `rope_type`; add \"rope_type\": \"linear\" if that is meant, or remove the factor, which transformers ignores"
        )
    }
    if kind.is_null() || kind == "default" {
        return Ok(());
    }
    if kind == "linear" {
        a.rope_factor = number(rope, "factor", None)?;
        return a.check();
    }
    if kind != "llama3" || a.family != Family::Llama {
        bail!(
            "`rope_type` is {kind}; only \"default\", \"linear\", and \"llama3\" for Llama, are supported; if the scaling only extends the context, remove it"
        )
    }
    let original = "original_max_position_embeddings";
    let inner = number(rope, original, Some(a.context as f64))?;
    let scaling = RopeScaling {
        factor: number(rope, "factor", None)?,
        low: number(rope, "low_freq_factor", None)?,
        high: number(rope, "high_freq_factor", None)?,
        original_context: number(config, original, Some(inner))?,
    };
    if !(1.0..=1e6).contains(&scaling.factor) || scaling.high <= scaling.low {
        bail!(
            "the rope scaling needs a `factor` of 1 to 1e6, and `high_freq_factor` above `low_freq_factor`"
        )
    }
    a.rope_divisors = Some(a.divisors(scaling));
    Ok(())
}
