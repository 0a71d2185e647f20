//! `candle-qat quantize`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use candle_core::Device;
use candle_qat::llm::{Format, Model, Quantize, TensorType, Text};
use candle_qat::parallel::Team;
use candle_qat::{Method, Products};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgGroup, Args, ValueEnum};
use indicatif::HumanDuration;

use crate::display::Display;
use crate::log::{print, say};
use crate::{estimate, freed_memory, hub, report, size};

/// A file this many times as large as with an embedding of 8 bits gets a note.
const MUCH_LARGER: f64 = 1.1;

const fn int(bits: u8) -> Format {
    Format::Int {
        bits,
        group_size: 64,
    }
}

const FORMATS: [(&str, Format); 25] = [
    ("q4_0", Format::Q4_0),
    ("q4_1", Format::Q4_1),
    ("q5_0", Format::Q5_0),
    ("q8_0", Format::Q8_0),
    ("q2_0", Format::Q2_0),
    ("q2_k_s", Format::Q2_K_S),
    ("q2_k", Format::Q2_K),
    ("q3_k_s", Format::Q3_K_S),
    ("q3_k_m", Format::Q3_K_M),
    ("q3_k_l", Format::Q3_K_L),
    ("iq4_xs", Format::IQ4_XS),
    ("iq4_nl", Format::IQ4_NL),
    ("q4_k_s", Format::Q4_K_S),
    ("q4_k_m", Format::Q4_K_M),
    ("q5_k_s", Format::Q5_K_S),
    ("q5_k_m", Format::Q5_K_M),
    ("q5_1", Format::Q5_1),
    ("q6_k", Format::Q6_K),
    ("q3_k", Format::Q3_K_M),
    ("q4_k", Format::Q4_K_M),
    ("q5_k", Format::Q5_K_M),
    ("int2", int(2)),
    ("int3", int(3)),
    ("int4", int(4)),
    ("int8", int(8)),
];

fn format_parser() -> impl TypedValueParser<Value = Format> {
    PossibleValuesParser::new(FORMATS.map(|(name, _)| name)).try_map(|name| {
        let named = FORMATS
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(&name));
        named.map(|&(_, format)| format).ok_or("no such format")
    })
}

#[derive(Args)]
#[command(group(ArgGroup::new("kind").required(true)))]
pub struct QuantizeArgs {
    /// A Hugging Face folder, a GGUF file, or a Hub id: `OWNER/NAME[@REVISION][/FILE.gguf]`.
    model: PathBuf,
    /// Text to tune on: plain, records with a `text` field (JSON, JSON Lines, CSV), or JSON Lines of
    /// `messages`, or of `prompt` and `completion`. Without it the model writes its own.
    #[arg(long, value_name = "FILE")]
    text: Option<PathBuf>,
    /// Write a GGUF file of at most this size, such as 91.7MB or 3.5GiB, with the best type for each
    /// tensor.
    #[arg(long, group = "kind", value_parser = size::parse)]
    size: Option<u64>,
    /// The int formats write a compressed-tensors folder, the others a GGUF file. q4_0, q4_1, q5_0 and
    /// q8_0 leave the embedding as it is; the rest are llama.cpp's presets, with their sizes.
    #[arg(long, group = "kind", ignore_case = true, value_parser = format_parser())]
    format: Option<Format>,
    /// The type of the embedding and the head in a GGUF file, such as q8_0 or q6_k.
    #[arg(long, value_name = "TYPE")]
    embedding: Option<TensorType>,
    /// Keep to the types that candle reads: no IQ types, and no Q2_0.
    #[arg(long)]
    for_candle: bool,
    /// Leave these types out, for a runtime that lacks them, as in q2_0 or iq2_xxs,iq2_xs.
    #[arg(long, value_name = "TYPES", value_delimiter = ',')]
    without: Vec<TensorType>,
    /// Take about this long, such as 20m or 2h, with as many steps and windows as fit.
    #[arg(long, value_parser = humantime::parse_duration)]
    time: Option<Duration>,
    /// The memory that a rank may take, such as 8GB [default: what is free].
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    memory: Option<u64>,
    /// Print the time, memory and disk that the run would take, and stop.
    #[arg(long)]
    dry_run: bool,
    /// Weights that share a scale, for the int formats [default: 64].
    #[arg(long, value_name = "N")]
    group_size: Option<usize>,
    /// The file or folder to write [default: the model's name and the format or size, in the current folder].
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
    /// How to round while tuning; `nearest` does not tune.
    #[arg(long, value_enum, default_value = "sigmoid")]
    rounding: RoundingName,
    /// Optimizer steps for each block; after error feedback it takes a quarter of them [default: 256].
    #[arg(long, value_name = "N")]
    steps: Option<usize>,
    /// Steps of the last pass, which fits all scales to the float model's predictions [default: an
    /// eighth of --steps, or a quarter below 3 bits].
    #[arg(long, value_name = "N")]
    distil_steps: Option<usize>,
    /// Windows to tune the blocks on [default: 128].
    #[arg(long, value_name = "N")]
    windows: Option<usize>,
    /// Tokens in a window [default: 256].
    #[arg(long, value_name = "N")]
    context: Option<usize>,
    /// Windows in a step, over all ranks [default: 1 for each rank].
    #[arg(long, value_name = "N")]
    batch: Option<usize>,
    /// Picks the windows and their order, and the model's own text.
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// The precision of matrix products while tuning; fewer bits are used only where they are faster
    /// [default: 16-bit, but f32 for 8 bits].
    #[arg(long, value_enum, ignore_case = true)]
    products: Option<ProductsName>,
    /// Print the closing report, or the estimate of a dry run, as one JSON object.
    #[arg(long)]
    json: bool,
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
    #[value(name = "16-bit")]
    Bits16,
    Bf16,
    F32,
}

