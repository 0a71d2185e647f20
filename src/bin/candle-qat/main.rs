//! The `candle-qat` command.

mod allocator;
mod display;
mod hub;
mod report;
mod threads;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, bail};
use candle_core::Device;
use candle_qat::llm::{Format, Model, Quantize, Text};
use candle_qat::{Method, Products};
use clap::{Args, Parser, Subcommand, ValueEnum};
use indicatif::HumanDuration;

use display::Display;

/// Trains a Llama, Mistral, Qwen2, Qwen3 or Gemma 3 model onto a low-bit grid.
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

#[derive(Args)]
struct QuantizeArgs {
    /// A Hugging Face folder, a GGUF file, or a Hub id: `OWNER/NAME[@REVISION][/FILE.gguf]`.
    model: PathBuf,
    /// Text to tune on: plain, records with a `text` field (JSON, JSON Lines, CSV), or JSON Lines of
    /// `messages`, or of `prompt` and `completion`. Without it the model writes its own.
    #[arg(long, value_name = "FILE")]
    text: Option<PathBuf>,
    /// The q formats write a GGUF file, the int formats a compressed-tensors folder.
    #[arg(long, value_enum, ignore_case = true)]
    format: FormatName,
    /// Weights that share a scale, for the int formats [default: 64].
    #[arg(long, value_name = "N")]
    group_size: Option<usize>,
    /// The file or folder to write.
    #[arg(long, value_name = "PATH")]
    out: PathBuf,
    /// How to round while tuning; `nearest` does not tune.
    #[arg(long, value_enum, default_value = "sigmoid")]
    rounding: RoundingName,
    /// Optimizer steps for each block [default: 256].
    #[arg(long, value_name = "N")]
    steps: Option<usize>,
    /// Steps of the last pass, which fits all scales to the float model's predictions [default: an
    /// eighth of --steps].
    #[arg(long, value_name = "N")]
    distil_steps: Option<usize>,
    /// Windows to tune the blocks on [default: 128].
    #[arg(long, value_name = "N")]
    windows: Option<usize>,
    /// Tokens in a window [default: 256].
    #[arg(long, value_name = "N")]
    context: Option<usize>,
    /// Windows in a step [default: 1].
    #[arg(long, value_name = "N")]
    batch: Option<usize>,
    /// Picks the windows and their order, and the model's own text.
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// The precision of matrix products while tuning; bf16 is used only where it is faster [default:
    /// bf16, but f32 for 8 bits].
    #[arg(long, value_enum, ignore_case = true)]
    products: Option<ProductsName>,
    /// Print the closing report as one JSON object.
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
struct PerplexityArgs {
    /// A Hugging Face folder, a GGUF file, or a Hub id: `OWNER/NAME[@REVISION][/FILE.gguf]`.
    model: PathBuf,
    /// Plain text, records or conversations, as for `quantize`.
    #[arg(long, value_name = "FILE")]
    text: PathBuf,
    /// Tokens in a window.
    #[arg(long, value_name = "N", default_value_t = 512)]
    context: usize,
    /// Windows to score, from the start of the text.
    #[arg(long, value_name = "N", default_value_t = 16)]
    windows: usize,
    /// Also give the KL divergence from this model.
    #[arg(long, value_name = "FLOAT_MODEL")]
    reference: Option<PathBuf>,
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum DeviceKind {
    Cpu,
    Cuda,
    Metal,
}

#[derive(Clone, Copy, ValueEnum)]
#[value(rename_all = "snake_case")]
enum FormatName {
    Q4_0,
    Q4_1,
    Q5_0,
    Q8_0,
    Int2,
    Int3,
    Int4,
    Int8,
}

#[derive(Clone, Copy, ValueEnum)]
enum RoundingName {
    Sigmoid,
    Normalized,
    Ste,
    Nearest,
}

#[derive(Clone, Copy, ValueEnum)]
enum ProductsName {
    Bf16,
    F32,
}

impl QuantizeArgs {
    fn format(&self) -> Result<Format> {
        let int = |bits| Format::Int {
            bits,
            group_size: self.group_size.unwrap_or(64),
        };
        let format = match self.format {
            FormatName::Q4_0 => Format::Q4_0,
            FormatName::Q4_1 => Format::Q4_1,
            FormatName::Q5_0 => Format::Q5_0,
            FormatName::Q8_0 => Format::Q8_0,
            FormatName::Int2 => int(2),
            FormatName::Int3 => int(3),
            FormatName::Int4 => int(4),
            FormatName::Int8 => int(8),
        };
        if !matches!(format, Format::Int { .. }) && self.group_size.is_some_and(|size| size != 32) {
            bail!(
                "GGUF formats have groups of 32; leave out --group-size, or choose an int format"
            );
        }
        Ok(format)
    }

