//! Gemma 4's text model. Beside Gemma 3, its full blocks have heads of their own size, of which a part
//! turns, and perhaps keys that are also their values. The last blocks may share earlier ones' keys and
//! values. Each block may have an embedding of its own, or experts. The logits are capped.

use candle_core::{Result, bail};
use serde_json::{Value as Json, json};

use super::description::{Config, Description, Family, Tower};
use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use super::layer::{Layer, tensors};
use super::limits::{MAX_BLOCKS, MAX_HEAD_SIZE, check_positive, check_sizes};
use super::llama_like::hf::Dialect;
use super::llama_like::mixture::{Mixture, WIDTH};
use super::llama_like::sizes::{Sizes, SlidingRule, sliding_pattern};
use super::llama_like::{gguf, hf};
use super::{gemma3, llama};
use crate::export::gguf::value::Value;
use crate::llm::model::architecture::{AttentionSpec, MixerSpec};
use crate::llm::model::head::Head;
use crate::llm::model::storage::Holding;
use crate::llm::model::tensors::Role;

pub(super) const FAMILY: Family = Family {
    model_type: "gemma4_text",
    with_tower: Some(Tower {
        model_type: "gemma4",
        class: "Gemma4ForConditionalGeneration",
        text_types: &["gemma4_text"],
        is_tied: true,
    }),
    class: "Gemma4ForCausalLM",
    base_class: "Gemma4TextModel",
    gguf_name: "gemma4",
    from_hf,
    from_gguf,
    ..llama::FAMILY
};

/// What GGUF divides the frequency of a pair by if that does not turn.
const STILL: f32 = 1e30;
const SLIDING: SlidingRule = SlidingRule {
    period: 6,
    theta: None,
};

/// What it has beside the sizes of its sliding blocks.
struct Own {
    /// Those of its full blocks.
    full: Sizes,
    /// Whether the full blocks' keys are their values too.
    keys_are_values: bool,
    /// The last blocks, which have no keys of their own, and whether their feed-forward network is twice as wide.
    sharing: usize,
    widens: bool,
    /// The size of each block's embedding, or 0.
    embedding: usize,
    cap: Option<f64>,
    mixture: Option<Mixture>,
}

/// The full blocks' head size and key-value heads.
fn full_heads(config: HfConfig, sizes: &Sizes, keys_are_values: bool) -> Result<[usize; 2]> {
    let Some(listed) = config.0["per_layer_config"].as_object() else {
        let kv_heads = config.size("num_global_key_value_heads", Some(sizes.kv_heads))?;
        return Ok([
            config.size("global_head_dim", Some(512))?,
            if keys_are_values {
                kv_heads
            } else {
                sizes.kv_heads
            },
        ]);
    };
    let of = |block: usize| {
        listed
            .iter()
            .find(|(key, _)| key.parse() == Ok(block))
            .map_or(&Json::Null, |(_, own)| own)
    };
    let last = of(sizes.blocks - 1);
    let is_usual = |block| {
        *of(block)
            == if sizes.window(block).is_some() {
                Json::Null
            } else {
                last.clone()
            }
    };
    let is_known = |key: &String| ["head_dim", "num_key_value_heads"].contains(&key.as_str());
    if !(0..sizes.blocks).all(is_usual)
        || !last.as_object().is_none_or(|own| own.keys().all(is_known))
    {
        bail!(
            "`per_layer_config` is supported only if it gives all full blocks one `head_dim` and `num_key_value_heads`"
        )
    }
    Ok([
        HfConfig(last).size("head_dim", Some(sizes.head_size))?,
        HfConfig(last).size("num_key_value_heads", Some(sizes.kv_heads))?,
    ])
}

