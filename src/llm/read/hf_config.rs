//! A model's sizes from config.json.

use candle_core::{Error, Result, bail};
use serde_json::{Value, json};

use super::version::check_version;
use crate::error::Locate;
use crate::llm::model::architecture::{Architecture, Family, RopeScaling, Sliding};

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
    if model_type == "gemma3" {
        bail!(
            "it is Gemma 3 with a vision tower, and only its text model is supported; start from its GGUF file, which holds that alone"
        )
    }
    let family = Family::named(model_type, Family::name)?;
    let is_gemma = family == Family::Gemma3;
    // transformers also loads a model that was saved without its head's class.
    let (classes, class) = (config["architectures"].as_array(), family.class());
    let is_known = |found: &str| {
        found.eq_ignore_ascii_case(class) || found == class.replace("ForCausalLM", "Model")
    };
    if !classes.is_some_and(|all| all.iter().all(|found| found.as_str().is_some_and(is_known))) {
        require(config, "architectures", json!([class]))?;
    }
    require(config, "is_causal", json!(true))?;
    if is_gemma {
        require(config, "hidden_activation", json!("gelu_pytorch_tanh"))?;
        require(config, "attn_logit_softcapping", Value::Null)?;
        require(config, "final_logit_softcapping", Value::Null)?;
    } else {
        require(config, "hidden_act", json!("silu"))?;
    }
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
    let is_set = |value: &&Value| !value.is_null() && **value != json!({});
    let parameters = match &config["rope_parameters"] {
        by_kind if is_gemma => &by_kind["full_attention"],
        parameters => parameters,
    };
    let rope = Some(&config["rope_scaling"])
        .filter(is_set)
        .unwrap_or(parameters);
    let rope = rope.get("full_attention").unwrap_or(rope);
    require(config, "partial_rotary_factor", json!(1))?;
    require(rope, "partial_rotary_factor", json!(1))?;

    let (hidden, heads) = (
        size(config, "hidden_size", None)?,
        size(config, "num_attention_heads", None)?,
    );
    // What each class of transformers assumes if the config is silent.
    let (kv_heads, head_size, context) = match family {
        Family::Llama => (heads, hidden / heads, 2048),
        Family::Mistral if config.get("num_key_value_heads").is_none() => {
            (8, hidden / heads, 131_072)
        }
        Family::Mistral => (heads, hidden / heads, 131_072),
        Family::Qwen2 => (heads, hidden / heads, 32768),
        Family::Qwen3 => (heads, 128, 32768),
        Family::Gemma3 => (4, 256, 131_072),
    };
    let head_size = size(config, "head_dim", Some(head_size))?;
    let theta = match is_gemma {
        true => number(
            parameters,
            "rope_theta",
            Some(number(config, "rope_theta", Some(1e6))?),
        )?,
        false => number(config, "rope_theta", Some(1e4))?,
    };
    let mut architecture = Architecture {
        family,
        vocab: size(config, "vocab_size", None)?,
        hidden,
        intermediate: size(config, "intermediate_size", None)?,
        blocks: size(config, "num_hidden_layers", None)?,
        heads,
        kv_heads: size(config, "num_key_value_heads", Some(kv_heads))?,
        head_size,
        context: size(config, "max_position_embeddings", Some(context))?,
        eps: number(config, "rms_norm_eps", Some(1e-6))?,
        theta: number(rope, "rope_theta", Some(theta))?,
        sliding: None,
        query_scalar: match is_gemma {
            true => size(config, "query_pre_attn_scalar", Some(256))?,
            false => head_size,
        },
        rope_divisors: None,
        rope_factor: 1.0,
        tied: match &config["tie_word_embeddings"] {
            Value::Null => is_gemma,
            Value::Bool(tied) => *tied,
            other => bail!("`tie_word_embeddings` is {other}, but must be true or false"),
        },
    };
    architecture.check()?;
    scale_rope(&mut architecture, config, rope)?;
    slide(&mut architecture, config)?;
    Ok(architecture)
}

fn slide(a: &mut Architecture, config: &Value) -> Result<()> {
    let may_slide = matches!(a.family, Family::Mistral | Family::Gemma3);
    let slides = |kind: &Value| match kind.as_str() {
        Some("full_attention") => Ok(false),
        Some("sliding_attention") if may_slide => Ok(true),
        _ => bail!(
            "`layer_types` has {kind}, which is not supported for {}",
            a.family.name()
        ),
    };
    let listed = config["layer_types"]
        .as_array()
        .map(|kinds| kinds.iter().map(slides).collect::<Result<Vec<_>>>());
    let listed = listed.transpose()?;
    let is_unbounded = config.get("sliding_window").is_some_and(Value::is_null);
    if !may_slide || is_unbounded && a.family == Family::Mistral && listed.is_none() {
        return Ok(());
    }
    let (mut period, mut theta) = (a.family.sliding_period(), None);
    if a.family == Family::Gemma3 {
        let rope = &config["rope_parameters"]["sliding_attention"];
        require(rope, "rope_type", json!("default")).at("`sliding_attention`")?;
        period = size(config, "sliding_window_pattern", Some(period))?;
        theta = Some(number(
            rope,
            "rope_theta",
            Some(number(config, "rope_local_base_freq", Some(1e4))?),
        )?);
    }
    let blocks = listed.unwrap_or_else(|| Sliding::pattern(a.blocks, period));
    if is_unbounded && blocks.contains(&true) {
        bail!(
            "`sliding_window` is null, but some blocks slide; give its size, or list only \"full_attention\" in `layer_types`"
        )
    }
    a.slide(Sliding {
        window: size(config, "sliding_window", Some(4096))?,
        blocks,
        theta,
    })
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
    if kind != "llama3" || !a.family.is_like_llama() {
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
