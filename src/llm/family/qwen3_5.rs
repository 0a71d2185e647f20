//! Qwen3.5 and 3.6, dense or with experts. Most blocks have a gated delta net in place of attention. The
//! others gate each head's output, and turn only a part of it. A further block may draft tokens.

use candle_core::{Result, bail};
use serde_json::{Value as Json, json};

use super::description::{Config, Description, Family, Tower};
use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use super::layer::{Layer, draft_tensors};
use super::limits::{MAX_HEAD_SIZE, check_sizes};
use super::llama;
use super::llama_like::hf::Dialect;
use super::llama_like::layers::{Design, head_norms};
use super::llama_like::mixture::{BY_EXPERT, DENSE, Mixture, WIDTH};
use super::llama_like::sizes::{Sizes, sliding_pattern};
use super::llama_like::{gguf, hf};
use crate::export::gguf::value::Value;
use crate::kernel::layer::delta_rule::DeltaRule;
use crate::llm::model::architecture::{DeltaNetSpec, MixerSpec};
use crate::llm::model::storage::{Holding, Transform, Turns};
use crate::llm::model::tensors::Role;

pub(super) const FAMILY: Family = Family {
    model_type: "qwen3_5_text",
    with_tower: Some(Tower {
        model_type: "qwen3_5",
        class: "Qwen3_5ForConditionalGeneration",
        text_types: &["qwen3_5_text"],
        is_tied: false,
    }),
    class: "Qwen3_5ForCausalLM",
    base_class: "Qwen3_5TextModel",
    draft: Some(["mtp_num_hidden_layers", "mtp.layers."]),
    gguf_name: "qwen35",
    from_hf: |config| from_hf(config, None),
    from_gguf: |config| from_gguf(config, None),
    ..llama::FAMILY
};

pub(super) const WITH_EXPERTS: Family = Family {
    model_type: "qwen3_5_moe_text",
    with_tower: Some(Tower {
        model_type: "qwen3_5_moe",
        class: "Qwen3_5MoeForConditionalGeneration",
        text_types: &["qwen3_5_moe_text"],
        is_tied: false,
    }),
    class: "Qwen3_5MoeForCausalLM",
    base_class: "Qwen3_5MoeTextModel",
    gguf_name: "qwen35moe",
    from_hf: |config| {
        from_hf(
            config,
            Some(Mixture::from_hf(
                config,
                [256, 8],
                config.size("moe_intermediate_size", Some(512))?,
            )?),
        )
    },
    from_gguf: |config| from_gguf(config, Some(Mixture::from_gguf(config, WIDTH)?)),
    ..FAMILY
};

const SHARED_WIDTH: &str = "expert_shared_feed_forward_length";
const RECURRENT: &str = "attention.recurrent_layers";
const SECTIONS: &str = "rope.dimension_sections";
/// Every so many blocks one has attention, unless the model says otherwise.
const PERIOD: usize = 4;

/// What it has beside Llama's sizes, whose intermediate one is that of the shared expert if there are experts.
struct Own {
    delta_net: DeltaNetSpec,
    /// Whether each block has a delta net.
    recurrent: Vec<bool>,
    /// How the rope's pairs are shared among the axes of an image. In a text all axes are the position.
    sections: Vec<i32>,
    drafts: usize,
    mixture: Option<Mixture>,
}

fn from_hf(config: HfConfig, mixture: Option<Mixture>) -> Result<Description> {
    let rope = hf::rope_of(config, config.inner("rope_parameters"));
    let mut plain = config
        .or(json!({"head_dim": 256, "num_key_value_heads": if mixture.is_some() { 2 } else { 4 }}));
    plain["layer_types"] = Json::Null;
    if mixture.is_some() {
        plain["intermediate_size"] = config
            .size("shared_expert_intermediate_size", Some(512))?
            .into();
    }
    config.require("attn_output_gate", true)?;
    config.require("mlp_only_layers", json!([]))?;
    config.require("mtp_use_dedicated_embeddings", false)?;
    let sizes = hf::read(
        HfConfig(&plain),
        Dialect {
            turning_share: Some(0.25),
            ..Dialect::usual(config, 32768)?
        },
    )?;
    let is_recurrent = |kind: &Json| match kind.as_str() {
        Some(kind @ ("linear_attention" | "full_attention")) => Ok(kind == "linear_attention"),
        _ => bail!("`layer_types` has {kind}, which is not supported for Qwen3.5"),
    };
    let size = |key, default| config.size(key, Some(default));
    let rule = DeltaRule {
        key_heads: size("linear_num_key_heads", 16)?,
        value_heads: size("linear_num_value_heads", 32)?,
        key_size: size("linear_key_head_dim", 128)?,
        value_size: size("linear_value_head_dim", 128)?,
    };
    let own = Own {
        delta_net: DeltaNetSpec {
            rule,
            taps: size("linear_conv_kernel_dim", 4)?,
            takes_turns: true,
        },
        recurrent: match config.0["layer_types"].as_array() {
            Some(kinds) => kinds.iter().map(is_recurrent).collect::<Result<_>>()?,
            None => sliding_pattern(sizes.blocks, size("full_attention_interval", PERIOD)?),
        },
        sections: serde_json::from_value(rope.0["mrope_section"].clone())
            .unwrap_or(vec![11, 11, 10]),
        drafts: config.number("mtp_num_hidden_layers", Some(0.0))? as usize,
        mixture,
    };
    describe(&sizes, own)
}