fn from_hf(config: HfConfig) -> Result<Description> {
    let mut plain = config.or(json!({
        "sliding_window": 512, "hidden_size_per_layer_input": 256,
        "rope_parameters": {"full_attention": {"rope_type": "proportional", "partial_rotary_factor": 0.25, "rope_theta": 1e6}},
    }));
    let blocks = config.size("num_hidden_layers", None)?;
    check_sizes(&[("number of blocks", blocks, MAX_BLOCKS)])?;
    if !plain["layer_types"].is_array() {
        plain["layer_types"] = hf::kinds(sliding_pattern(blocks, SLIDING.period));
    }
    // transformers makes the last block a full one, whatever the list says.
    if let Some(last) = plain["layer_types"]
        .as_array_mut()
        .and_then(|kinds| kinds.last_mut())
    {
        *last = "full_attention".into();
    }
    if plain["use_bidirectional_attention"] == "vision" {
        plain["use_bidirectional_attention"] = false.into();
    }
    let config = HfConfig(&plain);
    config.require("rope_scaling", Json::Null)?;
    let [full, sliding] = ["full_attention", "sliding_attention"]
        .map(|kind| HfConfig(&plain["rope_parameters"][kind]));
    sliding.require("rope_type", "default")?;
    let dialect = Dialect {
        rope_parameters: sliding,
        theta: 1e4,
        sliding: Some(SLIDING),
        ..gemma3::dialect(config)?
    };
    let (sizes, keys_are_values) = (
        hf::read(config, dialect)?,
        config.flag("attention_k_eq_v", false)?,
    );
    let [head_size, kv_heads] = full_heads(config, &sizes, keys_are_values)?;
    check_sizes(&[("full blocks' head size", head_size, MAX_HEAD_SIZE)])?;
    let [share, factor] = match full.0["rope_type"].as_str() {
        None | Some("default") => [1.0; 2],
        Some("proportional") => [
            full.number("partial_rotary_factor", Some(1.0))?,
            full.number("factor", Some(1.0))?,
        ],
        Some(kind) => bail!(
            "the full blocks' `rope_type` is {kind:.80}, and only default and proportional are supported"
        ),
    };
    check_positive("rope factor", factor)?;
    let divisors = (0..head_size / 2).map(|pair| {
        if pair < (share * head_size as f64 / 2.0) as usize {
            factor as f32
        } else {
            STILL
        }
    });
    let count = |key| config.number(key, Some(0.0)).map(|count| count as usize);
    let mixture = || {
        Mixture::new(
            config.size("num_experts", None)?,
            config.size("top_k_experts", None)?,
            config.size(
                "moe_intermediate_size",
                Some(count("expert_intermediate_size")?),
            )?,
        )
    };
    let own = Own {
        full: Sizes {
            head_size,
            turning: head_size,
            kv_heads,
            theta: full.number("rope_theta", Some(1e6))?,
            rope_divisors: Some(divisors.collect()),
            ..sizes.clone()
        },
        keys_are_values,
        sharing: count("num_kv_shared_layers")?,
        widens: config.flag("use_double_wide_mlp", false)?,
        embedding: count("hidden_size_per_layer_input")?,
        cap: Some(config.number("final_logit_softcapping", Some(0.0))?).filter(|&cap| cap != 0.0),
        mixture: config
            .flag("enable_moe_block", false)?
            .then(mixture)
            .transpose()?,
    };
    if own.embedding > 0 {
        config.require("vocab_size_per_layer_input", sizes.vocab)?;
    }
    describe(&sizes, own)
}

