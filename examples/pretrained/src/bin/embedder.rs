//! Quantizes a sentence embedder, such as all-MiniLM-L6-v2, on candle-transformers' unedited BERT.
//! The quantized model learns to give the float one's states for the sentences of a text, and its
//! exported file is scored on sentences that it never saw.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result};
use candle_core::{DType, Device, Tensor};
use candle_nn::VarBuilder;
use candle_qat::{
    Batches, Config, Granularity, Method, Precision, Products, Qat, Schedule, Scheme, Trainer,
};
use candle_transformers::models::bert::{self, BertModel};
use clap::Parser;
use indicatif::{ProgressBar, ProgressStyle};
use pretrained::sentences::{Batch, Sentences, embeddings, states};

const CPU: &Device = &Device::Cpu;
const TOKENS_A_STEP: usize = 256;
const CALIBRATION_BATCHES: usize = 8;

/// Low-bit weights for a BERT sentence embedder.
#[derive(Parser)]
struct Args {
    /// A folder with config.json, model.safetensors and tokenizer.json.
    model: PathBuf,
    /// Plain text, or JSON Lines with a `text` field. Its last sentences are held out.
    #[arg(long, value_name = "FILE")]
    text: PathBuf,
    /// Bits for each weight of the linear layers.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(2..=8))]
    bits: u8,
    /// Training steps for each rounding.
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    steps: u32,
    /// Print only the mean cosines, as JSON.
    #[arg(long)]
    json: bool,
    /// Keep the models in this folder.
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

/// Each sentence's embedding, and how many sentences that took a second.
fn embed(model: &BertModel, batches: &[Batch]) -> Result<(Tensor, f64)> {
    let start = Instant::now();
    let all = batches.iter().map(|batch| embeddings(model, batch));
    let all = Tensor::cat(&all.collect::<candle_core::Result<Vec<_>>>()?, 0)?;
    let speed = all.dim(0)? as f64 / start.elapsed().as_secs_f64();
    Ok((all, speed))
}

/// The float model, and the states that it has given so far.
struct Teacher<'a> {
    model: &'a BertModel,
    batches: &'a [Batch],
    known: Vec<Option<Tensor>>,
}

impl Teacher<'_> {
    fn teach(
        &mut self,
        student: &BertModel,
        qat: &Qat,
        schedule: Schedule,
        on_step: impl Fn(),
    ) -> Result<()> {
        qat.set_products(Products::Bf16);
        let mut trainer = Trainer::new(qat, schedule)?;
        let mut order = Batches::new(self.batches.len(), 1, 0)?;
        while !trainer.is_finished() {
            let index = order.indices(trainer.steps_done(), CPU)?.to_vec1::<u32>()?[0] as usize;
            let (batch, known) = (&self.batches[index], &mut self.known[index]);
            let target = known.take().map_or_else(|| states(self.model, batch), Ok)?;
            let error = (states(student, batch)? - &target)?.sqr()?.sum_all()?;
            trainer.step(&(error / target.sqr()?.sum_all()?)?)?;
            *known = Some(target);
            on_step();
        }
        Ok(())
    }
}

/// The same for both roundings: see docs/results.md.
fn schedule(steps: u32) -> Schedule {
    let rate = (0.16 / f64::from(steps).sqrt()).min(0.007);
    Schedule::new(steps as usize)
        .grid_rate(rate)
        .float_rate(6e-4)
        .betas(0.7, 0.9)
        .sharpness(15.0, 200.0)
        .hard_finish(0.15)
}

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| {
        format!(
            "cannot read {}; give a Hugging Face folder of a BERT",
            path.display()
        )
    })
}

