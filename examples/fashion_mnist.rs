//! A CNN with BatchNorm on Fashion-MNIST, taken to 2-bit weights and 4-bit activations.
//! The first and the last layer keep 8-bit weights, and the image keeps its 8 bits.
//!
//! Built with the feature `mpi` and started by `mpirun`, the ranks share each batch.

mod common;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use candle_core::{DType, Device, Module, ModuleT, Tensor};
use candle_nn::{BatchNormConfig, Conv2dConfig, VarBuilder, loss::cross_entropy};
use candle_qat::nn::{Conv2d, Linear, WithBatchNorm, max_pool2d};
use candle_qat::parallel::Team;
use candle_qat::{Batches, Config, Method, Qat, Schedule, Scheme, Trainer, seeded_var_builder};
use clap::Parser;
use common::data::{self, Images};
use common::plot::{self, Chart};
use common::{METHODS, Table};
use indicatif::ProgressDrawTarget;

const BATCH: usize = 64;
/// Checkpoints, and points of the plot, in each stage.
const STOPS: usize = 12;

/// 2-bit weights and 4-bit activations on Fashion-MNIST.
#[derive(Debug, Parser)]
struct Args {
    /// The folder with the four IDX files, gzipped or plain.
    #[arg(long, default_value = "/usr/share/datasets/fashion-mnist")]
    data: PathBuf,
    /// The folder for checkpoints, exported models and the plot.
    #[arg(long, default_value = "target/fashion_mnist")]
    out: PathBuf,
    /// Fixes the initial weights and the order of batches.
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Steps of float training. Each rounding then gets half as many.
    #[arg(long, default_value_t = 3600)]
    steps: usize,
    /// Go on from the checkpoints of a run with the same seed and steps.
    #[arg(long)]
    resume: bool,
    /// Print only the accuracies, as JSON.
    #[arg(long)]
    json: bool,
    /// cpu, cuda or metal.
    #[arg(long, default_value = "cpu", value_parser = common::device)]
    device: Device,
}

struct Cnn {
    convs: [WithBatchNorm<Conv2d>; 2],
    hidden: Linear,
    head: Linear,
}

impl Cnn {
    fn new(qat: &Qat, vb: VarBuilder) -> candle_core::Result<Self> {
        let conv = |inputs: usize, outputs: usize, index: usize| {
            let same = Conv2dConfig {
                padding: 1,
                ..Default::default()
            };
            let conv =
                qat.conv2d_no_bias(inputs, outputs, 3, same, vb.pp(format!("conv{index}")))?;
            qat.batch_norm(
                conv,
                BatchNormConfig::default(),
                vb.pp(format!("norm{index}")),
            )
        };
        Ok(Self {
            convs: [conv(1, 16, 1)?, conv(16, 32, 2)?],
            hidden: qat.linear(32 * 7 * 7, 128, vb.pp("hidden"))?,
            head: qat.linear(128, 10, vb.pp("head"))?,
        })
    }
}

impl ModuleT for Cnn {
    fn forward_t(&self, images: &Tensor, train: bool) -> candle_core::Result<Tensor> {
        let stage = |x: Tensor, conv: &WithBatchNorm<Conv2d>| {
            max_pool2d(&conv.forward_t(&x, train)?, 2, 2)?.relu()
        };
        let features = self
            .convs
            .iter()
            .try_fold(images.clone(), stage)?
            .flatten_from(1)?;
        self.head.forward(&self.hidden.forward(&features)?.relu()?)
    }
}

fn config(method: Method) -> Config {
    Config::new(Scheme::int(2).signed_scales())
        .activations(Scheme::uint(4))
        .weights_for("conv1", Scheme::int(8))
        .activations_for("conv1", Scheme::uint(8))
        .weights_for("head", Scheme::int(8))
        .method(method)
}

struct Run {
    args: Args,
    team: Team,
    train: Images,
    validation: Images,
}

impl Run {
    /// This rank's share of the training images with these indices.
    fn share(&self, indices: impl IntoIterator<Item = u32>) -> candle_core::Result<Images> {
        self.train.select(&Tensor::from_iter(
            self.team.share(indices),
            &self.args.device,
        )?)
    }

