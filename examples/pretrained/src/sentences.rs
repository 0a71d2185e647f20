//! A text as batches of sentences, and what a BERT makes of them.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use candle_core::{DType, Device, Tensor};
use candle_qat::llm::Text;
use candle_transformers::models::bert::BertModel;
use tokenizers::{Tokenizer, TruncationParams};

/// Sentences beyond this many are left out. Each takes about 50 kB while it is learned from.
const MOST: usize = 12_000;
const FEWEST: usize = 20;
const MOST_HELD_OUT: usize = 500;
const FEWEST_WORDS: usize = 3;
const LONGEST: usize = 128;

/// Sentences of about one length.
pub struct Batch {
    /// `[sentences, positions]`
    pub tokens: Tensor,
    /// 1 for a token and 0 for padding, in the same shape.
    pub mask: Tensor,
}

/// A text with its end held out.
pub struct Sentences {
    pub training: Vec<Batch>,
    pub held_out: Vec<Batch>,
}

/// The state of each token, and zeros for the padding.
pub fn states(model: &BertModel, batch: &Batch) -> candle_core::Result<Tensor> {
    let states = model.forward(
        &batch.tokens,
        &batch.tokens.zeros_like()?,
        Some(&batch.mask),
    )?;
    states.broadcast_mul(&batch.mask.unsqueeze(2)?)
}

/// Each sentence's mean state, at length 1.
pub fn embeddings(model: &BertModel, batch: &Batch) -> candle_core::Result<Tensor> {
    let sums = states(model, batch)?.sum(1)?;
    sums.broadcast_div(&sums.sqr()?.sum_keepdim(1)?.sqrt()?)
}

/// The tokenizer in a model's folder. It pads nothing, and cuts a text to at most `positions`.
pub fn tokenizer(model: &Path, positions: usize) -> Result<Tokenizer> {
    let file = model.join("tokenizer.json");
    let mut tokenizer =
        Tokenizer::from_file(&file).map_err(|error| anyhow!("{}: {error}", file.display()))?;
    let truncation = TruncationParams {
        max_length: positions,
        ..Default::default()
    };
    tokenizer
        .with_padding(None)
        .with_truncation(Some(truncation))
        .map_err(|error| anyhow!(error))?;
    Ok(tokenizer)
}

/// The tokens of each text, with the special ones that the model expects.
pub fn encode(tokenizer: &Tokenizer, texts: &[String]) -> Result<Vec<Vec<u32>>> {
    let encode = |text: &String| match tokenizer.encode(text.as_str(), true) {
        Ok(encoding) => Ok(encoding.get_ids().to_vec()),
        Err(error) => Err(anyhow!(error)),
    };
    texts.iter().map(encode).collect()
}

/// Each sentence once. One ends with its line, or with a word that ends in `.`, `!` or `?`.
fn split(text: &str) -> Vec<String> {
    let (mut sentences, mut seen) = (Vec::new(), HashSet::new());
    for line in text.lines() {
        let words: Vec<_> = line.split_whitespace().collect();
        let all = words
            .split_inclusive(|word| word.ends_with(['.', '!', '?']))
            .filter(|words| words.len() >= FEWEST_WORDS);
        sentences.extend(
            all.map(|words| words.join(" "))
                .filter(|sentence| seen.insert(sentence.to_lowercase())),
        );
        if sentences.len() >= MOST {
            break;
        }
    }
    sentences.truncate(MOST);
    sentences
}

/// Batches of about `batch_tokens`. It sorts `sentences` into their order, the longest first.
pub fn batches(sentences: &mut [Vec<u32>], batch_tokens: usize) -> Result<Vec<Batch>> {
    sentences.sort_by_key(|tokens| std::cmp::Reverse(tokens.len()));
    let (mut batches, mut rest) = (Vec::new(), &*sentences);
    while let Some(longest) = rest.first().map(Vec::len) {
        let (now, later) = rest.split_at(batch_tokens.div_ceil(longest).min(rest.len()));
        let table = |cell: fn(Option<&u32>) -> u32| {
            let cells = now
                .iter()
                .flat_map(|tokens| (0..longest).map(move |at| cell(tokens.get(at))));
            Tensor::from_iter(cells, &Device::Cpu)?.reshape((now.len(), longest))
        };
        batches.push(Batch {
            tokens: table(|token| token.copied().unwrap_or(0))?,
            mask: table(|token| token.is_some().into())?.to_dtype(DType::F32)?,
        });
        rest = later;
    }
    Ok(batches)
}

impl Sentences {
    pub fn read(text: &Path, model: &Path, positions: usize, batch_tokens: usize) -> Result<Self> {
        let tokenizer = tokenizer(model, LONGEST.min(positions))?;
        let sentences = split(Text::open(text)?.as_str());
        ensure!(
            sentences.len() >= FEWEST,
            "{}: it has {} different sentences; give at least {FEWEST}, and better thousands",
            text.display(),
            sentences.len()
        );
        let mut tokens =
            encode(&tokenizer, &sentences).with_context(|| text.display().to_string())?;
        let (training, held_out) =
            tokens.split_at_mut(sentences.len() - MOST_HELD_OUT.min(sentences.len() / 10));
        Ok(Self {
            training: batches(training, batch_tokens)?,
            held_out: batches(held_out, 1024)?,
        })
    }
}
