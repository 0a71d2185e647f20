//! The architectures, each built from the stock crate and from the copy by the same words.

use candle_core::{DType, Device, Module, Result, Tensor};
use candle_nn::{Init, VarBuilder};
use serde_json::json;

/// A model with its input.
pub type Model = Box<dyn FnMut() -> Result<Tensor>>;
type Build = fn(VarBuilder<'static>) -> Result<Model>;

pub struct Architecture {
    pub name: &'static str,
    pub stock: Build,
    pub ours: Build,
    /// What the model's own code gives no gradient.
    pub frozen: &'static [&'static str],
}

const CPU: &Device = &Device::Cpu;

fn tokens(count: u32) -> Result<Tensor> {
    Tensor::from_iter((0..2 * count).map(|i| 2 + i * 7 % 90), CPU)?.reshape((2, ()))
}

pub fn signal(shape: &[usize]) -> Result<Tensor> {
    candle_qat::seeded_var_builder(1, CPU).get_with_hints(
        shape,
        "x",
        Init::Randn {
            mean: 0.0,
            stdev: 1.0,
        },
    )
}

/// Small sizes, under every name that a configuration has for them.
macro_rules! sizes {
    ($($more:tt)*) => {{
        let mut all = common_sizes();
        all.extend(json!({$($more)*}).as_object().cloned().unwrap_or_default());
        serde_json::from_value(all.into()).map_err(candle_core::Error::msg)?
    }};
}

fn common_sizes() -> serde_json::Map<String, serde_json::Value> {
    let groups = [
        ("hidden_size dim d_model", json!(128)),
        ("intermediate_size hidden_dim", json!(256)),
        ("vocab_size", json!(96)),
        (
            "num_hidden_layers n_layers n_layer encoder_layers decoder_layers max_window_layers",
            json!(2),
        ),
        (
            "num_attention_heads n_heads encoder_attention_heads decoder_attention_heads",
            json!(4),
        ),
        ("num_key_value_heads type_vocab_size", json!(2)),
        ("head_dim sliding_window max_position_embeddings", json!(32)),
        ("layer_norm_eps rms_norm_eps norm_epsilon", json!(1e-5)),
        (
            "rope_theta rope_local_base_freq global_rope_theta local_rope_theta",
            json!(1e4),
        ),
        (
            "hidden_dropout_prob attention_probs_dropout_prob initializer_range",
            json!(0.0),
        ),
        ("hidden_act hidden_activation activation", json!("gelu")),
        (
            "attention_bias use_sliding_window use_flash_attn",
            json!(false),
        ),
        ("tie_word_embeddings qkv_bias use_bias", json!(true)),
        ("pad_token_id", json!(1)),
    ];
    let entries = groups
        .iter()
        .flat_map(|(keys, value)| keys.split(' ').map(|key| (key.to_owned(), value.clone())));
    entries.collect()
}

fn on(model: impl Module + 'static, shape: &[usize]) -> Result<Model> {
    let x = signal(shape)?;
    Ok(Box::new(move || model.forward(&x)))
}

/// A prompt, and then one more token through the cache.
fn decoder<M: Clone + 'static>(
    model: M,
    forward: fn(&mut M, &Tensor, usize) -> Result<Tensor>,
) -> Result<Model> {
    Ok(Box::new(move || {
        let mut model = model.clone();
        Tensor::cat(
            &[
                forward(&mut model, &tokens(8)?, 0)?,
                forward(&mut model, &tokens(1)?, 8)?,
            ],
            0,
        )
    }))
}

macro_rules! architectures {
    ($m:ident, $vb:ident; $($name:ident $([$($frozen:literal),*])? => $build:expr,)*) => {
        pub const ALL: &[Architecture] = &[$(Architecture {
            name: stringify!($name),
            stock: |$vb| { use stock::models::$name as $m; $build },
            ours: |$vb| { use candle_transformers::models::$name as $m; $build },
            frozen: &[$($($frozen),*)?],
        }),*];
    };
}

