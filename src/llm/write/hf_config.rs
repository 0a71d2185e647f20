//! A model's sizes as config.json.

use candle_core::{Result, bail};
use serde_json::{Value, json};

use crate::llm::model::architecture::{Architecture, Family, RopeScaling};

/// A model's own config.json, made true of the weights as they are written.
pub(crate) fn amended(config: &Value, a: &Architecture) -> Value {
    let mut config = config.clone();
    config["architectures"] = json!([a.family.class()]);
    config["tie_word_embeddings"] = a.tied.into();
    if let Some(keys) = config.as_object_mut() {
        keys.remove("transformers_weights");
    }
    config
}

/// The config.json of a model that came without one.
pub(crate) fn config(a: &Architecture) -> Result<Value> {
    let mut config = json!({
        "architectures": [a.family.class()],
        "model_type": a.family.name(),
        "vocab_size": a.vocab,
        "hidden_size": a.hidden,
        "intermediate_size": a.intermediate,
        "num_hidden_layers": a.blocks,
        "num_attention_heads": a.heads,
        "num_key_value_heads": a.kv_heads,
        "head_dim": a.head_size,

        "max_position_embeddings": a.context,
        "rms_norm_eps": a.eps,
        "rope_theta": a.theta,
        "tie_word_embeddings": a.tied,
        "torch_dtype": "float32",
    });
    let windows = Vec::from_iter((0..a.blocks).map(|block| a.window(block)));
    if matches!(a.family, Family::Mistral | Family::Gemma3) {
        // Gemma 3 makes its sliding mask whether or not a block uses it.
        config["sliding_window"] = a
            .sliding
            .as_ref()
            .map_or(a.context, |sliding| sliding.window)
            .into();
    }
    if a.family == Family::Gemma3 || a.sliding.is_some() && windows.contains(&None) {
        let kind =
            |window: &Option<usize>| window.map_or("full_attention", |_| "sliding_attention");
        config["layer_types"] = windows.iter().map(kind).collect();
    }
    if a.family == Family::Gemma3 {
        config["hidden_activation"] = "gelu_pytorch_tanh".into();
        config["query_pre_attn_scalar"] = a.query_scalar.into();
        config["rope_local_base_freq"] = a.sliding_theta().unwrap_or(a.theta).into();
    } else {
        config["hidden_act"] = "silu".into();
    }
    if a.rope_factor != 1.0 {
        config["rope_scaling"] = json!({"rope_type": "linear", "factor": a.rope_factor});
    }
    let Some(divisors) = &a.rope_divisors else {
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
        a.divisors(*scaling)
            .iter()
            .zip(divisors)
            .all(|(ours, theirs)| (ours / theirs - 1.0).abs() < 1e-4)
    };
    let Some(scaling) = candidates.find(fits).filter(|_| a.rope_factor == 1.0) else {
        bail!(
            "its rope_freqs.weight cannot be expressed in a config.json; choose a GGUF format, or start from the model's Hugging Face folder"
        )
    };
    config["rope_scaling"] = json!({
        "rope_type": "llama3",
        "factor": scaling.factor,
        "low_freq_factor": scaling.low,
        "high_freq_factor": scaling.high,
        "original_max_position_embeddings": scaling.original_context as u64,
    });
    Ok(config)
}
