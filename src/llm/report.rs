//! What a run has written, and how near that is to the float model.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use candle_core::{Error, Result};

use super::model::input_rounding::{INPUT_BLOCKS, input_block, rounded_inputs};
use super::model::layers::{Reader, Weights};
use super::model::tensors::TensorSpec;
use super::read::model_path::entries;
use super::read::predictor::{Predictor, Score, score_predictor};
use super::read::source::Source;
use super::read::stored_model::Model;

use super::tune::types::layout::Plan;

/// A rise in the divergence is worth a note above so many nats, and above this share.
const NOTABLE_RISE: [f64; 2] = [0.01, 0.5];

/// The outcome of [`Quantize::run_and_report`](super::Quantize::run_and_report), taken from the output as it was written.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// The size of the file, or of all files in the folder.
    pub bytes: u64,
    /// That size over all of the model's weights, the embedding included.
    pub bits_per_weight: f64,
    /// The number of weights in each type, such as `Q4_0`, `int3` or `BF16`.
    pub types: BTreeMap<String, usize>,
    /// The output against the float model, on windows of the text that nothing was tuned on. There
    /// is none if nothing was tuned, or if the text had no window to spare.
    pub tuned: Option<Score>,
    /// The same for the same types with no tuning: each weight rounded to its nearest level.
    pub untuned: Option<Score>,
    /// What the figures do not show, such as what the output could not carry.
    pub notes: Vec<String>,
}

fn size(path: &Path) -> Result<u64> {
    match path.is_dir() {
        true => entries(path).iter().map(|path| size(path)).sum(),
        false => Ok(path.metadata()?.len()),
    }
}

fn type_name(model: &Model, spec: &TensorSpec) -> Result<String> {
    Ok(match &*model.source {
        Source::Gguf(_) => format!("{:?}", model.source.gguf_type(spec)?),
        Source::Folder(folder) => match folder.scheme(spec) {
            Some(scheme) => format!("int{}", scheme.bits),
            None => format!("{:?}", folder.float_dtype(spec)?),
        },
    })
}

/// A note, if a runtime that rounds the head's inputs raises the divergence far above the `exact` one.
fn note_on_head(
    written: &Model,
    exact: Score,
    score: impl FnOnce(usize) -> Result<Score>,
) -> Result<Option<String>> {
    let Source::Gguf(_) = &*written.source else {
        return Ok(None);
    };
    let dtype = written
        .source
        .gguf_type(written.architecture.head_matrix())?;
    let Some(block) = input_block(dtype) else {
        return Ok(None);
    };
    let [exact, rounded] = [exact, score(block)?].map(|score| score.kl_divergence.unwrap_or(0.0));
    let better = match block == INPUT_BLOCKS[0] {
        true => "F16",
        false => "one with blocks of 32, such as Q8_0",
    };
    Ok((rounded - exact > NOTABLE_RISE[0].max(NOTABLE_RISE[1] * exact)).then(|| {
        format!("on a CPU, llama.cpp and candle round the inputs of its {dtype:?} head to 8 bits, which raises the KL from {exact:.3} to {rounded:.3}; to lessen that, set the embedding's type to {better}, which takes more bytes")
    }))
}

