//! What the examples share: data sets, plots, the allocator and progress bars.
#![allow(dead_code, reason = "each example uses a part")]

pub mod data;
pub mod idx;
pub mod mlp;
pub mod plot;
#[path = "../../src/bin/candle-qat/threads.rs"]
mod threads;

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use candle_core::Device;
use candle_qat::Method;
use indicatif::{ProgressBar, ProgressStyle};

// candle frees and allocates its buffers at each step, which glibc's allocator makes slow.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

pub const METHODS: [(&str, Method); 3] = [
    ("ste", Method::Ste),
    ("sigmoid", Method::Sigmoid),
    ("normalized", Method::Normalized),
];

/// Parses `--device`.
pub fn device(name: &str) -> Result<Device> {
    Ok(match name {
        "cpu" => Device::Cpu,
        "cuda" => Device::new_cuda(0)?,
        "metal" => Device::new_metal(0)?,
        _ => anyhow::bail!("choose cpu, cuda or metal"),
    })
}

/// Makes a folder, and fails now rather than after training if it cannot be written.
pub fn output_folder(path: &Path) -> Result<()> {
    let probe = std::fs::create_dir_all(path).and_then(|()| tempfile::tempfile_in(path));
    probe
        .map(drop)
        .with_context(|| format!("cannot write to {}; choose another --out", path.display()))
}

/// A bar on standard error, if that is a terminal.
pub fn progress(label: &str, steps: usize) -> Result<ProgressBar> {
    let style =
        ProgressStyle::with_template("{prefix:>10} {bar:30} {pos}/{len}, {eta} left {msg}")?;
    Ok(ProgressBar::new(steps as u64)
        .with_style(style)
        .with_prefix(label.to_owned()))
}

/// Runs an example, and prints its error as one line, without a backtrace. It is all of `main`.
pub fn run(example: impl FnOnce() -> Result<()>) -> ExitCode {
    // SAFETY: `main` calls nothing else, so no other thread has been started.
    #[allow(unsafe_code)]
    unsafe {
        threads::fit_to_allowance()
    };
    example()
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// The test accuracy and file size of each way to make a model.
#[derive(Default)]
pub struct Table(Vec<(&'static str, f64, u64)>);

impl Table {
    pub fn add(&mut self, name: &'static str, accuracy: f64, file: &Path) -> Result<()> {
        self.0.push((name, accuracy, file.metadata()?.len()));
        Ok(())
    }

    pub fn json(&self) -> String {
        let fields: Vec<_> = self
            .0
            .iter()
            .map(|(name, accuracy, _)| format!("\"{name}\":{accuracy:.2}"))
            .collect();
        format!("{{{}}}", fields.join(","))
    }

    pub fn text(&self) -> String {
        let rows = self
            .0
            .iter()
            .map(|(name, accuracy, bytes)| format!("\n{name:<12}{accuracy:>8.2}%{bytes:>12}"));
        format!(
            "{:<12}{:>9}{:>12}{}",
            "model",
            "accuracy",
            "file bytes",
            rows.collect::<String>()
        )
    }
}