fn keeps_embedding(format: Format) -> bool {
    matches!(
        format,
        Format::Q4_0 | Format::Q4_1 | Format::Q5_0 | Format::Q8_0
    )
}

impl QuantizeArgs {
    fn format(&self) -> Result<Format> {
        Ok(
            match (self.format.or(self.size.map(Format::Size)), self.group_size) {
                (Some(Format::Int { bits, .. }), Some(group_size)) => {
                    Format::Int { bits, group_size }
                }
                (Some(format), None) => format,
                (Some(format), Some(32)) if keeps_embedding(format) => format,
                _ => bail!(
                    "GGUF types have groups of 32, or others of their own; leave out --group-size, or choose an int format"
                ),
            },
        )
    }

    /// The output. A name that the user has not chosen replaces nothing.
    fn out(&self) -> Result<PathBuf> {
        if let Some(out) = &self.out {
            return Ok(out.clone());
        }
        let model = self.model.canonicalize().unwrap_or(self.model.clone());
        let name = model
            .file_name()
            .unwrap_or("model".as_ref())
            .to_string_lossy();
        let named = FORMATS
            .iter()
            .find(|(_, format)| Some(*format) == self.format);
        let kind = match (named, self.size) {
            (Some((name, Format::Int { .. })), _) => name.to_string(),
            (Some((name, _)), _) => format!("{name}.gguf"),
            (None, size) => format!("{}MB.gguf", size.unwrap_or(0) as f64 / 1e6),
        };
        let out = PathBuf::from(format!("{}-{kind}", name.trim_end_matches(".gguf")));
        if out.exists() {
            bail!(
                "{} exists; remove it, or name the output with --out",
                out.display()
            )
        }
        Ok(out)
    }

    /// What to say if the embedding, left as it is, makes the file much larger.
    fn embedding_note(&self, settings: &Quantize, model: &Model) -> Option<String> {
        self.format
            .filter(|&format| keeps_embedding(format) && self.embedding.is_none())?;
        // The run itself names what keeps a size from being known.
        let megabytes = |settings: &Quantize| Some(settings.file_size(model).ok()? as f64 / 1e6);
        let (size, smaller) = (
            megabytes(settings)?,
            megabytes(&settings.clone().embedding(TensorType::Q8_0))?,
        );
        (size > MUCH_LARGER * smaller).then(|| {
            format!("note: this format leaves the embedding as it is, for a file of {size:.1} MB; --embedding q8_0 gives {smaller:.1} MB, and --size chooses every type")
        })
    }

    fn settings(&self, team: &Team) -> Result<Quantize> {
        let method = match self.rounding {
            RoundingName::Sigmoid => Some(Method::Sigmoid),
            RoundingName::Normalized => Some(Method::Normalized),
            RoundingName::Ste => Some(Method::Ste),
            RoundingName::Nearest => None,
        };
        let mut settings = Quantize::new(self.format()?)
            .method(method)
            .seed(self.seed)
            .team(team);
        settings = self
            .embedding
            .into_iter()
            .fold(settings, Quantize::embedding);
        if self.for_candle {
            settings = settings.for_candle();
        }
        let products = self.products.map(|name| match name {
            ProductsName::Bits16 => Products::Bits16,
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
        settings = self
            .without
            .iter()
            .copied()
            .fold(settings, Quantize::without);
        settings = self.time.into_iter().fold(settings, Quantize::time);
        settings = self.memory.into_iter().fold(settings, Quantize::memory);
        Ok(self.batch.into_iter().fold(settings, Quantize::batch))
    }

    pub fn run(&self, device: &Device, team: &Team) -> Result<()> {
        let settings = self.settings(team)?;
        let out = team.run(|| self.out())?;
        // Rank 0 fills the cache first, and the others then find the model there.
        let is_first = team.rank() == 0;
        let found = team.run(|| is_first.then(|| hub::locate(&self.model)).transpose())?;
        let model = Model::open(found.map_or_else(|| hub::locate(&self.model), Ok)?, device)?;
        let text = self
            .text
            .as_ref()
            .map_or(Ok(Text::generated()), Text::open)?;
        let estimate = settings.estimate(&model, &text, &out)?;
        let settings = settings.following(&estimate);
        if self.dry_run {
            let printed = if self.json {
                estimate::json(&estimate).to_string()
            } else {
                estimate::lines(&estimate).join("\n")
            };
            if is_first {
                print(&(printed + "\n"))?;
            }
            return Ok(());
        }
        let mut release = freed_memory::release_before_writing();
        if !is_first {
            return Ok(settings
                .run_and_report(&model, &text, &out, release)
                .map(drop)?);
        }
        let mut notes = estimate::lines(&estimate);
        notes.extend(self.embedding_note(&settings, &model));
        let mut display = Display::new(estimate.time)?;
        let outcome = settings.run_and_report(&model, &text, &out, |progress| {
            // A run that is refused prints only its error.
            notes.drain(..).for_each(say);
            release(progress);
            display.show(progress)
        });
        display.bar.finish_and_clear();
        let report = outcome?;
        say(format_args!(
            "wrote {} in {}",
            out.display(),
            HumanDuration(display.bar.elapsed())
        ));
        for note in &report.notes {
            say(format_args!("note: {note}"));
        }
        let printed = match self.json {
            true => format!("{}\n", report::json(&report)),
            false => report::table(&report)?,
        };
        Ok(print(&printed)?)
    }
}