fn run(args: Args) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let out = args.out.as_deref().unwrap_or(scratch.path());
    std::fs::create_dir_all(out)
        .and_then(|()| tempfile::tempfile_in(out))
        .with_context(|| format!("cannot write to {}; choose another --out", out.display()))?;
    let [config, weights] = ["config.json", "model.safetensors"].map(|name| args.model.join(name));
    let sizes: bert::Config = serde_json::from_str(
        String::from_utf8_lossy(&read(&config)?).trim_start_matches('\u{feff}'),
    )
    .with_context(|| format!("{} is not the configuration of a BERT", config.display()))?;
    let text = Sentences::read(
        &args.text,
        &args.model,
        sizes.max_position_embeddings,
        TOKENS_A_STEP,
    )?;
    let in_weights = || weights.display().to_string();
    let vb = VarBuilder::from_buffered_safetensors(read(&weights)?, DType::F32, CPU)
        .with_context(in_weights)?;

    // Outside `prepare`, the model has candle's own float layers.
    let float = BertModel::load(vb.clone(), &sizes).with_context(in_weights)?;
    let (expected, float_speed) = embed(&float, &text.held_out)?;
    let mut teacher = Teacher {
        model: &float,
        batches: &text.training,
        known: vec![None; text.training.len()],
    };
    let row = |name: &str, cosine: f32, file: &Path, speed: f64| {
        let megabytes = file.metadata()?.len() as f64 / 1e6;
        anyhow::Ok(format!(
            "\n{name:<9}{cosine:>8.4}{megabytes:>9.1}{speed:>13.0}{:>10.2}",
            speed / float_speed
        ))
    };
    let mut table = format!(
        "{:<9}{:>8}{:>9}{:>13}{:>10}",
        "model", "cosine", "MB", "sentences/s", "to float"
    );
    table += &row("float", 1.0, &weights, float_speed)?;
    let mut fields = Vec::new();

    let build = |_: &Qat, vb: VarBuilder| BertModel::load(vb, &sizes);
    let linear = Scheme::int(args.bits)
        .signed_scales()
        .granularity(Granularity::Group(64))
        .precision(Precision::F16);
    // A text shows few of the embeddings' rows, so they are rounded finely and not trained.
    let config = Config::new(linear)
        .weights_for("*embeddings", Scheme::int(8))
        .freeze("*embeddings");

    // `ptq` is calibrated, and trains no further.
    for (name, method) in [
        ("ptq", None),
        ("ste", Some(Method::Ste)),
        ("sigmoid", Some(Method::Sigmoid)),
    ] {
        let config = method.into_iter().fold(config.clone(), Config::method);
        let (model, qat) = Qat::prepare(config, vb.clone(), build)?;
        let mut some = text
            .training
            .iter()
            .step_by(text.training.len().div_ceil(CALIBRATION_BATCHES));
        qat.calibrate(|| some.try_for_each(|batch| states(&model, batch).map(drop)))?;
        if method.is_some() {
            let bar = progress(name, args.steps)?;
            teacher.teach(&model, &qat, schedule(args.steps), || advance(&bar))?;
            bar.finish();
        }

        // What is scored is the file, not the model in training.
        let file = out.join(format!("{name}.safetensors"));
        qat.export(&file)?;
        let (found, speed) = embed(&Qat::load_integer(&file, CPU, build)?.0, &text.held_out)?;
        let cosine = (found * &expected)?
            .sum(1)?
            .mean_all()?
            .to_scalar::<f32>()?;
        table += &row(name, cosine, &file, speed)?;
        fields.push(format!("\"{name}\":{cosine:.4}"));
    }
    println!(
        "{}",
        if args.json {
            format!("{{{}}}", fields.join(","))
        } else {
            table
        }
    );
    Ok(())
}

fn progress(label: &str, steps: u32) -> Result<ProgressBar> {
    let style =
        ProgressStyle::with_template("{prefix:>8} {bar:30} {pos}/{len}, {elapsed}, {eta} left")?;
    Ok(ProgressBar::new(steps.into())
        .with_style(style)
        .with_prefix(label.to_owned()))
}

/// Moves the bar on a terminal, and prints a line for each tenth anywhere else.
fn advance(bar: &ProgressBar) {
    bar.inc(1);
    let (done, all) = (bar.position(), bar.length().unwrap_or(1));
    if bar.is_hidden() && done % all.div_ceil(10) == 0 {
        eprintln!(
            "{}: step {done} of {all}, {} s",
            bar.prefix(),
            bar.elapsed().as_secs()
        );
    }
}

fn main() -> ExitCode {
    // SAFETY: no other thread has been started.
    unsafe { pretrained::start(|| run(Args::parse())) }
}