fn from_gguf(config: GgufConfig) -> Result<Description> {
    let slides = config
        .get(gguf::PATTERN)
        .and_then(Value::as_flags)
        .unwrap_or_default();
    let (first_sliding, last) = (
        slides.iter().position(|&slides| slides).unwrap_or(0),
        slides.len().saturating_sub(1),
    );
    let read = |block, head_size| {
        let plain = [
            ("expert_count", 0),
            ("final_logit_softcapping", 0),
            (
                "feed_forward_length",
                config.size_in("feed_forward_length", 0)?,
            ),
            (
                "attention.head_count_kv",
                config.size_in("attention.head_count_kv", block)?,
            ),
        ];
        let heads = [
            "attention.key_length",
            "attention.value_length",
            "rope.dimension_count",
        ]
        .map(|key| (key, head_size));
        gguf::read(config.as_if(&[&plain[..], &heads].concat()), Some(SLIDING))
    };
    let [head_size, full_size] = [
        config.size("attention.key_length_swa", None)?,
        config.size("attention.key_length", None)?,
    ];
    config.require("rope.dimension_count_swa", head_size)?;
    config.require("rope.dimension_count", full_size)?;
    let sizes = Sizes {
        theta: config.number("rope.freq_base_swa", Some(1e4))?,
        ..read(first_sliding, head_size)?
    };
    if sizes.rope_factor != 1.0 || sizes.yarn.is_some() || sizes.window(sizes.blocks - 1).is_some()
    {
        bail!("rope scaling and a last block that slides are not supported for Gemma 4")
    }
    let first_full = slides.iter().position(|&slides| !slides).unwrap_or(0);
    let own = Own {
        full: gguf::with_llama3_rope(config, read(last, full_size)?)?,
        keys_are_values: !config
            .file
            .tensors
            .contains_key(&format!("blk.{first_full}.attn_v.weight")),
        sharing: config.size("attention.shared_kv_layers", Some(0))?,
        widens: config.size_in("feed_forward_length", last)? != sizes.intermediate,
        embedding: config.size("embedding_length_per_layer_input", Some(0))?,
        cap: Some(config.number("final_logit_softcapping", Some(30.0))?).filter(|&cap| cap != 0.0),
        mixture: config
            .file
            .tensors
            .contains_key("blk.0.ffn_gate_inp.weight")
            .then(|| Mixture::from_gguf(config, WIDTH))
            .transpose()?,
    };
    describe(&sizes, own)
}

/// The layers of a block of these sizes that has keys and values.
fn layers(sizes: &Sizes, own: &Own) -> Vec<Layer> {
    let (mut layers, hidden) = (gemma3::design(sizes).block, sizes.hidden);
    layers.push(Layer::exact(
        Role::OutputScale,
        "layer_scalar",
        "layer_output_scale.weight",
        &[1],
    ));
    if own.embedding > 0 {
        #[rustfmt::skip]
        layers.extend([
            Layer::new(Role::EmbeddingGate, "per_layer_input_gate", "inp_gate", &[own.embedding, hidden]),
            Layer::new(Role::EmbeddingOut, "per_layer_projection", "proj", &[hidden, own.embedding]),
            Layer::new(Role::EmbeddingOutNorm, "post_per_layer_input_norm", "post_norm", &[hidden]),
        ]);
    }
    if let Some(mixture) = own.mixture {
        let (count, [gate, up]) = (mixture.spec.count, mixture.halves());
        let half = |role, holding, apart| {
            let layer = Layer::exact(
                role,
                "experts.gate_up_proj",
                "ffn_gate_up_exps.weight",
                &[mixture.width, hidden],
            );
            layer
                .of_experts(count)
                .held(holding)
                .or_in_gguf(apart, Holding::Whole)
        };
        #[rustfmt::skip]
        layers.extend([
            Layer::new(Role::SharedOutNorm, "post_feedforward_layernorm_1", "post_ffw_norm_1", &[hidden]),
            Layer::new(Role::ExpertsNorm, "pre_feedforward_layernorm_2", "pre_ffw_norm_2", &[hidden]),
            Layer::new(Role::ExpertsOutNorm, "post_feedforward_layernorm_2", "post_ffw_norm_2", &[hidden]),
            Layer::new(Role::Router, "router.proj", "ffn_gate_inp", &[count, hidden]),
            Layer::exact(Role::RouterNorm, "router.scale", "ffn_gate_inp.scale", &[hidden]),
            Layer::exact(Role::ExpertScales, "router.per_expert_scale", "ffn_down_exps.scale", &[count]),
            half(Role::ExpertGate, gate, "ffn_gate_exps.weight"),
            half(Role::ExpertUp, up, "ffn_up_exps.weight"),
            Layer::exact(Role::ExpertDown, "experts.down_proj", "ffn_down_exps.weight", &[hidden, mixture.width]).of_experts(count),
        ]);
    }
    layers
}

