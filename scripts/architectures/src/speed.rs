//! Times whole models under `load_integer` against the stock crate in f32, at their published sizes.
//! The weights are random, which changes no time.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use candle_core::{Device, Module, Tensor};
use candle_nn::VarBuilder;
use candle_qat::{Config, Granularity, Precision, Qat, Scheme};
use serde_json::{from_value, json};

use crate::models::{Architecture, signal};
use crate::{memory, plausible};

const CPU: &Device = &Device::Cpu;
const ROUNDS: usize = 7;
/// The tokens of an answer. A decoder's time is for all of them.
const ANSWER: usize = 24;

fn tokens(count: usize) -> candle_core::Result<Tensor> {
    Tensor::arange(100, 100 + count as u32, CPU)?.unsqueeze(0)
}

macro_rules! sizes {
    ($($json:tt)*) => {
        from_value(json!({$($json)*})).map_err(candle_core::Error::msg)?
    };
}

macro_rules! whisper_tiny {
    ($m:ident, $vb:ident) => {
        $m::whisper::model::Whisper::load(&$vb, sizes!(
            "num_mel_bins": 80, "max_source_positions": 1500, "max_target_positions": 448,
            "d_model": 384, "encoder_attention_heads": 6, "encoder_layers": 4,
            "decoder_attention_heads": 6, "decoder_layers": 4, "vocab_size": 51865
        ))?
    };
}

macro_rules! models {
    ($m:ident, $vb:ident; $($name:literal => $build:expr,)*) => {
        const ALL: &[Architecture] = &[$(Architecture {
            name: $name,
            stock: |$vb| { use stock::models as $m; $build },
            ours: |$vb| { use candle_transformers::models as $m; $build },
            frozen: &[],
        }),*];
    };
}

models! { m, vb;
    "minilm" => {
        let model = m::bert::BertModel::load(vb, &sizes!(
            "vocab_size": 30522, "hidden_size": 384, "num_hidden_layers": 6, "num_attention_heads": 12,
            "intermediate_size": 1536, "hidden_act": "gelu", "hidden_dropout_prob": 0.0,
            "max_position_embeddings": 512, "type_vocab_size": 2, "initializer_range": 0.02,
            "layer_norm_eps": 1e-12, "pad_token_id": 0
        ))?;
        let text = tokens(128)?;
        Ok(Box::new(move || model.forward(&text, &text.zeros_like()?, None)))
    },
    "resnet" => {
        let (model, photo) = (m::resnet::resnet18(1000, vb)?, signal(&[1, 3, 224, 224])?);
        Ok(Box::new(move || model.forward(&photo)))
    },
    "whisper-encoder" => {
        let (mut model, clip) = (whisper_tiny!(m, vb), signal(&[1, 80, 3000])?);
        Ok(Box::new(move || {
            // This holds the whole model, so that all its memory counts.
            model.reset_kv_cache();
            model.encoder.forward(&clip, true)
        }))
    },
    // As in candle's example, each step reads all tokens so far, and the head takes the last.
    "whisper-decoder" => {
        let (mut model, audio) = (whisper_tiny!(m, vb), signal(&[1, 1500, 384])?);
        Ok(Box::new(move || {
            let mut logits = audio.clone();
            for step in 0..ANSWER {
                let states = model.decoder.forward(&tokens(step + 1)?, &audio, step == 0)?;
                logits = model.decoder.final_linear(&states.narrow(1, step, 1)?)?;
            }

            model.reset_kv_cache();
            Ok(logits)
        }))
    },
    "t5-decoder" => {
        let mut model = m::t5::T5ForConditionalGeneration::load(vb, &sizes!(
            "vocab_size": 32128, "d_model": 512, "d_kv": 64, "d_ff": 1024, "num_layers": 8, "num_heads": 6,
            "relative_attention_num_buckets": 32, "dropout_rate": 0.0, "layer_norm_epsilon": 1e-6,
            "initializer_factor": 1.0, "feed_forward_proj": "gated-gelu", "tie_word_embeddings": false,
            "is_encoder_decoder": true, "pad_token_id": 0, "eos_token_id": 1
        ))?;
        let prompt = signal(&[1, 32, 512])?;
        Ok(Box::new(move || {
            let mut logits = prompt.clone();
            for _ in 0..ANSWER {
                logits = model.decode(&tokens(1)?, &prompt)?;
            }
            model.clear_kv_cache();
            Ok(logits)
        }))
    },
}

/// 4 bits in groups of 32. A first convolution, which that does not divide, has 8 bits.
fn config(name: &str) -> Config {
    let grid = Scheme::int(4)
        .granularity(Granularity::Group(32))
        .precision(Precision::F16);
    match name {
        "resnet" => Config::new(grid).weights_for("conv1", Scheme::int(8)),
        "whisper-encoder" | "whisper-decoder" => {
            Config::new(grid).weights_for("*.conv1", Scheme::int(8))
        }
        "t5-decoder" => Config::new(grid).exclude("*.relative_attention_bias"),
        _ => Config::new(grid),
    }
}

/// Prints the median milliseconds of the stock model, of the copy in f32 and of the packed copy, which
/// take turns. Then the bytes that the last holds, as a share of the first's.
fn time(architecture: &Architecture) -> Result<()> {
    let build = |_: &Qat, vb: VarBuilder<'static>| (architecture.ours)(vb);
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("model.safetensors");
    Qat::prepare(config(architecture.name), plausible::weights(), build)?
        .1
        .export(&file)?;
    let (packed, qat) = Qat::load_integer(&file, CPU, build)?;
    let floats = [architecture.stock, architecture.ours].map(|build| build(plausible::weights()));
    let [stock, copy] = floats;
    let (mut models, mut times) = ([stock?, copy?, packed], [const { Vec::new() }; 3]);
    for _ in 0..ROUNDS {
        for (model, times) in models.iter_mut().zip(&mut times) {
            let (start, mut best) = (Instant::now(), Duration::MAX);
            while best == Duration::MAX || start.elapsed() < Duration::from_millis(150) {
                let began = Instant::now();
                model()?;
                best = best.min(began.elapsed());
            }
            times.push(best);
        }
    }
    print!("{:16}", architecture.name);
    for mut times in times {
        times.sort();
        print!("{:14.2}", 1e3 * times[ROUNDS / 2].as_secs_f64());
    }
    let [stock, _, packed] = models;
    println!(
        "{:14.3}",
        memory::held_by((packed, qat)) as f64 / memory::held_by(stock) as f64
    );
    Ok(())
}

pub fn run(wanted: &[String]) -> Result<()> {
    let names = Vec::from_iter(ALL.iter().map(|one| one.name));
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        bail!("`{unknown}` is none of {}", names.join(", "))
    }
    println!(
        "{:16}{:>14}{:>14}{:>14}{:>14}",
        "ms", "candle", "drop-in", "load_integer", "memory"
    );
    let is_wanted =
        |one: &&Architecture| wanted.is_empty() || wanted.iter().any(|name| name == one.name);
    ALL.iter().filter(is_wanted).try_for_each(time)
}
