//! Flan-T5-small (Chung et al., Google) answers a prompt.

use std::collections::HashMap;

use anyhow::{Result, anyhow};
use candle_core::Tensor;
use candle_qat::compress::Loss;
use candle_transformers::models::t5::{Config, T5ForConditionalGeneration as T5};
use pretrained::sentences::{encode, tokenizer};

use crate::inputs::CPU;
use crate::job::Job;
use crate::score::{Score, divergences, equal_share, mean};

/// Model-written instructions, each with a place for a sentence. The tests have their own.
const SAMPLE_TASKS: [&str; 12] = [
    "translate English to German: {}",
    "Translate to French: {}",
    "{} Say this in Spanish.",
    "summarize: {}",
    "Paraphrase this sentence: {}",
    "Write a question about this: {}",
    "{} What happens next?",
    "{} What is this about?",
    "Is this positive or negative? {}",
    "Give a title to this text: {}",
    "Answer step by step. {} Why is that?",
    "Correct the grammar: {}",
];
const TEST_TASKS: [&str; 6] = [
    "Translate into German: {}",
    "{} How would you say that in French?",
    "Write a headline for this: {}",
    "Put this in other words: {}",
    "{} Who or what is the subject?",
    "Continue the story: {}",
];
/// Model-written prompts, to show.
const SHOWN: [&str; 3] = [
    "translate English to German: The house is small, but the garden is beautiful.",
    "Review: The soup was cold and the waiter was rude. Is the review positive or negative?",
    "Anna left her keys in the kitchen and went to bed. Where are the keys?",
];

const SAMPLES: usize = 128;
const TESTS: usize = 12;
const TOKENS_A_BATCH: usize = 384;
/// The samples' answers are cut at each of these lengths in turn, and their last `WINDOW` count.
const CUTS: [usize; 4] = [4, 8, 4, 12];
const WINDOW: usize = 4;
const TEST_CUT: usize = 16;
const SHOWN_CUT: usize = 32;
/// The tokens that start and end an answer.
const START: u32 = 0;
const END: u32 = 1;

type Rows = Vec<Vec<u32>>;

/// Prompts of one length, since candle's T5 cannot mask padding, and the float model's answers.
struct Batch {
    prompts: Rows,
    answers: Rows,
}

pub fn run(job: &Job) -> Result<()> {
    let inputs = &job.inputs;
    let config: Config = inputs.config()?;
    let build = |vb| T5::load(vb, &config);
    let tokenizer = tokenizer(&inputs.model, TOKENS_A_BATCH)?;

    // A sample is a batch of prompts. It needs no labels: the float model answers them.
    let batches = |name: &str, tasks: &[&str], sentences: &[String], count, cuts: &[usize]| {
        let tasks = sentences.iter().zip(tasks.iter().cycle());
        let prompts: Vec<_> = tasks.map(|(text, task)| task.replace("{}", text)).collect();
        let prompts = by_length(encode(&tokenizer, &prompts)?, count);
        let answers = inputs.cached(&format!("answers-to-{name}"), (&prompts, cuts), || {
            let mut float = build(inputs.weights()?)?;
            let all = prompts.iter().zip(cuts.iter().cycle());
            all.map(|(prompts, &cut)| answer(&mut float, prompts, cut))
                .collect::<Result<Vec<_>>>()
        })?;
        let pairs = prompts.into_iter().zip(answers);
        anyhow::Ok(
            pairs
                .map(|(prompts, answers)| Batch { prompts, answers })
                .collect::<Vec<_>>(),
        )
    };
    let samples = batches("samples", &SAMPLE_TASKS, &inputs.samples, SAMPLES, &CUTS)?;
    let tests = batches("tests", &TEST_TASKS, &inputs.tests, TESTS, &[TEST_CUT])?;
    let forward = |model: &mut T5, batch: &Batch| logits(model, batch, WINDOW);

    job.run(Loss::Kl, build, &samples, forward, |float, small| {
        let (mut errors, mut expected, mut found) = (Vec::new(), Vec::new(), Vec::new());
        for batch in &tests {
            let (before, after) = (
                logits(float, batch, TEST_CUT)?,
                logits(small, batch, TEST_CUT)?,
            );
            errors.extend(divergences(&before, &after)?);
            expected.extend(before.argmax(1)?.to_vec1::<u32>()?);
            found.extend(after.argmax(1)?.to_vec1::<u32>()?);
        }
        let show = |prompt: &str| {
            let tokens = encode(&tokenizer, &[prompt.into()])?;
            let text = |model: &mut T5| {
                let answer = answer(model, &tokens, SHOWN_CUT)?.concat();
                tokenizer
                    .decode(&answer, true)
                    .map_err(|error| anyhow!(error))
            };
            Ok([prompt.into(), text(float)?, text(small)?])
        };
        Ok(Score {
            error: mean(&errors),
            task: ("same next token".into(), equal_share(&expected, &found)),
            shown: SHOWN.into_iter().map(show).collect::<Result<_>>()?,
        })
    })
}

