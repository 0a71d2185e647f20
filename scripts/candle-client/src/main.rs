//! The Rust side of check_clients.py.
//!
//! `candle-client READER MODEL TEXT CONTEXT WINDOWS OUT BOS` saves `tokens`, in windows that start
//! with BOS if that is a number, and the `logits` that READER gives for them:
//! `candle-qat` for the first window, or `quantized_llama` for all.

use anyhow::{Result, bail};
use candle_core::quantized::gguf_file::Content;
use candle_core::{DType, Device, Tensor};
use candle_qat::llm::{Model, Text};
use candle_transformers::models::quantized_llama::ModelWeights;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [reader, path, text, context, windows, out, bos] = &arguments[..] else {
        bail!("usage: candle-client READER MODEL TEXT CONTEXT WINDOWS OUT BOS");
    };
    let (context, windows, device): (usize, usize, _) =
        (context.parse()?, windows.parse()?, Device::Cpu);
    let model = Model::open(path, &device)?;
    let mut tokens = model.tokenize(&Text::open(text)?, context * windows)?;
    if let Ok(bos) = bos.parse::<u32>() {
        tokens.rotate_right(1);
        tokens.iter_mut().step_by(context).for_each(|id| *id = bos);
    }
    let logits = if reader == "candle-qat" {
        model.logits(&tokens[..context])?
    } else {
        let mut file = std::fs::File::open(path)?;
        let mut client = ModelWeights::from_gguf(Content::read(&mut file)?, &mut file, &device)?;
        // It returns only the last position's logits, and empties its cache at position 0.
        let step = |(index, &token): (usize, &u32)| {
            client.forward(&Tensor::new(&[[token]], &device)?, index % context)
        };
        Tensor::cat(
            &tokens
                .iter()
                .enumerate()
                .map(step)
                .collect::<Result<Vec<_>, _>>()?,
            0,
        )?
    };
    let tokens = Tensor::new(tokens, &device)?.to_dtype(DType::I64)?;
    Ok(candle_core::safetensors::save(
        &[("tokens", tokens), ("logits", logits)].into(),
        out,
    )?)
}