    fn run(&self, device: &Device) -> Result<()> {
        let method = match self.rounding {
            RoundingName::Sigmoid => Some(Method::Sigmoid),
            RoundingName::Normalized => Some(Method::Normalized),
            RoundingName::Ste => Some(Method::Ste),
            RoundingName::Nearest => None,
        };
        let mut settings = Quantize::new(self.format()?).method(method).seed(self.seed);
        let products = self.products.map(|name| match name {
            ProductsName::Bf16 => Products::Bf16,
            ProductsName::F32 => Products::F32,
        });
        settings = products.into_iter().fold(settings, Quantize::products);
        settings = self.steps.into_iter().fold(settings, Quantize::steps);
        settings = self
            .distil_steps
            .into_iter()
            .fold(settings, Quantize::distil_steps);
        settings = self.windows.into_iter().fold(settings, Quantize::windows);
        settings = self.context.into_iter().fold(settings, Quantize::context);
        settings = self.batch.into_iter().fold(settings, Quantize::batch);
        let model = Model::open(hub::locate(&self.model)?, device)?;
        let text = self
            .text
            .as_ref()
            .map_or(Ok(Text::generated()), Text::open)?;
        let mut display = Display::new()?;
        let outcome =
            settings.run_and_report(&model, &text, &self.out, |progress| display.show(progress));
        display.bar.finish_and_clear();
        let report = outcome?;
        eprintln!(
            "wrote {} in {}",
            self.out.display(),
            HumanDuration(display.bar.elapsed())
        );
        if method.is_some() && report.tuned.is_none() {
            eprintln!(
                "it was not scored, as the text had no window to spare; give more text, or ask for fewer windows"
            );
        }
        let printed = match self.json {
            true => format!("{}\n", report::json(&report)),
            false => report::table(&report)?,
        };
        Ok(std::io::stdout().write_all(printed.as_bytes())?)
    }
}

impl PerplexityArgs {
    fn run(&self, device: &Device) -> Result<()> {
        let model = Model::open(hub::locate(&self.model)?, device)?;
        let reference = self
            .reference
            .as_ref()
            .map(|path| anyhow::Ok(Model::open(hub::locate(path)?, device)?))
            .transpose()?;
        let score = model.score(
            &Text::open(&self.text)?,
            self.context,
            self.windows,
            reference.as_ref(),
        )?;
        let mut out = std::io::stdout();
        if self.json {
            let json = serde_json::json!({"perplexity": score.perplexity, "kl_divergence": score.kl_divergence, "tokens": score.tokens});
            return Ok(writeln!(out, "{json}")?);
        }
        writeln!(
            out,
            "perplexity {:.3} over {} tokens",
            score.perplexity, score.tokens
        )?;
        if let Some(kl) = score.kl_divergence {
            writeln!(out, "KL divergence from the reference {kl:.5}")?;
        }
        Ok(())
    }
}

fn run(cli: Cli) -> Result<()> {
    let device = match cli.device {
        DeviceKind::Cpu => Device::Cpu,
        DeviceKind::Cuda => Device::new_cuda(0)?,
        DeviceKind::Metal => Device::new_metal(0)?,
    };
    match cli.command {
        Command::Quantize(args) => args.run(&device),
        Command::Perplexity(args) => args.run(&device),
    }
}

fn main() -> ExitCode {
    // SAFETY: no other thread has been started.
    #[allow(unsafe_code)]
    unsafe {
        allocator::keep_freed_memory();
        threads::fit_to_allowance()
    };

    run(Cli::parse()).map_or_else(
        |error| {
            // With RUST_BACKTRACE set, candle puts a backtrace into its messages.
            match error.downcast_ref() {
                Some(candle_core::Error::WithBacktrace { inner, .. }) => {
                    eprintln!("error: {inner}")
                }
                _ => eprintln!("error: {error}"),
            }
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
