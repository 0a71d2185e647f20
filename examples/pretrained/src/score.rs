//! How far a small model is from the float one. None of this uses candle-qat.

use anyhow::{Result, ensure};
use candle_core::Tensor;
use serde::{Deserialize, Serialize};

/// A small model on the tests.
#[derive(Serialize, Deserialize)]
pub struct Score {
    /// The KL divergence for each position, or the relative squared error.
    pub error: f64,
    /// The name of a share that tells how it does its job, and that share.
    pub task: (String, f64),
    /// Some inputs, each with the float model's result and the small one's.
    pub shown: Vec<[String; 3]>,
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The share of the places at which the two lists agree.
pub fn equal_share<T: PartialEq>(ours: &[T], theirs: &[T]) -> f64 {
    let equal = ours.iter().zip(theirs).filter(|(a, b)| a == b).count();
    equal as f64 / ours.len() as f64
}

fn log_softmax(logits: &[f32]) -> impl Iterator<Item = f64> {
    let top = f64::from(logits.iter().copied().fold(f32::MIN, f32::max));
    let shifted = logits.iter().map(move |&logit| f64::from(logit) - top);
    let log_sum = shifted.clone().map(f64::exp).sum::<f64>().ln();
    shifted.map(move |logit| logit - log_sum)
}

/// KL(float ‖ small) in nats, for each row of `[positions, classes]` logits.
pub fn divergences(float: &Tensor, small: &Tensor) -> Result<Vec<f64>> {
    ensure!(float.dims() == small.dims(), "the logits differ in shape");
    let rows = float.to_vec2()?.into_iter().zip(small.to_vec2()?);
    let divergence = |(p, q): (Vec<f32>, Vec<f32>)| {
        let pairs = log_softmax(&p).zip(log_softmax(&q));
        pairs.map(|(p, q)| p.exp() * (p - q)).sum()
    };
    Ok(rows.map(divergence).collect())
}

/// The words of a text in lower case, without punctuation.
pub fn words(text: &str) -> Vec<String> {
    let letters = |word: &str| word.replace(|c: char| !c.is_alphanumeric(), "");
    let all = text.split([' ', '-']).map(letters);
    all.filter(|word| !word.is_empty())
        .map(|word| word.to_lowercase())
        .collect()
}

/// The fewest words to insert, delete or replace to make one list the other.
pub fn edits(from: &[String], to: &[String]) -> usize {
    let mut row: Vec<usize> = (0..=to.len()).collect();
    for word in from {
        let mut diagonal = row[0];
        row[0] += 1;
        for (at, other) in to.iter().enumerate() {
            let replaced = diagonal + usize::from(word != other);
            diagonal = row[at + 1];
            row[at + 1] = replaced.min(diagonal + 1).min(row[at] + 1);
        }
    }
    row[to.len()]
}
