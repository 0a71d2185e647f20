//! The call of `Compress`, which is the same for every model, and what is printed of it.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use candle_core::Tensor;
use candle_nn::VarBuilder;
use candle_qat::compress::{Compress, Loss, Progress};
use candle_qat::{Config, Method, Qat, Scheme};
use serde_json::json;

use crate::baseline::{self, Baseline};
use crate::inputs::{CPU, Inputs};
use crate::score::Score;
use crate::{Args, Rounding, Size};

/// One run of the example.
pub struct Job {
    pub inputs: Inputs,
    id: &'static str,
    args: Args,
    out: PathBuf,
}

impl Job {
    pub fn new(id: &'static str, args: Args, inputs: Inputs) -> Result<Self> {
        let default = || inputs.folder.join("small.safetensors");
        let out = args.out.clone().unwrap_or_else(default);
        ensure!(
            out.file_name().is_some() && !out.is_dir(),
            "{} is a folder; give --out the name of a file",
            out.display()
        );
        let folder = Path::new(".").join(&out).with_file_name("");
        std::fs::create_dir_all(&folder)
            .and_then(|()| tempfile::tempfile_in(&folder))
            .with_context(|| format!("cannot write {}; choose another --out", out.display()))?;
        Ok(Self {
            inputs,
            id,
            args,
            out,
        })
    }

    /// Makes the model small, exports it, and prints how the file does.
    ///
    /// `test` is given the float model and the one from the file.
    pub fn run<M, S>(
        &self,
        loss: Loss,
        build: impl Fn(VarBuilder<'static>) -> candle_core::Result<M>,
        samples: &[S],
        forward: impl Fn(&mut M, &S) -> candle_core::Result<Tensor>,
        test: impl Fn(&mut M, &mut M) -> Result<Score>,
    ) -> Result<()> {
        let (args, inputs) = (&self.args, &self.inputs);
        let score = |file: &Path| {
            let (mut small, _) = Qat::load(file, CPU, |_, vb| build(vb))?;
            test(&mut build(inputs.weights()?)?, &mut small)
        };
        let make_baseline = || {
            let prepare = |config| {
                Qat::prepare(config, inputs.weights()?, |_, vb| build(vb))
                    .map_err(anyhow::Error::from)
            };
            let (config, values) = baseline::plan(&prepare(Config::new(Scheme::int(8)))?.1)?;
            let (mut model, qat) = prepare(config)?;
            let mut some = samples.iter().take(baseline::CALIBRATION_SAMPLES);
            qat.calibrate(|| some.try_for_each(|sample| forward(&mut model, sample).map(drop)))?;
            let file = inputs.folder.join("baseline.safetensors");
            qat.export(&file)?;
            drop((model, qat));
            let (bytes, score) = (file.metadata()?.len(), score(&file)?);
            Ok(Baseline {
                values,
                bytes,
                score,
            })
        };
        let baseline = inputs.cached("baseline", (), make_baseline)?;

        let mut compress = match (args.bits, args.size) {
            (Some(bits), _) => Compress::bits(bits),
            (_, Some(Size::Bytes(bytes))) => Compress::size(bytes),
            _ => Compress::size(baseline.bytes),
        };
        if let Rounding::Ste = args.rounding {
            compress = compress.method(Method::Ste);
        }
        if let Some(steps) = args.steps {
            compress = compress.steps(steps as usize);
        }
        if let Some(time) = args.time {
            compress = compress.time(time);
        }
        let measure = if matches!(loss, Loss::Kl) {
            "KL"
        } else {
            "squared error"
        };
        let start = Instant::now();
        let (model, qat, report) = compress.loss(loss).progress(printer()).run(
            inputs.weights()?,
            |_, vb| build(vb),
            samples,
            &forward,
        )?;
        let seconds = start.elapsed().as_secs_f64();
        qat.export(&self.out)?;

        // What is scored is the file, not the model that was tuned.
        drop((model, qat));
        eprintln!("scoring {}", self.out.display());
        let (bytes, score) = (self.out.metadata()?.len(), score(&self.out)?);
        let bits = |bytes: u64| 8.0 * bytes as f64 / baseline.values as f64;
        if args.json {
            let figures = |bytes, score: &Score| json!({"bytes": bytes, "bits": bits(bytes), "error": score.error, "task": score.task.1});
            let mut all = figures(bytes, &score);
            all["model"] = json!(self.id);
            all["error_name"] = json!(measure);
            all["task_name"] = json!(score.task.0);
            all["seconds"] = json!(seconds);
            all["peak_bytes"] = json!(peak_bytes());
            all["baseline"] = figures(baseline.bytes, &baseline.score);
            all["report"] = serde_json::to_value(&report)?;
            println!("{all}");
            return Ok(());
        }

        println!("{report}");
        for [input, before, after] in &score.shown {
            println!("\n{input}\n  before: {before}\n  after:  {after}");
        }
        println!(
            "\n{} on inputs from other sources than the samples:",
            self.id
        );
        println!(
            "{:26}{:>7}{:>7}{measure:>15}  {}",
            "", "MB", "bits", score.task.0
        );
        for (name, bytes, score) in [
            ("4 bits, groups of 32", baseline.bytes, &baseline.score),
            ("Compress", bytes, &score),
        ] {
            let (megabytes, bits) = (bytes as f64 / 1e6, bits(bytes));
            let (error, percent) = (score.error, 100.0 * score.task.1);
            println!("{name:26}{megabytes:7.2}{bits:7.2}{error:15.4}  {percent:.1}%");
        }
        let memory = peak_bytes().map(|bytes| format!(" in {:.1} GB", bytes as f64 / 1e9));
        let (memory, out) = (memory.unwrap_or_default(), self.out.display());
        println!("\nThe call took {seconds:.0} s{memory}. The model is in {out}");
        Ok(())
    }
}

/// Prints a line for each stage, and for each tenth of the work.
fn printer() -> impl Fn(Progress) {
    let last = Cell::new(None);
    move |progress| {
        let now = Some((progress.stage, (10.0 * progress.done) as u32));
        if last.replace(now) != now {
            eprintln!("{progress}");
        }
    }
}

/// The most memory that the process has held, where the system is Linux.
fn peak_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.split_once("VmHWM:")?.1.split_whitespace().next()?;
    Some(1024 * kilobytes.parse::<u64>().ok()?)
}