/// The forward pass: the logits of the answers' last `window` positions, as `[positions,
/// vocabulary]`. candle's T5 gives only the last position's, so each of them takes a call.
fn logits(model: &mut T5, batch: &Batch, window: usize) -> candle_core::Result<Tensor> {
    let Batch { prompts, answers } = batch;
    model.clear_kv_cache();
    let encoded = model.encode(&Tensor::new(prompts.clone(), CPU)?)?;
    let longest = answers.iter().map(Vec::len).max().unwrap_or(0);
    let (mut all, mut fed) = (Vec::new(), 0);
    for position in longest.saturating_sub(window)..longest {
        let logits = model.decode(&decoder_input(answers, fed..position + 1)?, &encoded)?;
        fed = position + 1;
        let unfinished =
            (0..answers.len() as u32).filter(|&row| position < answers[row as usize].len());
        all.push(logits.index_select(&Tensor::from_iter(unfinished, CPU)?, 0)?);
    }
    model.clear_kv_cache();
    Tensor::cat(&all, 0)
}

/// What the decoder reads at these positions: `START`, the answer, and `START` as padding.
fn decoder_input(answers: &Rows, positions: std::ops::Range<usize>) -> candle_core::Result<Tensor> {
    let row = |answer: &Vec<u32>| {
        let token = |at: usize| at.checked_sub(1).and_then(|at| answer.get(at).copied());
        positions
            .clone()
            .map(|at| token(at).unwrap_or(START))
            .collect()
    };
    Tensor::new(answers.iter().map(row).collect::<Rows>(), CPU)
}

/// The greedy answers, up to their `END` or to `cut` tokens.
fn answer(model: &mut T5, prompts: &Rows, cut: usize) -> Result<Rows> {
    model.clear_kv_cache();
    let encoded = model.encode(&Tensor::new(prompts.clone(), CPU)?)?;
    let mut answers = vec![Vec::new(); prompts.len()];
    let has_ended = |answer: &Vec<u32>| answer.last() == Some(&END);
    for position in 0..cut {
        let logits = model.decode(&decoder_input(&answers, position..position + 1)?, &encoded)?;
        for (answer, choice) in answers.iter_mut().zip(logits.argmax(1)?.to_vec1()?) {
            if !has_ended(answer) {
                answer.push(choice);
            }
        }
        if answers.iter().all(has_ended) {
            break;
        }
    }
    Ok(answers)
}

/// The first `count` batches that prompts of one length fill, and then the fullest of the others.
fn by_length(prompts: Rows, count: usize) -> Vec<Rows> {
    let (mut batches, mut open) = (Vec::new(), HashMap::<usize, Rows>::new());
    for prompt in prompts {
        let length = prompt.len();
        let batch = open.entry(length).or_default();
        batch.push(prompt);
        if batch.len() * length >= TOKENS_A_BATCH {
            batches.extend(open.remove(&length));
        }
    }
    let mut rest: Vec<_> = open.into_iter().collect();
    rest.sort_by_key(|(length, batch)| std::cmp::Reverse((batch.len(), *length)));
    batches.extend(rest.into_iter().map(|(_, batch)| batch));
    batches.truncate(count);
    batches
}