fn describe(sizes: &Sizes, own: Own) -> Result<Description> {
    sizes.check()?;
    own.full.check()?;
    check_sizes(&[
        (
            "number of blocks with keys of their own",
            sizes.blocks.saturating_sub(own.sharing),
            sizes.blocks,
        ),
        (
            "size of a block's embedding",
            own.embedding.max(1),
            MAX_HEAD_SIZE,
        ),
    ])?;
    check_positive("logits' cap", own.cap.unwrap_or(1.0))?;
    let (first_sharing, slides) = (sizes.blocks - own.sharing, |block| {
        sizes.window(block).is_some()
    });
    // For full blocks and then for sliding ones: the last with keys of its own, and their place in the states.
    let (mut width, mut sources) = (sizes.hidden + sizes.blocks * own.embedding, [None; 2]);
    for (kind, sizes) in [&own.full, sizes].into_iter().enumerate() {
        let is_of_kind = |block: &usize| usize::from(slides(*block)) == kind;
        if (first_sharing..sizes.blocks).any(|block| is_of_kind(&block)) {
            let Some(source) = (0..first_sharing).rfind(is_of_kind) else {
                bail!(
                    "some of its last {} blocks share keys, but no earlier block of their kind has any",
                    own.sharing
                )
            };
            sources[kind] = Some((source, width));
            width += 2 * sizes.kv_heads * sizes.head_size;
        }
    }
    let mut ignored = Vec::new();
    let mut description =
        gemma3::design(sizes).describe_each("Gemma4", sizes, |place, block, all| {
            let (kind, is_sharing) = (
                if slides(place) { sizes } else { &own.full },
                place >= first_sharing,
            );
            let shared = sources[usize::from(slides(place))]
                .filter(|&(source, _)| place == source || is_sharing);
            block.mixer = MixerSpec::Attention(AttentionSpec {
                query_scalar: 1,
                normalizes_values: true,
                shared: shared.map(|(_, start)| start),
                ..kind.attention(place)
            });
            block.experts = own.mixture.map(|mixture| mixture.spec);
            let start = sizes.hidden + place * own.embedding;
            block.embedding = (own.embedding > 0).then_some(start..start + own.embedding);
            *all = layers(
                &Sizes {
                    intermediate: sizes.intermediate << usize::from(is_sharing && own.widens),
                    ..kind.clone()
                },
                &own,
            );
            all.retain(|layer| layer.role != Role::Value || slides(place) || !own.keys_are_values);
            let unused = Vec::from_iter(all.extract_if(.., |layer| {
                is_sharing && [Role::Key, Role::Value, Role::KeyNorm].contains(&layer.role)
            }));
            ignored.extend(tensors(&unused, Some(("model.layers", place))));
        });
    let a = &mut description.architecture;
    (a.width, a.head) = (width, own.cap.map_or(Head::Linear, Head::Capped));
    if own.embedding > 0 {
        let all = sizes.blocks * own.embedding;
        #[rustfmt::skip]
        a.outer.extend([
            Layer::new(Role::BlockEmbedding, "model.embed_tokens_per_layer", "per_layer_token_embd", &[sizes.vocab, all]),
            Layer::new(Role::BlockProjection, "model.per_layer_model_projection", "per_layer_model_proj", &[all, sizes.hidden]),
            Layer::new(Role::BlockProjectionNorm, "model.per_layer_projection_norm", "per_layer_proj_norm", &[own.embedding]),
        ].map(|layer| layer.weight()));
    }
    description.config.unused = ignored
        .into_iter()
        .flat_map(|spec| [spec.hf.name, spec.gguf.name])
        .collect();
    // llama.cpp takes the last two blocks with keys for a sliding and a full one.
    if sources
        .iter()
        .zip([1, 2])
        .any(|(source, back)| source.is_some_and(|(block, _)| block + back != first_sharing))
        || first_sharing < 2
    {
        description.config.gguf_obstacle = Some("with its `num_kv_shared_layers` and `layer_types`, llama.cpp would share other blocks' keys".into());
    }
    state(&mut description.config, sizes, &own);
    Ok(description)
}

