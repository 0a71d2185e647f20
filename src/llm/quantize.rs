//! The course of a run: a model is read, given its types, tuned block by block and as a whole, and written.

use std::hash::{DefaultHasher, Hasher};
use std::path::Path;

use candle_core::{Context, Result, bail};

use super::progress::{Meter, Progress, Stage};
use super::read::stored_model::Model;
use super::read::text::Text;
use super::report::Report;
use super::tune::first_pass::{FirstPass, Part};
use super::tune::last_pass::Distil;
use super::tune::quantized::Quantized;
use super::tune::settings::Quantize;
use super::tune::streams::Streams;
use super::tune::types::format::Format;
use super::tune::types::layout::Plan;
use super::tune::types::menu::Menu;
use super::tune::windows::{Calibration, Windows};
use super::tune::workspace::{Piece, Workspace};
use super::write::output::{Output, check_output};
use crate::error::Locate;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::products::with_products;
use crate::parallel::team::Team;

/// The model writes a window through one block in about the time of this many steps of tuning.
const STEPS_PER_WRITTEN_WINDOW: f64 = 0.6;

/// What a run leaves for its report.
struct Outcome {
    plan: Plan,
    held_out: Vec<u32>,
}

impl Quantize {
    /// Quantizes a model, and writes it to `out` atomically.
    ///
    /// A generated text, the types and all that is finished are kept in `out` + `.partial` until the
    /// end. The same call after a kill goes on from them, starts the last pass anew, and gives the
    /// same output as a run that was not stopped. It may also go on with another number of ranks.
    pub fn run(
        &self,
        model: &Model,
        text: &Text,
        out: impl AsRef<Path>,
        progress: impl FnMut(Progress),
    ) -> Result<()> {
        self.team.run(|| {
            self.run_in_precision(model, text, out.as_ref(), progress)
                .map(drop)
        })
    }

    /// [`run`](Self::run), with the same output, which it then opens and scores.
    pub fn run_and_report(
        &self,
        model: &Model,
        text: &Text,
        out: impl AsRef<Path>,
        mut progress: impl FnMut(Progress),
    ) -> Result<Report> {
        let (out, mut total) = (out.as_ref(), 0);
        self.team.run(|| {
            let Outcome { plan, held_out } = self.run_in_precision(model, text, out, |now| {
                total = now.total;
                progress(now);
            })?;
            progress(Progress {
                done: total,
                total,
                stage: Stage::Report,
                block: None,
                resumed: false,
            });
            let score = || {
                with_products(Products::F32, || self.report(model, &plan, out, &held_out))?
                    .into_bytes()
            };
            let sent = self.team.first("the report", || {
                score().at(format_args!(
                    "{} is written, but could not be scored",
                    out.display()
                ))
            });
            Report::from_bytes(&sent?)
        })
    }

    /// The bytes of the GGUF file, without making it. For [`Format::Size`], the fewest that can be asked for.
    pub fn file_size(&self, model: &Model) -> Result<u64> {
        let overhead = Output::plan(model, &model.tokenizer(), self.format)?.overhead(model)?;
        Ok(
            overhead.context("only a GGUF format's size is known before it is written")?
                + self.menu(model)?.smallest(model)?,
        )
    }

    /// The bytes that a size leaves for the matrices.
    fn budget(&self, model: &Model, menu: &Menu, output: &Output) -> Result<u64> {
        let (Format::Size(bytes), Some(overhead)) = (self.format, output.overhead(model)?) else {
            return Ok(u64::MAX);
        };
        let smallest = overhead + menu.smallest(model)?;
        if bytes < smallest {
            bail!(
                "{} does not fit in {bytes} bytes; its smallest file has {smallest}, so ask for {:.1}MB or more",
                model.path.display(),
                smallest.div_ceil(100_000) as f64 / 10.0
            )
        }
        Ok(bytes - overhead)
    }

    fn run_in_precision(
        &self,
        model: &Model,
        text: &Text,
        out: &Path,
        mut progress: impl FnMut(Progress),
    ) -> Result<Outcome> {
        // The caller's own models keep their precision, should it run any meanwhile.
        let mut progress = |now| with_products(Products::F32, || progress(now));
        with_products(self.products_for(model), || {
            self.tune(model, text, out, &mut progress)
        })
    }

