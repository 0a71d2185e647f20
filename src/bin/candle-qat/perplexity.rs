//! `candle-qat perplexity`.

use std::path::PathBuf;

use anyhow::Result;
use candle_core::Device;
use candle_qat::llm::{Model, Text};
use clap::Args;

use crate::hub;
use crate::log::print;

#[derive(Args)]
pub struct PerplexityArgs {
    /// A Hugging Face folder, a GGUF file, or a Hub id: `OWNER/NAME[@REVISION][/FILE.gguf]`.
    model: PathBuf,
    /// Plain text, records or conversations, as for `quantize`.
    #[arg(long, value_name = "FILE")]
    text: PathBuf,
    /// Tokens in a window.
    #[arg(long, value_name = "N", default_value_t = 512)]
    context: usize,
    /// Windows to score, from the start of the text.
    #[arg(long, value_name = "N", default_value_t = 16)]
    windows: usize,
    /// Also give the KL divergence from this model.
    #[arg(long, value_name = "FLOAT_MODEL")]
    reference: Option<PathBuf>,
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
}

impl PerplexityArgs {
    pub fn run(&self, device: &Device) -> Result<()> {
        let model = Model::open(hub::locate(&self.model)?, device)?;
        let reference = self
            .reference
            .as_ref()
            .map(|path| anyhow::Ok(Model::open(hub::locate(path)?, device)?))
            .transpose()?;
        let score = model.score(
            &Text::open(&self.text)?,
            self.context,
            self.windows,
            reference.as_ref(),
        )?;

        if self.json {
            let json = serde_json::json!({"perplexity": score.perplexity, "kl_divergence": score.kl_divergence, "tokens": score.tokens});
            return Ok(print(&format!("{json}\n"))?);
        }
        print(&format!(
            "perplexity {:.3} over {} tokens\n",
            score.perplexity, score.tokens
        ))?;
        if let Some(kl) = score.kl_divergence {
            print(&format!("KL divergence from the reference {kl:.5}\n"))?;
        }
        Ok(())
    }
}
