//! The report that ends a run.

use std::fmt::Write;

use anyhow::Result;
use candle_qat::llm::{Report, Score};
use serde_json::{Value, json};

pub fn json(report: &Report) -> Value {
    let score = |score: Option<Score>| {
        score.map(|score| json!({"kl_divergence": score.kl_divergence, "equal_choices": score.equal_choices, "perplexity": score.perplexity, "tokens": score.tokens}))
    };
    json!({
        "bytes": report.bytes, "bits_per_weight": report.bits_per_weight, "types": report.types,
        "tuned": score(report.tuned), "untuned": score(report.untuned), "notes": report.notes,
    })
}

pub fn table(report: &Report) -> Result<String> {
    let mut table = format!(
        "{:.1} MB, {:.2} bits a weight\n",
        report.bytes as f64 / 1e6,
        report.bits_per_weight
    );
    let (mut types, all) = (
        Vec::from_iter(&report.types),
        report.types.values().sum::<usize>(),
    );
    types.sort_by_key(|(_, weights)| std::cmp::Reverse(**weights));
    for (name, &weights) in types {
        writeln!(
            table,
            "  {name:<8} {:>6.2}% of the weights",
            100.0 * weights as f64 / all as f64
        )?;
    }
    if let (Some(tuned), Some(untuned)) = (report.tuned, report.untuned) {
        writeln!(
            table,
            "against the float model, on {} held-out tokens:",
            tuned.tokens
        )?;
        for (name, score) in [("tuned", tuned), ("untuned", untuned)] {
            if let (Some(kl), Some(equal)) = (score.kl_divergence, score.equal_choices) {
                writeln!(
                    table,
                    "  {name:<8} KL {kl:.5}, {:.1}% equal first choices",
                    100.0 * equal
                )?;
            }
        }
    }
    Ok(table)
}
