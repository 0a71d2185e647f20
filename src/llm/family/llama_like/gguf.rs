//! The GGUF metadata of a Llama-like model.

use candle_core::{Result, bail};

use super::sizes::{Sizes, Sliding, SlidingRule, sliding_pattern};
use super::yarn::Yarn;
use crate::export::gguf::value::Value;
use crate::llm::family::gguf_config::GgufConfig;

/// The tensor that holds Llama 3's rope scaling.
pub(crate) const ROPE_DIVISORS: &str = "rope_freqs.weight";
pub(crate) const WINDOW: &str = "attention.sliding_window";
pub(crate) const PATTERN: &str = "attention.sliding_window_pattern";

/// Without a rule for `sliding`, no block may slide.
pub(crate) fn read(config: GgufConfig, sliding: Option<SlidingRule>) -> Result<Sizes> {
    let hidden = config.size("embedding_length", None)?;
    let heads = config.size("attention.head_count", None)?;
    let head_size = config.size("attention.key_length", Some(hidden / heads.max(1)))?;
    config.require("expert_count", 0)?;
    config.require("final_logit_softcapping", 0)?;
    config.require("attention.value_length", head_size)?;
    config.require("rope.dimension_count", head_size)?;
    let mut sizes = Sizes {
        rope_factor: 1.0,
        turning: head_size,
        yarn: None,
        temperature: None,
        vocab: config.vocab()?,
        hidden,
        intermediate: config.size("feed_forward_length", None)?,
        blocks: config.size("block_count", None)?,
        heads,
        kv_heads: config.size("attention.head_count_kv", Some(heads))?,
        head_size,
        context: config.size("context_length", None)?,
        eps: config.number("attention.layer_norm_rms_epsilon", None)?,
        theta: config.number("rope.freq_base", Some(1e4))?,
        rope_divisors: None,
        sliding: None,
        query_scalar: head_size,
        tied: config.is_tied(),
    };
    scale_rope(config, &mut sizes)?;
    sizes.check()?;
    match (config.size(WINDOW, Some(0))?, sliding) {
        (0, _) => {}
        (_, None) => config.require(WINDOW, 0)?,
        (window, Some(SlidingRule { period, theta })) => {
            let blocks = match config.get(PATTERN).and_then(Value::as_flags) {
                Some(listed) => listed,
                None => sliding_pattern(sizes.blocks, config.size(PATTERN, Some(period))?),
            };
            sizes.slide(Sliding {
                window,
                blocks,
                theta,
            })?;
        }
    }
    Ok(sizes)
}

fn scale_rope(config: GgufConfig, sizes: &mut Sizes) -> Result<()> {
    // To llama.cpp a factor with no type is linear, and a factor of 0 is none.
    let older = config.number("rope.scale_linear", Some(0.0))?;
    let factor = config.number("rope.scaling.factor", Some(older))?;
    match config.get("rope.scaling.type").and_then(Value::as_text) {
        Some("yarn") if factor != 0.0 => {
            sizes.yarn = Some(Yarn::from_gguf(config, factor, sizes.context)?)
        }
        None | Some("linear") if factor != 0.0 => sizes.rope_factor = factor,
        None | Some("linear" | "none") => {}
        Some(kind) => bail!(
            "`{}` is {kind:.80}, and only none, linear and yarn with a factor are supported",
            config.full("rope.scaling.type")
        ),
    }
    match sizes.yarn {
        Some(_) => Ok(()),
        None => config.require("rope.scaling.attn_factor", 1),
    }
}

/// The same sizes with Llama 3's rope scaling, if the file has it.
pub(crate) fn with_llama3_rope(config: GgufConfig, mut sizes: Sizes) -> Result<Sizes> {
    sizes.rope_divisors = config.vector(ROPE_DIVISORS, sizes.head_size / 2)?;
    let mut divisors = sizes.rope_divisors.iter().flatten();
    if !divisors.all(|&divisor| divisor.is_normal() && divisor > 0.0) {
        bail!("`{ROPE_DIVISORS}` is damaged: its values must be positive and finite")
    }
    Ok(sizes)
}

/// `period` is that of the family's [`SlidingRule`].
pub(super) fn write(sizes: &Sizes, period: usize) -> Vec<(&'static str, Value)> {
    let (size, real) = (
        |n: usize| Value::u32(n as u32),
        |x: f64| Value::f32(x as f32),
    );
    let mut values = vec![
        ("vocab_size", size(sizes.vocab)),
        ("context_length", size(sizes.context)),
        ("embedding_length", size(sizes.hidden)),
        ("feed_forward_length", size(sizes.intermediate)),
        ("block_count", size(sizes.blocks)),
        ("attention.head_count", size(sizes.heads)),
        ("attention.head_count_kv", size(sizes.kv_heads)),
        ("attention.key_length", size(sizes.head_size)),
        ("attention.value_length", size(sizes.head_size)),
        ("rope.dimension_count", size(sizes.turning)),
        ("attention.layer_norm_rms_epsilon", real(sizes.eps)),
        ("rope.freq_base", real(sizes.theta)),
    ];
    if sizes.rope_factor != 1.0 {
        values.push(("rope.scaling.type", Value::text("linear")));
        values.push(("rope.scaling.factor", real(sizes.rope_factor)));
    }
    values.extend(sizes.yarn.iter().flat_map(Yarn::gguf));
    if let Some(sliding) = &sizes.sliding {
        values.push((WINDOW, size(sliding.window)));
        values.extend(
            sliding
                .theta
                .map(|theta| ("rope.freq_base_swa", real(theta))),
        );
        if sliding.blocks != sliding_pattern(sizes.blocks, period) {
            values.push((PATTERN, Value::flags(&sliding.blocks)));
        }
    }
    values
}