architectures! { m, vb;
    bert => {
        let model = m::BertModel::load(vb, &sizes!())?;
        Ok(Box::new(move || model.forward(&tokens(8)?, &tokens(8)?.zeros_like()?, None)))
    },
    distilbert => {
        let model = m::DistilBertModel::load(vb, &sizes!())?;
        Ok(Box::new(move || model.forward(&tokens(8)?, &Tensor::zeros((8, 8), DType::U8, CPU)?)))
    },
    modernbert => {
        let sizes = sizes!("global_attn_every_n_layers": 2, "local_attention": 4);
        let model = m::ModernBert::load(vb, &sizes)?;
        Ok(Box::new(move || model.forward(&tokens(8)?, &tokens(8)?.ones_like()?)))
    },
    xlm_roberta => {
        let model = m::XLMRobertaModel::new(&sizes!("position_embedding_type": "absolute"), vb)?;
        let (x, ones) = (tokens(8)?, tokens(8)?.ones_like()?);
        Ok(Box::new(move || model.forward(&x, &ones, &ones, None, None, None)))
    },
    llama => {
        let sizes = m::LlamaConfig::into_config(sizes!(), false);
        let model = (m::Llama::load(vb, &sizes)?, m::Cache::new(true, DType::F32, &sizes, CPU)?);
        decoder(model, |(model, cache), x, at| model.forward(x, at, cache))
    },
    mistral => decoder(m::Model::new(&sizes!(), vb)?, m::Model::forward),
    mixtral ["*block_sparse_moe.gate"] => {
        let sizes = sizes!("num_experts_per_tok": 2, "num_local_experts": 3);
        decoder(m::Model::new(&sizes, vb)?, m::Model::forward)
    },
    qwen2 => decoder(m::ModelForCausalLM::new(&sizes!(), vb)?, m::ModelForCausalLM::forward),
    qwen3 => decoder(m::ModelForCausalLM::new(&sizes!(), vb)?, m::ModelForCausalLM::forward),
    gemma3 => {
        let sizes = sizes!(
            "query_pre_attn_scalar": 32, "sliding_window_pattern": 2, "num_key_value_heads": 1
        );
        decoder(m::Model::new(false, &sizes, vb)?, m::Model::forward)
    },
    phi3 => decoder(m::Model::new(&sizes!(), vb)?, m::Model::forward),
    starcoder2 => decoder(m::Model::new(&sizes!(), vb)?, m::Model::forward),
    mamba => {
        let sizes = sizes!("pad_vocab_size_multiple": 8, "d_model": 256);
        let model = m::Model::new(&sizes, vb)?;
        Ok(Box::new(move || {
            let mut state = m::State::new(1, &sizes, DType::F32, CPU)?;
            model.forward(&Tensor::new(&[3u32], CPU)?, &mut state)?;
            model.forward(&Tensor::new(&[5u32], CPU)?, &mut state)
        }))
    },
    t5 => {
        let sizes = sizes!(
            "d_kv": 32, "d_ff": 256, "num_layers": 2, "num_heads": 4, "eos_token_id": 1,
            "relative_attention_num_buckets": 32, "dropout_rate": 0.0, "layer_norm_epsilon": 1e-6,
            "initializer_factor": 1.0, "feed_forward_proj": "gated-gelu", "is_encoder_decoder": true,
            "vocab_size": 8192
        );
        decoder(m::T5ForConditionalGeneration::load(vb, &sizes)?, |model, x, _| {
            model.forward(&tokens(6)?, x)
        })
    },
    vit => {
        let sizes = sizes!("image_size": 16, "patch_size": 4, "num_channels": 3);
        let model = m::Model::new(&sizes, 10, vb)?;
        on(move |x: &Tensor| model.forward(x), &[2, 3, 16, 16])
    },
    siglip => on(m::VisionModel::new(&sizes!("image_size": 16, "patch_size": 4), true, vb)?, &[2, 3, 16, 16]),
    dinov2 ["pos_embed"] => on(m::DinoVisionTransformer::new(vb, 4, 256, 4)?, &[1, 3, 28, 28]),
    segformer => {
        let sizes = sizes!(
            "num_channels": 3, "num_encoder_blocks": 2, "depths": [1, 1], "sr_ratios": [2, 1],
            "hidden_sizes": [64, 128], "patch_sizes": [7, 3], "strides": [4, 2],
            "num_attention_heads": [1, 2], "mlp_ratios": [2, 2], "decoder_hidden_size": 64
        );
        // candle's own linear layer goes wrong on a batch of its transposed inputs.
        on(m::SemanticSegmentationModel::new(&sizes, 4, vb)?, &[1, 3, 32, 32])
    },
    resnet => on(m::resnet18(10, vb)?, &[2, 3, 32, 32]),
    convnext => on(m::convnext(&m::Config::atto(), 10, vb)?, &[2, 3, 32, 32]),
    repvgg => on(m::repvgg(&m::Config::a0(), 10, vb)?, &[2, 3, 32, 32]),
    whisper => {
        let sizes = sizes!(
            "num_mel_bins": 16, "max_source_positions": 16, "max_target_positions": 16,
            "vocab_size": 10_000
        );
        let mut model = m::model::Whisper::load(&vb, sizes)?;
        Ok(Box::new(move || {
            let audio = model.encoder.forward(&signal(&[2, 16, 20])?, true)?;
            let states = model.decoder.forward(&tokens(4)?, &audio, true)?;
            model.decoder.final_linear(&states)
        }))
    },
    dac => on(m::Decoder::new(32, 128, &[2, 2], 1, vb)?, &[2, 32, 8]),
}
