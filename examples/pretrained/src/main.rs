//! Makes four pretrained models of candle-transformers small, each with one call of `Compress`.
//!
//! A file in `models/` has all that belongs to one model: its constructor, its samples, its forward
//! pass and its test. `job.rs` makes the call, and scores the exported file.

mod baseline;
mod inputs;
mod job;
mod models;
mod score;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{ArgGroup, Parser, ValueEnum};
use inputs::Inputs;
use job::Job;

/// Makes a model of the Hub small, and shows it at its job before and after.
#[derive(Parser)]
#[command(group(ArgGroup::new("limit").required(true).args(["bits", "size"])))]
struct Args {
    /// The model, by this name or by its id on the Hub.
    model: Model,
    /// The file's size, in bits for each of the model's values.
    #[arg(long, value_name = "N", value_parser = positive)]
    bits: Option<f64>,
    /// The file's size in bytes, as 12000000 or 12MB, or `baseline` for that of the baseline.
    #[arg(long, value_name = "BYTES", value_parser = size)]
    size: Option<Size>,
    /// The rounding to tune through.
    #[arg(long, default_value = "sigmoid")]
    rounding: Rounding,
    /// A budget of steps.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    steps: Option<u32>,
    /// A budget of time, as 90, 90s or 5m.
    #[arg(long, value_parser = time, conflicts_with = "steps")]
    time: Option<Duration>,
    /// Take the samples' sentences from this plain text.
    #[arg(long, value_name = "FILE")]
    text: Option<PathBuf>,
    /// Where to write the model [default: under target/pretrained]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Print only the figures and the report, as JSON.
    #[arg(long)]
    json: bool,
}

const RESNET: &str = "timm/resnet18.a1_in1k";
const WHISPER: &str = "openai/whisper-tiny";
const T5: &str = "google/flan-t5-small";
const MINILM: &str = "sentence-transformers/all-MiniLM-L6-v2";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Model {
    #[value(alias = RESNET, help = RESNET)]
    Resnet,
    #[value(alias = WHISPER, help = WHISPER)]
    Whisper,
    #[value(alias = T5, help = T5)]
    T5,
    #[value(alias = MINILM, help = MINILM)]
    Minilm,
}

#[derive(Clone, Copy)]
enum Size {
    Bytes(u64),
    Baseline,
}

#[derive(Clone, Copy, ValueEnum)]
enum Rounding {
    Sigmoid,
    Ste,
}

fn positive(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().parse().ok();
    number
        .filter(|&number: &f64| number > 0.0 && number.is_finite())
        .ok_or("give a number above 0")
}

/// A positive number, times the factor of the unit that it may end in.
fn quantity(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let with_unit = units
        .iter()
        .find_map(|&(unit, factor)| Some((text.strip_suffix(unit)?, factor)));
    let (number, factor) = with_unit.unwrap_or((text, 1.0));
    Some(positive(number).ok()? * factor)
}

fn size(text: &str) -> Result<Size, &'static str> {
    if text == "baseline" {
        return Ok(Size::Baseline);
    }
    quantity(text, &[("kB", 1e3), ("MB", 1e6)])
        .map(|bytes| Size::Bytes(bytes.round() as u64))
        .ok_or("give bytes, as 12000000 or 12MB, or `baseline`")
}

fn time(text: &str) -> Result<Duration, &'static str> {
    quantity(text, &[("s", 1.0), ("m", 60.0), ("h", 3600.0)])
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("give a time, as 90, 90s or 5m")
}

fn run(args: Args) -> Result<()> {
    ensure!(
        args.text.is_none() || args.model != Model::Resnet,
        "ResNet's samples are photographs; leave --text out"
    );
    let (id, kind, lesson): (_, _, fn(&Job) -> Result<()>) = match args.model {
        Model::Resnet => (RESNET, "photos", models::resnet::run),
        Model::Whisper => (WHISPER, "speech", models::whisper::run),
        Model::T5 => (T5, "text", models::t5::run),
        Model::Minilm => (MINILM, "text", models::minilm::run),
    };
    let inputs = Inputs::prepare(id, kind, args.text.as_deref())?;
    lesson(&Job::new(id, args, inputs)?)
}

fn main() -> ExitCode {
    // SAFETY: no other thread has been started.
    unsafe { pretrained::start(|| run(Args::parse())) }
}