fn from_gguf(config: GgufConfig, mixture: Option<Mixture>) -> Result<Description> {
    let (drafts, size) = (config.size("nextn_predict_layers", Some(0))?, |key| {
        config.size(key, None)
    });
    let plain = [
        ("expert_count", 0),
        ("block_count", size("block_count")?.saturating_sub(drafts)),
        (
            "feed_forward_length",
            size(if mixture.is_some() {
                SHARED_WIDTH
            } else {
                "feed_forward_length"
            })?,
        ),
        ("rope.dimension_count", size("attention.key_length")?),
    ];
    let sizes = Sizes {
        turning: size("rope.dimension_count")?,
        ..gguf::read(config.as_if(&plain), None)?
    };
    let (value_heads, listed) = (
        size("ssm.time_step_rank")?,
        config.get(RECURRENT).and_then(Value::as_flags),
    );
    let rule = DeltaRule {
        key_heads: size("ssm.group_count")?,
        value_heads,
        key_size: size("ssm.state_size")?,
        value_size: size("ssm.inner_size")? / value_heads.max(1),
    };
    let own = Own {
        delta_net: DeltaNetSpec {
            rule,
            taps: size("ssm.conv_kernel")?,
            takes_turns: true,
        },
        recurrent: match listed {
            Some(all) => all.into_iter().take(sizes.blocks).collect(),
            None => sliding_pattern(
                sizes.blocks,
                config.size("full_attention_interval", Some(PERIOD))?,
            ),
        },
        sections: config
            .get(SECTIONS)
            .and_then(Value::as_integers)
            .unwrap_or_default()
            .into_iter()
            .take(3)
            .collect(),
        drafts,
        mixture,
    };
    describe(&sizes, own)
}

/// GGUF has the value heads take turns among the key heads, in all tensors that have an entry for each.
fn delta_net_layers(hidden: usize, DeltaNetSpec { rule, taps, .. }: DeltaNetSpec) -> [Layer; 9] {
    let (width, values, heads) = (rule.width(), rule.values(), rule.value_heads);
    let turns = |start, size| Turns {
        start,
        groups: rule.key_heads,
        each: rule.group(),
        size,
    };
    let [inputs, outputs, gates] = [
        turns(width - values, rule.value_size),
        turns(0, rule.value_size),
        turns(0, 1),
    ]
    .map(Transform::Rows);
    // Later converters join these pairs, which llama.cpp's build 9222 does not read.
    let joined = |start| {
        (
            "attn_qkv_gate.weight",
            Holding::Within {
                start,
                of: width + values,
            },
        )
    };
    let both_gates = |start| {
        (
            "ssm_beta_alpha.weight",
            Holding::Within {
                start,
                of: 2 * heads,
            },
        )
    };
    let layer = |role, names: [&'static str; 2], shape: &[usize], order, (other, holding)| {
        Layer::new(role, names[0], names[1], shape)
            .in_gguf(order)
            .or_in_gguf(other, holding)
    };
    [
        layer(
            Role::Qkv,
            ["linear_attn.in_proj_qkv", "attn_qkv"],
            &[width, hidden],
            inputs,
            joined(0),
        ),
        layer(
            Role::DeltaGate,
            ["linear_attn.in_proj_z", "attn_gate"],
            &[values, hidden],
            outputs,
            joined(width),
        ),
        layer(
            Role::DeltaBeta,
            ["linear_attn.in_proj_b", "ssm_beta"],
            &[heads, hidden],
            gates,
            both_gates(0),
        ),
        layer(
            Role::DeltaDecay,
            ["linear_attn.in_proj_a", "ssm_alpha"],
            &[heads, hidden],
            gates,
            both_gates(heads),
        ),
        Layer::exact(
            Role::DeltaBias,
            "linear_attn.dt_bias",
            "ssm_dt.bias",
            &[heads],
        )
        .in_gguf(gates),
        Layer::exact(Role::DeltaRate, "linear_attn.A_log", "ssm_a", &[heads])
            .in_hf(Transform::LogOfSize)
            .in_gguf(gates),
        Layer::new(
            Role::DeltaTaps,
            "linear_attn.conv1d",
            "ssm_conv1d",
            &[width, taps],
        )
        .in_hf(Transform::Depthwise)
        .in_gguf(inputs),
        Layer::new(
            Role::DeltaNorm,
            "linear_attn.norm",
            "ssm_norm",
            &[rule.value_size],
        ),
        Layer::new(
            Role::DeltaOut,
            "linear_attn.out_proj",
            "ssm_out",
            &[hidden, values],
        )
        .in_hf(Transform::Columns(turns(0, rule.value_size).undone())),
    ]
}

