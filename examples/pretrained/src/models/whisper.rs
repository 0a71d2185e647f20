//! Whisper-tiny (Radford et al., OpenAI) writes down what is said.

use anyhow::{Context, Result, anyhow};
use candle_core::{IndexOp, Tensor};
use candle_qat::compress::Loss;
use candle_transformers::models::whisper::{self, Config, model::Whisper};
use pretrained::sentences::tokenizer;

use crate::inputs::CPU;
use crate::job::Job;
use crate::score::{Score, divergences, edits, mean, words};

/// The tokens that ask for an English transcript, and the one that ends it.
const PROMPT: [&str; 4] = [
    whisper::SOT_TOKEN,
    "<|en|>",
    whisper::TRANSCRIBE_TOKEN,
    whisper::NO_TIMESTAMPS_TOKEN,
];
const MOST_TOKENS: usize = 160;
const GUESSED_TOKENS: usize = 16;
const SHOWN: usize = 2;

/// Up to 30 seconds of speech.
struct Clip {
    /// `[1, bins, frames]`
    spectrogram: Tensor,
    /// The prompt and the float model's transcript.
    tokens: Vec<u32>,
}

pub fn run(job: &Job) -> Result<()> {
    let inputs = &job.inputs;
    let config: Config = inputs.config()?;
    let build = |vb| Whisper::load(&vb, config.clone());
    let tokenizer = tokenizer(&inputs.model, config.max_target_positions)?;
    let id = |token| {
        tokenizer
            .token_to_id(token)
            .context("this is not Whisper's tokenizer")
    };
    let prompt = PROMPT.into_iter().map(id).collect::<Result<Vec<_>>>()?;
    let end = id(whisper::EOT_TOKEN)?;
    let text = |tokens: &[u32]| {
        tokenizer
            .decode(tokens, true)
            .map_err(|error| anyhow!(error))
    };

    // A sample is one clip. It needs no labels: the float model writes its transcript.
    let clips = |name: &str, scripts: &[String]| -> Result<Vec<Clip>> {
        let spectrograms = inputs.batches(name, 1)?;
        let transcripts = inputs.cached(&format!("transcripts-of-{name}"), MOST_TOKENS, || {
            let mut float = build(inputs.weights()?)?;
            let transcript = |(spectrogram, script)| {
                let guess = tokenizer.encode(format!(" {script}"), false);
                let guess = guess.map_err(|error| anyhow!(error))?;
                let audio = float.encoder.forward(spectrogram, true)?;
                transcribe(&mut float, &audio, &prompt, end, guess.get_ids())
            };
            spectrograms
                .iter()
                .zip(scripts)
                .map(transcript)
                .collect::<Result<Vec<_>>>()
        })?;
        let pairs = spectrograms.into_iter().zip(transcripts);
        Ok(pairs
            .map(|(spectrogram, tokens)| Clip {
                spectrogram,
                tokens,
            })
            .collect())
    };
    let (samples, tests) = (
        clips("samples", &inputs.samples)?,
        clips("tests", &inputs.tests)?,
    );
    let forward = |model: &mut Whisper, clip: &Clip| {
        let audio = model.encoder.forward(&clip.spectrogram, true)?;
        logits(model, &audio, &clip.tokens)
    };

    job.run(Loss::Kl, build, &samples, forward, |float, small| {
        let (mut errors, mut shown, mut differing, mut all) = (Vec::new(), Vec::new(), 0, 0);
        for (clip, script) in tests.iter().zip(&inputs.tests) {
            let audio = small.encoder.forward(&clip.spectrogram, true)?;
            let found = logits(small, &audio, &clip.tokens)?;
            errors.extend(divergences(&forward(float, clip)?, &found)?);
            let before = text(&clip.tokens)?;
            let after = text(&transcribe(small, &audio, &prompt, end, &clip.tokens)?)?;
            differing += edits(&words(&before), &words(&after));
            all += words(&before).len();
            shown.push([
                format!("spoken:   {script}"),
                before.trim().into(),
                after.trim().into(),
            ]);
        }
        Ok(Score {
            error: mean(&errors),
            task: ("words that differ".into(), differing as f64 / all as f64),
            shown: shown.split_off(shown.len().saturating_sub(SHOWN)),
        })
    })
}

/// The logits of what follows the prompt and each later token, as `[positions, vocabulary]`.
fn logits(model: &mut Whisper, audio: &Tensor, tokens: &[u32]) -> candle_core::Result<Tensor> {
    let tokens = Tensor::new(tokens, CPU)?.unsqueeze(0)?;
    // `true` drops the keys and values of the clip before.
    let states = model.decoder.forward(&tokens, audio, true)?;
    let states = states.i((.., PROMPT.len() - 1..))?;
    model.decoder.final_linear(&states)?.squeeze(0)
}

/// The prompt and the greedy transcript. `guess` only saves time: one pass checks many of its
/// tokens, and keeps those that the model would have chosen.
fn transcribe(
    model: &mut Whisper,
    audio: &Tensor,
    prompt: &[u32],
    end: u32,
    guess: &[u32],
) -> Result<Vec<u32>> {
    let mut tokens = prompt.to_vec();
    while tokens.len() < MOST_TOKENS {
        let known = tokens.len();
        let matches = (0..guess.len()).filter(|&at| guess[at] == tokens[known - 1]);
        let place = matches.min_by_key(|at| at.abs_diff(known));
        let ahead = place.map_or(&[][..], |at| &guess[at + 1..]);
        let ahead = &ahead[..ahead.len().min(GUESSED_TOKENS)];

        let input = Tensor::new([&tokens, ahead].concat(), CPU)?.unsqueeze(0)?;
        let states = model
            .decoder
            .forward(&input, audio, known == prompt.len())?;
        let logits = model.decoder.final_linear(&states.i((.., known - 1..))?)?;
        // The tokens after `end` are timestamps and other special ones.
        let choices = logits.i((0, .., ..=end as usize))?.argmax(1)?;
        for (at, choice) in choices.to_vec1::<u32>()?.into_iter().enumerate() {
            if choice == end || tokens.len() == MOST_TOKENS {
                return Ok(tokens);
            }
            tokens.push(choice);
            if ahead.get(at) != Some(&choice) {
                break;
            }
        }
    }
    Ok(tokens)
}
