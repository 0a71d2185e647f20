//! The keys of a Llama-like config.json.

use candle_core::{Result, bail};
use serde_json::{Value, json};

use super::sizes::{RopeScaling, Sizes, Sliding, SlidingRule, sliding_pattern};
use super::yarn::Yarn;
use crate::llm::family::hf_config::HfConfig;

pub(crate) const NO_SUCH_ROPE: &str = "its rope_freqs.weight cannot be expressed in a config.json; choose a GGUF format, or start from the model's Hugging Face folder";

/// What a family's class in transformers assumes where the configuration is silent, and what it allows.
pub(crate) struct Dialect<'a> {
    /// The key that names the activation, and the one name that is implemented.
    pub(crate) activation: [&'static str; 2],
    /// The keys that would add biases.
    pub(crate) bias_keys: &'static [&'static str],
    /// By default, as many as the heads.
    pub(crate) kv_heads: Option<usize>,
    /// By default, the hidden size over the heads.
    pub(crate) head_size: Option<usize>,
    pub(crate) context: usize,
    pub(crate) tied: bool,
    pub(crate) theta: f64,
    /// Where the rope's settings are, unless the older `rope_scaling` has them.
    pub(crate) rope_parameters: HfConfig<'a>,
    pub(crate) has_llama3_rope: bool,
    /// The share of a head that the rope turns by default. None if that must be all.
    pub(crate) turning_share: Option<f64>,
    /// None if no block may slide.
    pub(crate) sliding: Option<SlidingRule>,
}

impl<'a> Dialect<'a> {
    /// What most of the families assume.
    pub(crate) fn usual(config: HfConfig<'a>, context: usize) -> Result<Self> {
        Ok(Self {
            activation: ["hidden_act", "silu"],
            bias_keys: &["mlp_bias", "attention_bias"],
            kv_heads: None,
            head_size: None,
            context,
            tied: false,
            theta: config.number("rope_theta", Some(1e4))?,
            rope_parameters: config.inner("rope_parameters"),
            has_llama3_rope: false,
            turning_share: None,
            sliding: None,
        })
    }
}

/// The rope's settings: those of the older `rope_scaling`, or else the `parameters`.
pub(crate) fn rope_of<'a>(config: HfConfig<'a>, parameters: HfConfig<'a>) -> HfConfig<'a> {
    let is_set = |value: &&Value| !value.is_null() && **value != json!({});
    let rope = Some(&config.0["rope_scaling"])
        .filter(is_set)
        .unwrap_or(parameters.0);
    HfConfig(rope.get("full_attention").unwrap_or(rope))
}

pub(crate) fn read(config: HfConfig, dialect: Dialect) -> Result<Sizes> {
    config.require(dialect.activation[0], dialect.activation[1])?;
    let unsupported = ["rope_interleaved", "use_bidirectional_attention"];
    for key in dialect.bias_keys.iter().chain(&unsupported) {
        config.require(key, false)?;
    }
    let (rope, key) = (
        rope_of(config, dialect.rope_parameters),
        "partial_rotary_factor",
    );
    let share = match dialect.turning_share {
        Some(share) => rope.number(key, Some(config.number(key, Some(share))?))?,
        None => config
            .require(key, 1)
            .and(rope.require(key, 1))
            .map(|()| 1.0)?,
    };

    let hidden = config.size("hidden_size", None)?;
    let heads = config.size("num_attention_heads", None)?;
    let head_size = config.size("head_dim", dialect.head_size.or(Some(hidden / heads)))?;
    let mut sizes = Sizes {
        vocab: config.size("vocab_size", None)?,
        hidden,
        intermediate: config.size("intermediate_size", None)?,
        blocks: config.size("num_hidden_layers", None)?,
        heads,
        kv_heads: config.size("num_key_value_heads", dialect.kv_heads.or(Some(heads)))?,
        head_size,
        context: config.size("max_position_embeddings", Some(dialect.context))?,
        eps: config.number("rms_norm_eps", Some(1e-6))?,
        theta: rope.number("rope_theta", Some(dialect.theta))?,
        turning: (head_size as f64 * share) as usize,
        yarn: None,
        temperature: None,
        rope_divisors: None,
        rope_factor: 1.0,
        sliding: None,
        query_scalar: head_size,
        tied: config.flag("tie_word_embeddings", dialect.tied)?,
    };
    sizes.check()?;
    scale_rope(&mut sizes, config, rope, dialect.has_llama3_rope)?;
    slide(&mut sizes, config, dialect.sliding)?;
    Ok(sizes)
}

/// Whether `sliding_window` is there, and null.
pub(crate) fn is_unbounded(config: HfConfig) -> bool {
    config.0.get("sliding_window").is_some_and(Value::is_null)
}

fn slide(sizes: &mut Sizes, config: HfConfig, rule: Option<SlidingRule>) -> Result<()> {
    let slides = |kind: &Value| match kind.as_str() {
        Some("full_attention") => Ok(false),
        Some("sliding_attention") if rule.is_some() => Ok(true),
        _ => bail!(
            "`layer_types` has {kind}, which is not supported for {}",
            config.0["model_type"].as_str().unwrap_or_default()
        ),
    };
    let listed = config.0["layer_types"]
        .as_array()
        .map(|kinds| kinds.iter().map(slides).collect::<Result<Vec<_>>>())
        .transpose()?;
    let Some(SlidingRule { period, theta }) = rule else {
        // In Qwen, the blocks from this one on slide, unless `layer_types` lists them.
        let first = config.number("max_window_layers", Some(28.0))?;
        if listed.is_none() && !is_unbounded(config) && first < sizes.blocks as f64 {
            config.require("use_sliding_window", false)?;
        }
        return Ok(());
    };
    let blocks = listed.unwrap_or_else(|| sliding_pattern(sizes.blocks, period));
    if is_unbounded(config) && blocks.contains(&true) {
        bail!(
            "`sliding_window` is null, but some blocks slide; give its size, or list only \"full_attention\" in `layer_types`"
        )
    }
    sizes.slide(Sliding {
        window: config.size("sliding_window", Some(4096))?,
        blocks,
        theta,
    })
}

