//! all-MiniLM-L6-v2 (Sentence Transformers) makes a vector of a sentence.

use anyhow::{Result, anyhow};
use candle_core::Tensor;
use candle_qat::compress::Loss;
use candle_transformers::models::bert::{BertModel, Config};
use pretrained::sentences::{Batch, batches, embeddings, encode, tokenizer};

use crate::job::Job;
use crate::score::{Score, equal_share};

const SAMPLES: usize = 256;
const TOKENS_A_SAMPLE: usize = 384;
/// Model-written queries, to show.
const SHOWN: [&str; 3] = [
    "Who won the tennis match?",
    "Bad weather damaged houses.",
    "Borrowing money may get cheaper.",
];

pub fn run(job: &Job) -> Result<()> {
    let inputs = &job.inputs;
    let config: Config = inputs.config()?;
    let build = |vb| BertModel::load(vb, &config);
    let tokenizer = tokenizer(&inputs.model, config.max_position_embeddings)?;

    // A sample is some sentences of about one length. Sorting 500 at a time mixes the lengths.
    let mut samples = Vec::new();
    for sentences in encode(&tokenizer, &inputs.samples)?.chunks_mut(500) {
        samples.extend(batches(sentences, TOKENS_A_SAMPLE)?);
    }
    samples.truncate(SAMPLES);
    let forward = |model: &mut BertModel, batch: &Batch| embeddings(model, batch);

    let mut sentences = encode(&tokenizer, &inputs.tests)?;
    let tests = batches(&mut sentences, TOKENS_A_SAMPLE)?;
    let text = |at: usize| {
        let text = tokenizer.decode(&sentences[at], true);
        text.map_err(|error| anyhow!(error))
    };

    job.run(
        Loss::SquaredError,
        build,
        &samples,
        forward,
        |float, small| {
            let all = |model: &BertModel| {
                let parts = tests.iter().map(|batch| embeddings(model, batch));
                Tensor::cat(&parts.collect::<candle_core::Result<Vec<_>>>()?, 0)
            };
            let (before, after) = (all(float)?, all(small)?);
            let energy = |x: &Tensor| x.sqr()?.sum_all()?.to_scalar::<f32>();
            let error = energy(&(&after - &before)?)? / energy(&before)?;
            let equal = equal_share(&nearest(&before)?, &nearest(&after)?);
            let show = |query: &str| {
                let batch = batches(&mut encode(&tokenizer, &[query.into()])?, 1)?.remove(0);
                let search = |model: &BertModel, vectors: &Tensor| {
                    let cosines = embeddings(model, &batch)?.matmul(&vectors.t()?)?;
                    text(cosines.squeeze(0)?.argmax(0)?.to_scalar::<u32>()? as usize)
                };
                let input = format!("nearest to: {query}");
                Ok([input, search(float, &before)?, search(small, &after)?])
            };
            Ok(Score {
                error: error.into(),
                task: ("same nearest sentence".into(), equal),
                shown: SHOWN.into_iter().map(show).collect::<Result<_>>()?,
            })
        },
    )
}

/// For each of some vectors of length 1, the index of the nearest other one.
fn nearest(vectors: &Tensor) -> candle_core::Result<Vec<u32>> {
    let own = Tensor::eye(vectors.dim(0)?, vectors.dtype(), vectors.device())?;
    let cosines = (vectors.matmul(&vectors.t()?)? - (own * 2.0)?)?;
    cosines.argmax(1)?.to_vec1()
}
