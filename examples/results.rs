//! Makes the table in docs/results.md: every method at three widths on Fashion-MNIST, with rates
//! chosen on a validation split, over three seeds.

mod common;

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::Result;
use candle_core::{DType, Device, Module, Tensor};
use candle_nn::VarBuilder;
use candle_qat::{Config, Qat, Schedule, Scheme, seeded_var_builder};
use clap::Parser;
use common::data::{self, Images};
use common::{METHODS, mlp::Mlp};

const SEEDS: [u64; 3] = [0, 1, 2];
const FLOAT_STEPS: usize = 4000;
const STEPS: usize = 2000;
const GRID_RATES: [f64; 4] = [0.003, 0.01, 0.03, 0.1];
const FLOAT_RATES: [f64; 4] = [0.0003, 0.001, 0.003, 0.01];

/// The results table, as Markdown.
#[derive(Parser)]
struct Args {
    /// The folder with the four IDX files, gzipped or plain.
    #[arg(long, default_value = "/usr/share/datasets/fashion-mnist")]
    data: PathBuf,
    /// cpu, cuda or metal.
    #[arg(long, default_value = "cpu", value_parser = common::device)]
    device: Device,
}

struct Study {
    train: Images,
    validation: Images,
    test: Images,
    floats: Vec<HashMap<String, Tensor>>,
}

impl Study {
    /// For each seed: the float model, trained further if there is a schedule, exported and loaded.
    fn models(&self, config: &Config, schedule: Option<Schedule>) -> Result<Vec<Mlp>> {
        let (device, folder) = (self.train.pixels.device(), tempfile::tempdir()?);
        let file = folder.path().join("model.safetensors");
        let one = |(seed, float): (u64, &HashMap<String, Tensor>)| {
            let (model, qat) = Qat::prepare(
                config.clone(),
                VarBuilder::from_tensors(float.clone(), DType::F32, device),
                Mlp::builder(784, 32),
            )?;
            qat.calibrate(|| model.forward(&self.train.slice(0, 1024)?.pixels).map(drop))?;
            if let Some(schedule) = &schedule {
                model.train(&qat, schedule.clone(), &self.train, 0.0, seed + 100, || {})?;
            }
            qat.export(&file)?;
            Ok(Qat::load(&file, device, Mlp::builder(784, 32))?.0)
        };
        SEEDS.into_iter().zip(&self.floats).map(one).collect()
    }

    /// The test score at the rate with the best mean validation accuracy.
    fn tuned(
        &self,
        label: &str,
        config: &Config,
        rates: [f64; 4],
        with_rate: fn(Schedule, f64) -> Schedule,
    ) -> Result<String> {
        let mut best = (f64::MIN, 0.0, Vec::new());
        for rate in rates {
            let models = self.models(config, Some(with_rate(Schedule::new(STEPS), rate)))?;
            let (accuracy, _) = spread(&models, &self.validation)?;
            eprintln!("{label}, rate {rate}: validation {accuracy:.2}");
            if accuracy > best.0 {
                best = (accuracy, rate, models);
            }
        }
        Ok(format!("{} ({})", self.cell(&best.2)?, best.1))
    }

    fn cell(&self, models: &[Mlp]) -> Result<String> {
        spread(models, &self.test).map(|(mean, deviation)| format!("{mean:.2} ± {deviation:.2}"))
    }
}

/// The mean accuracy and its sample standard deviation.
fn spread(models: &[Mlp], images: &Images) -> Result<(f64, f64)> {
    let scores = models
        .iter()
        .map(|model| images.accuracy(|x| model.forward(x)))
        .collect::<Result<Vec<_>>>()?;
    let mean = scores.iter().sum::<f64>() / scores.len() as f64;
    Ok((
        mean,
        (scores
            .iter()
            .map(|score| (score - mean).powi(2))
            .sum::<f64>()
            / (scores.len() - 1) as f64)
            .sqrt(),
    ))
}

fn run(Args { data, device }: Args) -> Result<()> {
    let all = data::fashion_mnist(&data, "train", &device)?;
    let (train, validation) = all.split(all.count() / 6)?;
    let mut study = Study {
        train,
        validation,
        test: data::fashion_mnist(&data, "t10k", &device)?,
        floats: Vec::new(),
    };
    for seed in SEEDS {
        let (model, qat) = Qat::prepare(
            Config::float(),
            seeded_var_builder(seed, &device),
            Mlp::builder(784, 32),
        )?;
        model.train(
            &qat,
            Schedule::new(FLOAT_STEPS).float_rate(0.005),
            &study.train,
            0.0,
            seed,
            || {},
        )?;
        study.floats.push(qat.tensors()?);
    }
    let float = study.cell(&study.models(&Config::float(), None)?)?;
    let longer = study.tuned("float", &Config::float(), FLOAT_RATES, Schedule::float_rate)?;
    println!(
        "| Weights | Float | Float, same extra training | No training | STE | Sigmoid | Normalized |\n|---|---|---|---|---|---|---|"
    );
    for (width, scheme) in [
        ("4 bits", Scheme::int(4)),
        ("2 bits", Scheme::int(2)),
        ("Ternary", Scheme::ternary()),
    ] {
        let mut cells = vec![
            float.clone(),
            longer.clone(),
            study.cell(&study.models(&Config::new(scheme), None)?)?,
        ];
        for (name, method) in METHODS {
            cells.push(study.tuned(
                &format!("{width}, {name}"),
                &Config::new(scheme).method(method),
                GRID_RATES,
                Schedule::grid_rate,
            )?);
        }
        println!("| {width} | {} |", cells.join(" | "));
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::run(|| run(Args::parse()))
}