/// The scores of the `written` model and of its types with no tuning, on whole windows of `tokens`.
fn compare(
    float: &Model,
    plan: &Plan,
    written: &Model,
    tokens: &[u32],
    context: usize,
    notes: &mut Vec<String>,
) -> Result<[Score; 2]> {
    let a = &float.architecture;
    let (read, plan) = (float.reader(), plan.clone());
    let rounded: Reader = Arc::new(move |spec, rows| match (read(spec, rows)?, plan.of(spec)) {
        (rows, Some(layout)) => layout.decode(&layout.nearest(&rows)?, rows.dims(), rows.device()),
        (rows, None) => Ok(rows),
    });
    let (rope, states) = (
        float.rope(context)?,
        float.embed_with(&*rounded, tokens, context)?,
    );
    for block in 0..a.blocks.len() {
        let weights = Weights::new(&a.blocks[block].tensors, rounded.clone())?;
        float.advance(block, &states, weights, &rope)?;
    }
    let untuned = Predictor {
        head: a.head,
        rows: Box::new(|rows| rounded(a.head_matrix(), rows)),
        states: float.final_norm()?.forward(&states)?,
    };
    let reference = Predictor::new(float, tokens, context)?;
    let score =
        |scored: &Predictor| score_predictor(written, &[scored, &reference], tokens, context);
    let mut tuned = Predictor::new(written, tokens, context)?;
    let scores = [score(&tuned)?, score(&untuned)?];
    notes.extend(note_on_head(written, scores[0], |block| {
        tuned.states = rounded_inputs(&tuned.states, block)?;
        score(&tuned)
    })?);
    Ok(scores)
}

/// A report as rank 0 sends it to the others. A score goes as its bits, since JSON has no infinity.
type Sent = (
    u64,
    f64,
    BTreeMap<String, usize>,
    [Option<(u64, [Option<u64>; 2], usize)>; 2],
    Vec<String>,
);

impl Report {
    /// Opens the output. It is scored if there are `held_out` windows, of `context` tokens.
    pub(super) fn new(
        float: &Model,
        plan: &Plan,
        out: &Path,
        held_out: &[u32],
        context: usize,
        mut notes: Vec<String>,
    ) -> Result<Self> {
        let (written, bytes) = (Model::open(out, &float.device)?, size(out)?);
        let mut types = BTreeMap::new();
        for spec in written.architecture.tensors() {
            *types.entry(type_name(&written, spec)?).or_default() += spec.values();
        }
        let [tuned, untuned] = match held_out.is_empty() || context < 2 {
            true => [None; 2],
            false => match compare(float, plan, &written, held_out, context, &mut notes) {
                Ok(scores) => scores.map(Some),
                Err(error) => {
                    notes.push(format!(
                        "it could not be scored: {}",
                        error.to_string().lines().next().unwrap_or("")
                    ));
                    [None; 2]
                }
            },
        };
        if let [Some(tuned), Some(untuned)] = [tuned, untuned].map(|score| score?.kl_divergence)
            && tuned > untuned
        {
            notes.push("tuning has made it worse than nearest rounding on the held-out text; give more steps or more text, or round to the nearest level".to_owned());
        }
        let bits_per_weight = 8.0 * bytes as f64 / types.values().sum::<usize>() as f64;
        Ok(Self {
            bytes,
            bits_per_weight,
            types,
            tuned,
            untuned,
            notes,
        })
    }

    pub(super) fn into_bytes(self) -> Result<Vec<u8>> {
        let sent = |score: Score| {
            (
                score.perplexity.to_bits(),
                [score.kl_divergence, score.equal_choices].map(|value| value.map(f64::to_bits)),
                score.tokens,
            )
        };
        let scores = [self.tuned, self.untuned].map(|score| score.map(sent));
        serde_json::to_vec::<Sent>(&(
            self.bytes,
            self.bits_per_weight,
            self.types,
            scores,
            self.notes,
        ))
        .map_err(Error::msg)
    }

    pub(super) fn from_bytes(sent: &[u8]) -> Result<Self> {
        let (bytes, bits_per_weight, types, scores, notes): Sent =
            serde_json::from_slice(sent).map_err(Error::msg)?;
        let score =
            |(perplexity, [kl_divergence, equal_choices], tokens): (_, [Option<u64>; 2], _)| {
                Score {
                    perplexity: f64::from_bits(perplexity),
                    kl_divergence: kl_divergence.map(f64::from_bits),
                    equal_choices: equal_choices.map(f64::from_bits),
                    tokens,
                }
            };
        let [tuned, untuned] = scores.map(|sent| sent.map(score));
        Ok(Self {
            bytes,
            bits_per_weight,
            types,
            tuned,
            untuned,
            notes,
        })
    }
}