/// That of a block with attention.
fn design(sizes: &Sizes, mixture: Option<Mixture>) -> Design {
    let (hidden, wide) = (sizes.hidden, sizes.intermediate);
    let mut design = Design::usual(sizes).without(&[Role::Query, Role::FeedForwardNorm]);
    design.block.extend(head_norms(sizes));
    #[rustfmt::skip]
    design.block.extend([
        Layer::new(Role::FeedForwardNorm, "post_attention_layernorm", "post_attention_norm", &[hidden]),
        Layer::new(Role::Query, "self_attn.q_proj", "attn_q", &[2 * sizes.heads * sizes.head_size, hidden]),
    ]);
    if let Some(mixture) = mixture {
        design = design.without(&DENSE);
        design
            .block
            .extend(mixture.layers(hidden, "mlp.gate", BY_EXPERT));
        #[rustfmt::skip]
        design.block.extend([
            Layer::new(Role::SharedGate, "mlp.shared_expert_gate", "ffn_gate_inp_shexp", &[1, hidden]),
            Layer::new(Role::Gate, "mlp.shared_expert.gate_proj", "ffn_gate_shexp", &[wide, hidden]),
            Layer::new(Role::Up, "mlp.shared_expert.up_proj", "ffn_up_shexp", &[wide, hidden]),
            Layer::new(Role::Down, "mlp.shared_expert.down_proj", "ffn_down_shexp", &[hidden, wide]),
        ]);
    }
    design.final_norm = design.final_norm.in_hf(Transform::LessOne);
    design.change(
        &[
            Role::AttentionNorm,
            Role::FeedForwardNorm,
            Role::QueryNorm,
            Role::KeyNorm,
        ],
        |layer| layer.in_hf(Transform::LessOne),
    )
}

fn describe(sizes: &Sizes, own: Own) -> Result<Description> {
    let DeltaNetSpec { rule, taps, .. } = own.delta_net;
    sizes.check()?;
    check_sizes(&[
        (
            "number of a delta net's value heads",
            rule.value_heads,
            MAX_HEAD_SIZE,
        ),
        (
            "number of a delta net's key heads",
            rule.key_heads,
            rule.value_heads,
        ),
        ("size of a delta net's keys", rule.key_size, MAX_HEAD_SIZE),
        (
            "size of a delta net's values",
            rule.value_size,
            MAX_HEAD_SIZE,
        ),
        ("length of a delta net's convolution", taps, 64),
        ("number of draft blocks", own.drafts.max(1), 1),
    ])?;
    if !rule.value_heads.is_multiple_of(rule.key_heads) || own.recurrent.len() != sizes.blocks {
        bail!(
            "{} key heads must divide {} value heads, and the {} kinds of layer must be as many as the {} blocks",
            rule.key_heads,
            rule.value_heads,
            own.recurrent.len(),
            sizes.blocks
        )
    }
    let (design, hidden) = (design(sizes, own.mixture), sizes.hidden);
    let norm =
        |hf, gguf| Layer::new(Role::DraftNorm, hf, gguf, &[hidden]).in_hf(Transform::LessOne);
    let around_draft = [
        Layer::new(
            Role::DraftProjection,
            "fc",
            "nextn.eh_proj",
            &[hidden, 2 * hidden],
        ),
        norm("pre_fc_norm_embedding", "nextn.enorm"),
        norm("pre_fc_norm_hidden", "nextn.hnorm"),
        norm("norm", "nextn.shared_head_norm"),
    ];
    let draft = [
        ("mtp.layers.0.", &design.block[..]),
        ("mtp.", &around_draft),
    ]
    .map(|(prefix, layers)| draft_tensors(layers, prefix, sizes.blocks));
    let mut description = design.describe_each("Qwen35", sizes, |place, block, layers| {
        block.experts = own.mixture.map(|mixture| mixture.spec);
        if let MixerSpec::Attention(attention) = &mut block.mixer {
            attention.gates_output = true;
        }
        if own.recurrent[place] {
            block.mixer = MixerSpec::DeltaNet(own.delta_net);
            layers.retain(|layer| {
                ![
                    Role::Query,
                    Role::Key,
                    Role::Value,
                    Role::QueryNorm,
                    Role::KeyNorm,
                    Role::AttentionOut,
                ]
                .contains(&layer.role)
            });
            layers.extend(delta_net_layers(hidden, own.delta_net));
        }
    });
    description
        .architecture
        .draft
        .extend(draft.concat().into_iter().filter(|_| own.drafts > 0));
    state(&mut description.config, sizes, &own);
    Ok(description)
}

