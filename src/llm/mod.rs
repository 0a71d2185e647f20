//! Post-training quantization of Llama, Mistral, Mixtral, Qwen2 to Qwen3.5, Gemma 3 and 4, and GPT-2
//! models, block by block, and their scores.
//!
//! ```no_run
//! use candle_core::Device;
//! use candle_qat::llm::{Format, Model, Quantize, Text};
//!
//! let model = Model::open("SmolLM2-135M", &Device::Cpu)?;
//! Quantize::new(Format::Size(91_700_000)).run(&model, &Text::generated(), "smol.gguf", |_| {})?;
//!
//! let quantized = Model::open("smol.gguf", &Device::Cpu)?;
//! let score = quantized.score(&Text::open("test.txt")?, 512, 16, Some(&model))?;
//! println!("perplexity {:.2}, KL {:?}", score.perplexity, score.kl_divergence);
//! # Ok::<(), candle_core::Error>(())
//! ```

mod estimate;
mod family;
mod meter;
mod model;
mod preparation;
mod progress;
mod quantize;
mod read;
mod report;
mod run;
mod score;
mod tune;
mod write;

pub use crate::ggml::types::TensorType;
pub use estimate::Estimate;
pub use progress::{Progress, Stage};
pub use read::predictor::Score;
pub use read::stored_model::Model;
pub use read::text::Text;
pub use report::Report;
pub use tune::settings::Quantize;
pub use tune::types::format::Format;
