//! Trains a small network on handwritten digits, makes its weights ternary with each rounding,
//! and scores the exported files on images that it never saw.

mod common;

use std::path::PathBuf;

use anyhow::Result;
use candle_core::{DType, Device, Module};
use candle_nn::VarBuilder;
use candle_qat::{Config, Qat, Schedule, Scheme, seeded_var_builder};
use clap::Parser;
use common::{METHODS, Table, data, mlp::Mlp};

const STEPS: usize = 2000;

/// Ternary weights on the UCI digits.
#[derive(Parser)]
struct Args {
    /// Fixes the initial weights and the order of batches.
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Print only the accuracies, as JSON.
    #[arg(long)]
    json: bool,
    /// Keep the models in this folder.
    #[arg(long)]
    out: Option<PathBuf>,
    /// cpu, cuda or metal.
    #[arg(long, default_value = "cpu", value_parser = common::device)]
    device: Device,
}

fn run(
    Args {
        seed,
        json,
        out,
        device,
    }: Args,
) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let out = out.unwrap_or_else(|| scratch.path().to_owned());
    common::output_folder(&out)?;
    let (train, test) = data::digits(&device)?;
    let build = Mlp::builder(64, 40);
    let fit = |name: &str, model: &Mlp, qat: &Qat, schedule: Schedule| -> Result<()> {
        let bar = common::progress(name, STEPS)?;
        if !json && bar.is_hidden() {
            eprintln!("training: {name}");
        }
        Ok(model.train(qat, schedule, &train, 0.2, seed, || bar.inc(1))?)
    };
    let mut table = Table::default();

    // A float model, saved as any candle program would.
    let (model, qat) = Qat::prepare(Config::float(), seeded_var_builder(seed, &device), build)?;
    fit("float", &model, &qat, Schedule::new(STEPS).float_rate(0.01))?;
    let checkpoint = out.join("float.safetensors");
    candle_core::safetensors::save(&qat.tensors()?, &checkpoint)?;
    table.add("float", test.accuracy(|x| model.forward(x))?, &checkpoint)?;

    // `ptq` rounds that checkpoint and trains no further.
    for (name, method) in [("ptq", None)]
        .into_iter()
        .chain(METHODS.map(|(name, method)| (name, Some(method))))
    {
        let config = method
            .into_iter()
            .fold(Config::new(Scheme::ternary()), Config::method);
        let vb = VarBuilder::from_buffered_safetensors(
            std::fs::read(&checkpoint)?,
            DType::F32,
            &device,
        )?;
        let (model, qat) = Qat::prepare(config, vb, build)?;
        if method.is_some() {
            fit(name, &model, &qat, Schedule::new(STEPS))?;
        }

        // What is scored is the file, not the model in training.
        let file = out.join(format!("{name}.safetensors"));
        qat.export(&file)?;
        let (exported, _) = Qat::load(&file, &device, build)?;
        table.add(name, test.accuracy(|x| exported.forward(x))?, &file)?;
    }
    println!("{}", if json { table.json() } else { table.text() });
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::run(|| run(Args::parse()))
}