    fn tune(
        &self,
        model: &Model,
        text: &Text,
        out: &Path,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<Outcome> {
        self.team.require_same(
            "their settings",
            &format!("{} {}", self.description(), out.display()),
        )?;
        self.team.first("checking the output", || {
            let inputs = [&*model.path, &text.origin];
            check_output(out, self.format.target(), inputs)
                .at(format_args!("cannot write {}", out.display()))?;
            Ok(Vec::new())
        })?;
        self.check()?;
        let (menu, tokenizer) = (self.menu(model)?, model.tokenizer());
        let output = Output::plan(model, &tokenizer, self.format)?;
        let budget = self.budget(model, &menu, &output)?;
        let calibration = self.calibration(model, &tokenizer, text)?;
        drop(tokenizer);
        let description = self.describe(model, &calibration)?;
        self.team
            .require_same("their model or text", &description)?;
        let workspace = Workspace::open(out, &description, &self.team)?;

        let first_pass = FirstPass {
            settings: self,
            model,
            menu: &menu,
            budget,
        };
        let mut meter = Meter::new(self.work(model, &calibration, &first_pass), progress);
        let windows = match calibration {
            Calibration::Drawn(windows) => windows,
            Calibration::ToWrite(openings) => {
                let report = |share, resumed| meter.share(Stage::Writing, share, resumed);
                self.share_out(self.write_text(
                    model,
                    &openings,
                    self.own_windows(),
                    &workspace,
                    report,
                )?)
            }
        };
        let mut quantized = first_pass.run(
            &windows.blocks,
            workspace,
            |part, share, resumed| match part {
                Part::Survey => meter.share(Stage::Survey, share, resumed),
                Part::Vocabulary => meter.share(Stage::Embedding, share, resumed),
            },
        )?;
        self.tune_blocks(&quantized, &windows, &mut meter)?;

        let plan = quantized.plan.clone();
        self.team.first("writing the output", || {
            quantized.workspace.team = Team::alone();
            quantized
                .workspace
                .publish(out, |path| output.write(&quantized, path))?;
            quantized.into_workspace().remove().map(|()| Vec::new())
        })?;
        Ok(Outcome {
            plan,
            held_out: windows.held_out,
        })
    }

    fn steps_per_block(&self) -> usize {
        self.method.map_or(1, |_| self.steps)
    }

    /// The work of each stage, in steps of tuning a block.
    fn work(
        &self,
        model: &Model,
        calibration: &Calibration,
        first_pass: &FirstPass,
    ) -> [(Stage, usize); 6] {
        let (blocks, [survey, embedding]) = (model.architecture.blocks, first_pass.work());
        let writing = match calibration {
            Calibration::Drawn(_) => 0,
            Calibration::ToWrite(_) => {
                ((self.own_windows() * blocks) as f64 * STEPS_PER_WRITTEN_WINDOW) as usize
            }
        };
        let in_steps = |work: usize| work.div_ceil(self.windows_per_step());
        [
            (Stage::Writing, in_steps(writing)),
            (Stage::Survey, in_steps(survey)),
            (Stage::Embedding, in_steps(embedding)),
            (Stage::Blocks, blocks * self.steps_per_block()),
            (Stage::LastPass, self.last_steps() * 2 * blocks),
            (Stage::Report, 0),
        ]
    }

    /// Tunes the blocks in turn, and then together.
    fn tune_blocks(
        &self,
        quantized: &Quantized,
        windows: &Windows,
        meter: &mut Meter,
    ) -> Result<()> {
        let kept = (0..quantized.model.architecture.blocks)
            .map(|block| quantized.workspace.has(Piece::Block(block)));
        let (kept, steps) = (kept.collect::<Result<Vec<_>>>()?, self.steps_per_block());
        let streams = self
            .method
            .filter(|_| kept.contains(&false))
            .map(|_| Streams::new(quantized, &windows.blocks, self.context))
            .transpose()?;
        for (block, resumed) in kept.into_iter().enumerate() {
            let mut report =
                |step| meter.count(Stage::Blocks, block * steps + step, Some(block), resumed);
            report(0);
            self.tune_block(quantized, block, resumed, streams.as_ref(), &mut report)
                .at(format_args!("block {block}"))?;
            report(steps);
        }
        drop(streams);
        let distil = Distil {
            quantized,
            steps: self.last_steps(),
            batch: self.windows_per_step(),
            context: self.context,
        };
        if distil.steps > 0 {
            let report = |visits| meter.count(Stage::LastPass, visits, None, false);
            distil.run(&windows.last_pass, report).at("the last pass")?;
        }
        Ok(())
    }

    /// The settings, and a hash of the tokens and the weights.
    fn describe(&self, model: &Model, calibration: &Calibration) -> Result<String> {
        let mut hasher = DefaultHasher::new();
        calibration.hash_into(&mut hasher);
        model.hash_weights(&mut hasher)?;
        Ok(format!(
            "candle-qat {}\n{}\n{:?}\ninputs {:016x}\n",
            env!("CARGO_PKG_VERSION"),
            self.description(),
            model.architecture,
            hasher.finish()
        ))
    }
}