fn scale_rope(sizes: &mut Sizes, config: HfConfig, rope: HfConfig, has_llama3: bool) -> Result<()> {
    if !rope.0.is_null() && !rope.0.is_object() {
        bail!(
            "`rope_scaling` is {}, but must be an object or null",
            rope.0
        )
    }
    let kind = match &rope.0["rope_type"] {
        Value::Null => &rope.0["type"],
        kind => kind,
    };
    if kind.is_null() && rope.number("factor", Some(1.0))? != 1.0 {
        bail!(
            "the rope scaling has a `factor` but no `rope_type`; add \"rope_type\": \"linear\" if that is meant, or remove the factor, which transformers ignores"
        )
    }
    if kind.is_null() || kind == "default" {
        return Ok(());
    }
    if kind == "linear" {
        sizes.rope_factor = rope.number("factor", None)?;
        return sizes.check();
    }
    if kind == "yarn" {
        sizes.yarn = Some(Yarn::from_hf(config, rope, sizes.context)?);
        return Ok(());
    }
    if kind != "llama3" || !has_llama3 {
        bail!(
            "`rope_type` is {kind}; only \"default\", \"linear\", \"yarn\", and \"llama3\" for Llama, are supported"
        )
    }
    let original = "original_max_position_embeddings";
    let inner = rope.number(original, Some(sizes.context as f64))?;
    let scaling = RopeScaling {
        factor: rope.number("factor", None)?,
        low: rope.number("low_freq_factor", None)?,
        high: rope.number("high_freq_factor", None)?,
        original_context: config.number(original, Some(inner))?,
    };
    if !(1.0..=1e6).contains(&scaling.factor) || scaling.high <= scaling.low {
        bail!(
            "the rope scaling needs a `factor` of 1 to 1e6, and `high_freq_factor` above `low_freq_factor`"
        )
    }
    sizes.rope_divisors = Some(sizes.divisors(scaling));
    Ok(())
}

/// The keys that all these families have, and a family's `own`.
pub(super) fn write(sizes: &Sizes, own: Value) -> std::result::Result<Value, &'static str> {
    let mut config = json!({
        "vocab_size": sizes.vocab,
        "hidden_size": sizes.hidden,
        "intermediate_size": sizes.intermediate,
        "num_hidden_layers": sizes.blocks,
        "num_attention_heads": sizes.heads,
        "num_key_value_heads": sizes.kv_heads,
        "head_dim": sizes.head_size,
        "max_position_embeddings": sizes.context,
        "rms_norm_eps": sizes.eps,
        "rope_theta": sizes.theta,
    });
    for (key, value) in own.as_object().into_iter().flatten() {
        config[key] = value.clone();
    }
    if sizes.rope_factor != 1.0 {
        config["rope_scaling"] = json!({"rope_type": "linear", "factor": sizes.rope_factor});
    }
    if let Some(yarn) = &sizes.yarn {
        config["rope_scaling"] = yarn.hf();
    }
    let Some(divisors) = &sizes.rope_divisors else {
        return Ok(config);
    };
    // GGUF keeps only the outcome of the scaling, so look for the usual settings that give it.
    let factor = divisors.iter().copied().fold(1.0, f32::max).into();
    let mut candidates = (4..=20).map(|power| RopeScaling {
        factor,
        low: 1.0,
        high: 4.0,
        original_context: f64::from(1 << power),
    });
    let fits = |scaling: &RopeScaling| {
        let ours = sizes.divisors(*scaling).into_iter();
        ours.zip(divisors)
            .all(|(ours, theirs)| (ours / theirs - 1.0).abs() < 1e-4)
    };
    let scaling = candidates
        .find(fits)
        .filter(|_| sizes.rope_factor == 1.0 && sizes.yarn.is_none())
        .ok_or(NO_SUCH_ROPE)?;
    config["rope_scaling"] = json!({
        "rope_type": "llama3",
        "factor": scaling.factor,
        "low_freq_factor": scaling.low,
        "high_freq_factor": scaling.high,
        "original_max_position_embeddings": scaling.original_context as u64,
    });
    Ok(config)
}

/// The value of `sliding_window`. If no block slides, it is one that hides nothing.
pub(crate) fn sliding_window(sizes: &Sizes) -> usize {
    let sliding = sizes.sliding.as_ref();
    sliding.map_or(sizes.context, |sliding| sliding.window)
}

/// The value of `layer_types`.
pub(crate) fn layer_types(sizes: &Sizes) -> Value {
    kinds((0..sizes.blocks).map(|block| sizes.window(block).is_some()))
}

/// The same from whether each block slides.
pub(crate) fn kinds(slides: impl IntoIterator<Item = bool>) -> Value {
    slides
        .into_iter()
        .map(|slides| {
            if slides {
                "sliding_attention"
            } else {
                "full_attention"
            }
        })
        .collect()
}