/// Adds what is its own to each format's configuration.
fn state(config: &mut Config, sizes: &Sizes, own: &Own) {
    let (DeltaNetSpec { rule, taps, .. }, size) = (own.delta_net, |(key, size): (_, usize)| {
        (key, Value::u32(size as u32))
    });
    let period = own
        .recurrent
        .iter()
        .position(|&is_recurrent| !is_recurrent)
        .map_or(sizes.blocks + 1, |first| first + 1);
    // Build 9222 knows only the period.
    let period = Some(period)
        .filter(|&period| sliding_pattern(sizes.blocks, period) == own.recurrent)
        .unwrap_or(PERIOD);
    config.unset_gguf(&["vocab_size"]);
    config.set_gguf(
        [
            ("block_count", sizes.blocks + own.drafts),
            ("ssm.conv_kernel", taps),
            ("ssm.state_size", rule.key_size),
            ("ssm.group_count", rule.key_heads),
            ("ssm.time_step_rank", rule.value_heads),
            ("ssm.inner_size", rule.values()),
            ("full_attention_interval", period),
        ]
        .map(size),
    );
    config.set_gguf((own.drafts > 0).then(|| size(("nextn_predict_layers", own.drafts))));
    config.set_gguf([
        (
            RECURRENT,
            Value::flags(&[own.recurrent.clone(), vec![false; own.drafts]].concat()),
        ),
        (
            SECTIONS,
            Value::integers(&[&own.sections[..], &[0; 4]].concat()[..4]),
        ),
    ]);
    if rule.key_size != rule.value_size {
        config.gguf_obstacle = Some("`linear_key_head_dim` and `linear_value_head_dim` differ, and llama.cpp takes them to be equal".into());
    }
    config.fingerprint += &format!(
        ", {rule:?}, taps: {taps}, recurrent: {:?}, drafts: {}",
        own.recurrent, own.drafts
    );
    let kinds = Vec::from_iter(own.recurrent.iter().map(|&is_recurrent| {
        if is_recurrent {
            "linear_attention"
        } else {
            "full_attention"
        }
    }));
    config.set_hf(json!({
        "layer_types": kinds, "mtp_num_hidden_layers": own.drafts, "linear_conv_kernel_dim": taps,
        "linear_num_key_heads": rule.key_heads, "linear_num_value_heads": rule.value_heads,
        "linear_key_head_dim": rule.key_size, "linear_value_head_dim": rule.value_size,
    }));
    config.set_rope(json!({"mrope_section": own.sections, "mrope_interleaved": true, "partial_rotary_factor": sizes.turning as f64 / sizes.head_size as f64}));
    if let Some(mixture) = own.mixture {
        mixture.state(config);
        config.unset_gguf(&["feed_forward_length"]);
        config.set_gguf([(WIDTH, mixture.width), (SHARED_WIDTH, sizes.intermediate)].map(size));
        config.set_hf(json!({
            "num_experts": mixture.spec.count, "num_experts_per_tok": mixture.spec.used,
            "moe_intermediate_size": mixture.width, "shared_expert_intermediate_size": sizes.intermediate,
        }));
    }
}