    /// Trains one stage, or what is left of it. Returns the step, k, and the soft and the hard
    /// validation accuracy at each stop that had a k.
    fn fit(&self, name: &str, model: &Cnn, qat: &Qat, schedule: Schedule) -> Result<Vec<[f64; 4]>> {
        let Args {
            out,
            seed,
            resume,
            device,
            json,
            ..
        } = &self.args;
        let (steps, is_first) = (schedule.steps(), self.team.rank() == 0);
        let [checkpoint, log] = ["checkpoint.safetensors", "log.json"].map(|ending| {
            out.join(format!(
                "{name}-seed{seed}-steps{}.{ending}",
                self.args.steps
            ))
        });
        let (mut trainer, mut points) = (Trainer::new(qat, schedule)?, Vec::<[f64; 4]>::new());
        if *resume && checkpoint.exists() {
            trainer.load(&checkpoint)?;
            // The log serves only the plot, so a run goes on without it.
            points = serde_json::from_slice(&std::fs::read(&log).unwrap_or_default())
                .unwrap_or_default();
            points.retain(|point| point[0] <= trainer.steps_done() as f64);
        }
        let bar = common::progress(name, steps)?.with_position(trainer.steps_done() as u64);
        if !is_first {
            bar.set_draw_target(ProgressDrawTarget::hidden());
        } else if !json && bar.is_hidden() {
            eprintln!(
                "training: {name}, from step {} of {steps}",
                trainer.steps_done()
            );
        }
        let mut batches = Batches::new(self.train.count(), BATCH, *seed)?;
        while !trainer.is_finished() {
            let batch = self.share(batches.indices(trainer.steps_done(), device)?.to_vec1()?)?;
            trainer.step(&cross_entropy(
                &model.forward_t(&batch.pixels, true)?,
                &batch.labels,
            )?)?;
            bar.inc(1);
            let done = trainer.steps_done();
            if is_first && (done == 1 || done % steps.div_ceil(STOPS) == 0 || done == steps) {
                if let Some(k) = qat.rounding().sharpness().filter(|_| name != "float") {
                    let accuracy = || self.validation.accuracy(|x| model.forward_t(x, false));
                    points.push([done as f64, k, accuracy()?, qat.evaluate(accuracy)?]);
                    std::fs::write(&log, serde_json::to_vec(&points)?)?;
                }
                trainer.save(&checkpoint)?;
            }
        }
        Ok(points)
    }
}

fn run(args: Args, team: &Team) -> Result<()> {
    team.require_same("their flags", &format!("{args:?}"))?;
    ensure!(
        team.ranks() <= BATCH / 2,
        "a batch has {BATCH} images, and BatchNorm needs two of them on each rank; start fewer ranks"
    );
    // Rank 0 alone scores, prints and writes.
    let is_first = team.rank() == 0;
    let (device, out, steps) = (args.device.clone(), args.out.clone(), args.steps);
    let (all, test) = (
        data::fashion_mnist(&args.data, "train", &device)?,
        data::fashion_mnist(&args.data, "t10k", &device)?,
    );
    ensure!(
        all.count() >= 2 * BATCH,
        "{} has {} training images; at least {} are needed",
        args.data.display(),
        all.count(),
        2 * BATCH
    );
    if is_first {
        common::output_folder(&out)?;
    }
    let (train, validation) = all.split(all.count() / 30)?;
    let run = Run {
        args,
        team: team.clone(),
        train,
        validation,
    };
    let (mut table, mut charts) = (Table::default(), Vec::new());

    let (model, qat) = Qat::prepare(
        Config::float(),
        seeded_var_builder(run.args.seed, &device),
        Cnn::new,
    )?;
    qat.join(team)?;
    run.fit(
        "float",
        &model,
        &qat,
        Schedule::new(steps).float_rate(0.002),
    )?;
    let (float, file) = (qat.tensors()?, out.join("float.safetensors"));
    if is_first {
        candle_core::safetensors::save(&float, &file)?;
        table.add(
            "float",
            test.accuracy(|x| model.forward_t(x, false))?,
            &file,
        )?;
    }

    for (name, method) in [("ptq", Method::Ste)].into_iter().chain(METHODS) {
        // Preparing folds each BatchNorm into its convolution. Calibrating finds the activations' ranges.
        let (model, qat) = Qat::prepare(
            config(method),
            VarBuilder::from_tensors(float.clone(), DType::F32, &device),
            Cnn::new,
        )?;
        qat.join(team)?;
        let sample = run.share(0..run.train.count().min(512) as u32)?;
        qat.calibrate(|| model.forward_t(&sample.pixels, false).map(drop))?;
        if name != "ptq" {
            let points = run.fit(name, &model, &qat, Schedule::new(steps.div_ceil(2)))?;
            let line = |column: usize| {
                points
                    .iter()
                    .map(|point| (point[1].log10(), point[column]))
                    .collect()
            };
            let chart = Chart {
                title: name.to_owned(),
                axes: ["log10 k", "validation accuracy, %"],
                lines: vec![("soft", line(2)), ("hard", line(3))],
            };
            charts.extend((!points.is_empty()).then_some(chart));
        }
        if !is_first {
            continue;
        }
        let file = out.join(format!("{name}.safetensors"));
        qat.export(&file)?;
        let (exported, _) = Qat::load(&file, &device, Cnn::new)?;
        table.add(
            name,
            test.accuracy(|x| exported.forward_t(x, false))?,
            &file,
        )?;
        if method == Method::Sigmoid && !run.args.json {
            println!("{}\n", qat.summary()?);
        }
    }
    if !is_first {
        return Ok(());
    }
    if !charts.is_empty() {
        plot::save(&out.join("annealing.svg"), &charts)?;
    }
    if run.args.json {
        println!("{}", table.json());
    } else {
        println!(
            "{}\n\n2-bit weights and 4-bit activations; the first and last layers' weights, and the image, keep 8 bits.",
            table.text()
        );
        println!("The models and annealing.svg are in {}.", out.display());
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::run(|| {
        let (args, team) = (Args::parse(), Team::from_launcher()?);
        // An error on any rank is one on all. Rank 0 prints it, and its failure is that of the job.
        team.run(|| run(args, &team))
            .or_else(|error| if team.rank() == 0 { Err(error) } else { Ok(()) })
    })
}
