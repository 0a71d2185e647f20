//! The `candle-qat` command.

mod allocator;
mod display;
mod estimate;
mod freed_memory;
mod hub;
mod log;
mod perplexity;
mod quantize;
mod report;
mod size;
mod threads;

use std::process::ExitCode;

use anyhow::{Result, anyhow};
use candle_core::Device;
use candle_qat::parallel::Team;
use clap::{Parser, Subcommand, ValueEnum};

use perplexity::PerplexityArgs;
use quantize::QuantizeArgs;

/// Trains a language model onto a low-bit grid.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Where to compute. A GPU needs a build with the `cuda` or `metal` feature.
    #[arg(long, global = true, value_enum, default_value = "cpu")]
    device: DeviceKind,
}

#[derive(Subcommand)]
enum Command {
    /// Quantize a model block by block. Repeat the command to resume a run that was killed.
    Quantize(QuantizeArgs),
    /// Score a model on a text.
    Perplexity(PerplexityArgs),
}

#[derive(Clone, Copy, ValueEnum)]
enum DeviceKind {
    Cpu,
    Cuda,
    Metal,
}

/// The GPU of this rank: its own among those of the host, unless the launcher shows it only one.
fn gpu(team: &Team) -> usize {
    match std::env::var("CUDA_VISIBLE_DEVICES") {
        Ok(visible) if !visible.contains(',') => 0,
        _ => team.rank_on_host(),
    }
}

fn run(cli: Cli, team: &Team) -> Result<()> {
    let device = match cli.device {
        DeviceKind::Cpu => Device::Cpu,
        DeviceKind::Cuda => Device::new_cuda(gpu(team))?,
        DeviceKind::Metal => Device::new_metal(0)?,
    };
    match cli.command {
        Command::Quantize(args) => args.run(&device, team),
        Command::Perplexity(args) if team.rank() == 0 => args.run(&device),
        Command::Perplexity(_) => Ok(()),
    }
}

/// With RUST_BACKTRACE set, candle puts a backtrace into its messages.
fn message(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(candle_core::Error::WithBacktrace { inner, .. }) => anyhow!("{inner}"),
        _ => anyhow!("{error}"),
    }
}

fn fail(error: anyhow::Error) -> ExitCode {
    log::say(format_args!("error: {}", message(error)));
    ExitCode::FAILURE
}

/// Rank 0 alone prints.
fn start(team: &Team) -> ExitCode {
    let flags = format!("{:?}", Vec::from_iter(std::env::args_os().skip(1)));
    let outcome = match team
        .require_same("their flags", &flags)
        .map(|()| Cli::try_parse())
    {
        Err(error) => Err(error.into()),
        Ok(Ok(cli)) => team.run(|| run(cli, team).map_err(message)),
        Ok(Err(usage)) => {
            let is_told = team.rank() > 0 || usage.print().is_ok();
            return ExitCode::from(if is_told { usage.exit_code() as u8 } else { 1 });
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if team.rank() == 0 => fail(error),
        Err(_) => ExitCode::FAILURE,
    }
}

fn main() -> ExitCode {
    // SAFETY: no other thread has been started.
    #[allow(unsafe_code)]
    unsafe {
        allocator::keep_freed_memory();
        threads::fit_to_allowance()
    };
    match Team::from_launcher() {
        Ok(team) => start(&team),
        // `--help` and `--version` need no other rank.
        Err(_) if Cli::try_parse().is_err_and(|usage| !usage.use_stderr()) => start(&Team::alone()),
        Err(error) => fail(error.into()),
    }
}