/// Adds what is its own to each format's configuration.
fn state(config: &mut Config, sizes: &Sizes, own: &Own) {
    let (full, size) = (&own.full, |(key, size): (_, usize)| {
        (key, Value::u32(size as u32))
    });
    let slides = Vec::from_iter((0..sizes.blocks).map(|block| sizes.window(block).is_some()));
    let by_block = |size: &dyn Fn(usize) -> usize| {
        Value::integers(&Vec::from_iter(
            (0..sizes.blocks).map(|block| size(block) as i32),
        ))
    };
    config.unset_gguf(&["vocab_size"]);
    config.set_gguf(
        [
            "attention.key_length",
            "attention.value_length",
            "rope.dimension_count",
        ]
        .map(|key| size((key, full.head_size))),
    );
    config.set_gguf(
        [
            "attention.key_length_swa",
            "attention.value_length_swa",
            "rope.dimension_count_swa",
        ]
        .map(|key| size((key, sizes.head_size))),
    );
    config.set_gguf(
        [
            ("attention.shared_kv_layers", own.sharing),
            ("embedding_length_per_layer_input", own.embedding),
            (gguf::WINDOW, hf::sliding_window(sizes)),
        ]
        .map(size),
    );
    // Without the key, llama.cpp caps the logits at 30.
    let reals = [
        ("rope.freq_base", full.theta),
        ("rope.freq_base_swa", sizes.theta),
        ("final_logit_softcapping", own.cap.unwrap_or(0.0)),
    ];
    config.set_gguf(reals.map(|(key, value)| (key, Value::f32(value as f32))));
    config.set_gguf([(gguf::PATTERN, Value::flags(&slides))]);
    config.set_gguf(own.widens.then(|| {
        (
            "feed_forward_length",
            by_block(&|block| {
                sizes.intermediate << usize::from(block + own.sharing >= sizes.blocks)
            }),
        )
    }));
    config.set_gguf((full.kv_heads != sizes.kv_heads).then(|| {
        (
            "attention.head_count_kv",
            by_block(&|block| {
                if slides[block] {
                    sizes.kv_heads
                } else {
                    full.kv_heads
                }
            }),
        )
    }));
    let divisors = full
        .rope_divisors
        .clone()
        .unwrap_or(vec![1.0; full.head_size / 2]);
    let (turning, factor) = (
        divisors
            .iter()
            .take_while(|&&divisor| divisor == divisors[0] && divisor < STILL)
            .count(),
        divisors[0].min(1e6),
    );
    let own_heads = (0..sizes.blocks)
        .filter(|&block| !slides[block])
        .map(|block| {
            (
                block.to_string(),
                json!({"head_dim": full.head_size, "num_key_value_heads": full.kv_heads}),
            )
        });
    let keys = json!({
        "per_layer_config": Json::from_iter(own_heads), "attention_k_eq_v": own.keys_are_values, "num_kv_shared_layers": own.sharing,
        "use_double_wide_mlp": own.widens, "hidden_size_per_layer_input": own.embedding, "vocab_size_per_layer_input": sizes.vocab,
        "final_logit_softcapping": own.cap, "enable_moe_block": own.mixture.is_some(),
        "rope_parameters": {
            "sliding_attention": {"rope_type": "default", "rope_theta": sizes.theta},
            "full_attention": {"rope_type": "proportional", "rope_theta": full.theta, "factor": factor, "partial_rotary_factor": (2 * turning) as f64 / full.head_size as f64},
        },
    });
    config.fingerprint += &format!(", {keys}");
    config.set_hf(keys);
    if divisors[turning..].iter().any(|&divisor| divisor < STILL) {
        config.hf = Err(hf::NO_SUCH_ROPE);
    }
    config.gguf_vectors = vec![(gguf::ROPE_DIVISORS, divisors)];
    if let Some(mixture) = own.mixture {
        mixture.state(config);
        config.set_gguf([size((WIDTH, mixture.width))]);
        config.set_hf(json!({"num_experts": mixture.spec.count, "top_k_experts": mixture.spec.used, "moe_intermediate_size": mixture.width}));
    }
}
