//! A text as batches of sentences, with its end held out.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use candle_core::{DType, Device, Tensor};
use candle_qat::llm::Text;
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

pub struct Sentences {
    pub training: Vec<Batch>,
    pub held_out: Vec<Batch>,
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

fn batches(sentences: &mut [Vec<u32>], batch_tokens: usize) -> Result<Vec<Batch>> {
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
        let file = model.join("tokenizer.json");
        let mut tokenizer =
            Tokenizer::from_file(&file).map_err(|error| anyhow!("{}: {error}", file.display()))?;
        let truncation = TruncationParams {
            max_length: LONGEST.min(positions),
            ..Default::default()
        };
        tokenizer
            .with_padding(None)
            .with_truncation(Some(truncation))
            .map_err(|error| anyhow!(error))?;
        let sentences = split(Text::open(text)?.as_str());
        ensure!(
            sentences.len() >= FEWEST,
            "{}: it has {} different sentences; give at least {FEWEST}, and better thousands",
            text.display(),
            sentences.len()
        );
        let encode = |sentence: &String| {
            Ok(tokenizer
                .encode(sentence.as_str(), true)
                .map_err(|error| anyhow!(error))?
                .get_ids()
                .to_vec())
        };
        let mut tokens = sentences
            .iter()
            .map(encode)
            .collect::<Result<Vec<_>>>()
            .with_context(|| text.display().to_string())?;
        let (training, held_out) =
            tokens.split_at_mut(sentences.len() - MOST_HELD_OUT.min(sentences.len() / 10));
        Ok(Self {
            training: batches(training, batch_tokens)?,
            held_out: batches(held_out, 1024)?,
        })
    }
}
