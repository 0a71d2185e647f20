//! Language models, on tiny ones.

mod as_published;
mod chats;
#[cfg(feature = "cli")]
mod command;
mod editing;
mod families;
mod folders;
mod gpt2;
#[cfg(feature = "cli")]
mod hub;
mod inputs;
mod long_runs;
mod metadata;
#[cfg(all(feature = "cli", feature = "mpi"))]
mod mpi;
mod outputs;
mod own_text;
mod planning;
mod recorded;
mod report;
mod resume;
mod sliding;
mod splitting;
mod types;
mod wrong_files;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use candle_core::{Result, Tensor};
use candle_qat::llm::{Format, Model, Quantize, Text};
use rand::SeedableRng;
use rand::seq::IndexedRandom;
use serde_json::{Value, json};

use crate::support::*;

const FAMILIES: [&str; 5] = ["llama", "mistral", "qwen2", "qwen3", "gemma3_text"];
const INT4: Format = Format::Int {
    bits: 4,
    group_size: 32,
};

/// A random model of two blocks in a folder of its own, with a tokenizer of a few letters.
struct Tiny {
    root: tempfile::TempDir,
    path: PathBuf,
}

impl Tiny {
    fn new(family: &str) -> Self {
        Self::sized(family, 64)
    }

    fn sized(family: &str, hidden: usize) -> Self {
        let (root, path) = scratch("model");
        std::fs::create_dir(&path).unwrap();
        let mut shapes = vec![
            ("model.embed_tokens.weight".to_owned(), vec![40, hidden]),
            ("model.norm.weight".to_owned(), vec![hidden]),
        ];
        let mut block = vec![
            ("input_layernorm.weight", vec![hidden]),
            ("post_attention_layernorm.weight", vec![hidden]),
            ("mlp.down_proj.weight", vec![hidden, 96]),
        ];
        block.extend(
            ["mlp.gate_proj.weight", "mlp.up_proj.weight"].map(|name| (name, vec![96, hidden])),
        );
        block.extend([
            ("self_attn.q_proj.weight", vec![64, hidden]),
            ("self_attn.o_proj.weight", vec![hidden, 64]),
        ]);
        block.extend(
            ["self_attn.k_proj.weight", "self_attn.v_proj.weight"]
                .map(|name| (name, vec![32, hidden])),
        );
        match family {
            "qwen2" => block.extend([
                ("self_attn.q_proj.bias", vec![64]),
                ("self_attn.k_proj.bias", vec![32]),
                ("self_attn.v_proj.bias", vec![32]),
            ]),
            "gemma3_text" => block.extend([
                ("self_attn.q_norm.weight", vec![16]),
                ("self_attn.k_norm.weight", vec![16]),
                ("pre_feedforward_layernorm.weight", vec![hidden]),
                ("post_feedforward_layernorm.weight", vec![hidden]),
            ]),
            "qwen3" => block.extend([
                ("self_attn.q_norm.weight", vec![16]),
                ("self_attn.k_norm.weight", vec![16]),
            ]),
            _ => {}
        }
        shapes.extend((0..2).flat_map(|i| {
            block
                .iter()
                .map(move |(name, shape)| (format!("model.layers.{i}.{name}"), shape.clone()))
        }));
        shapes.extend((family != "llama").then(|| ("lm_head.weight".to_owned(), vec![40, hidden])));
        let draw = |(seed, (name, shape)): (u64, (String, Vec<usize>))| {
            let centre = if name.contains("norm") && family != "gemma3_text" {
                1.0
            } else {
                0.0
            };
            (
                name,
                random(&shape, seed)
                    .affine(0.96 / (hidden as f64).sqrt(), centre)
                    .unwrap(),
            )
        };
        candle_core::safetensors::save(
            &(0..)
                .zip(shapes)
                .map(draw)
                .collect::<HashMap<String, Tensor>>(),
            path.join("model.safetensors"),
        )
        .unwrap();

        let scaling = json!({"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0, "original_max_position_embeddings": 32});
        let mut config = json!({
            "model_type": family, "vocab_size": 40, "hidden_size": hidden, "intermediate_size": 96, "num_hidden_layers": 2,
            "num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 16, "max_position_embeddings": 128, "eos_token_id": 33,
            "tie_word_embeddings": family == "llama", "rope_scaling": (family == "llama").then_some(scaling),
        });
        if ["mistral", "gemma3_text"].contains(&family) {
            config["sliding_window"] = 12.into();
        }
        if family == "gemma3_text" {
            config["sliding_window_pattern"] = 2.into();
            config["query_pre_attn_scalar"] = 24.into();
        }
        let tokens = ('a'..='z')
            .map(String::from)
            .chain(["Ġ", "Ċ", ".", "Ã", "©", "th", "Ġth"].map(String::from));
        let tokenizer = json!({
            "version": "1.0",
            "added_tokens": [{"id": 33, "content": "<end>", "single_word": false, "lstrip": false, "rstrip": false, "normalized": false, "special": true}],
            "pre_tokenizer": {"type": "ByteLevel", "add_prefix_space": false, "trim_offsets": true, "use_regex": true},
            "model": {"type": "BPE", "vocab": tokens.zip(0..).collect::<HashMap<_, u32>>(), "merges": [["t", "h"], ["Ġ", "th"]]},
        });
        std::fs::write(path.join("config.json"), format!("{config:#}")).unwrap();
        std::fs::write(path.join("tokenizer.json"), tokenizer.to_string()).unwrap();
        Self { root, path }
    }

    fn beside(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    fn edit(&self, file: &str, change: impl FnOnce(&mut Value)) {
        let mut value =
            serde_json::from_slice(&std::fs::read(self.path.join(file)).unwrap()).unwrap();
        change(&mut value);
        std::fs::write(self.path.join(file), value.to_string()).unwrap();
    }

    /// Quantizes to `name` beside the model.
    fn quantize(&self, settings: &Quantize, name: &str) -> Result<PathBuf> {
        settings.run(
            &open(&self.path),
            &Text::new(prose(1, 1500)),
            self.beside(name),
            |_| {},
        )?;
        Ok(self.beside(name))
    }
}

fn open(path: &Path) -> Model {
    Model::open(path, CPU).unwrap()
}

fn prose(seed: u64, words: usize) -> String {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let stock = [
        "the ", "quick ", "brown ", "fox ", "jumps ", "over ", "that ", "lazy ", "dog.\n", "café ",
    ];
    (0..words)
        .map(|_| *stock.choose(&mut rng).unwrap())
        .chain(["end.\n"])
        .collect()
}

fn small(format: Format) -> Quantize {
    Quantize::new(format)
        .windows(64)
        .context(32)
        .batch(8)
        .steps(60)
}

fn nearest(format: Format) -> Quantize {
    Quantize::new(format).method(None)
}

fn logits(path: &Path) -> Tensor {
    open(path)
        .logits(&(0..70).map(|i| i * 7 % 34).collect::<Vec<_>>())
        .unwrap()
}

fn divergence(path: &Path, reference: &Path) -> f64 {
    open(path)
        .score(&Text::new(prose(2, 400)), 32, 16, Some(&open(reference)))
        .unwrap()
        .kl_divergence
        .unwrap()
}
