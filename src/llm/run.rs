//! The course of a run: a model is read, given its types, tuned block by block and as a whole, and written.

use std::hash::{DefaultHasher, Hasher};
use std::path::Path;

use candle_core::{Result, bail};

use super::progress::{Meter, Progress, Stage};
use super::read::stored_model::Model;
use super::read::text::Text;
use super::tune::block_pass::BlockPass;
use super::tune::first_pass::{FirstPass, Part};
use super::tune::last_pass::LastPass;
use super::tune::own_text::TextWriter;
use super::tune::quantized::Quantized;
use super::tune::settings::Quantize;
use super::tune::types::candidates::Candidates;
use super::tune::types::format::Format;
use super::tune::types::layout::Plan;
use super::tune::windows::{Calibration, Windows};
use super::tune::workspace::Workspace;
use super::write::output::{Output, check_output};
use crate::error::{Locate, listing};
use crate::kernel::layer::matmul::product::Products;
use crate::ops::products::with_products;
use crate::parallel::team::Team;

/// The model writes a window through one block in about the time of this many steps of tuning.
const STEPS_PER_WRITTEN_WINDOW: f64 = 0.6;

/// What a run leaves for its report.
pub(super) struct Outcome {
    pub(super) plan: Plan,
    /// The windows to score on. There are none if nothing was tuned.
    pub(super) held_out: Vec<u32>,
    pub(super) notes: Vec<String>,
}

pub(super) struct Run<'a> {
    settings: &'a Quantize,
    model: &'a Model,
    text: &'a Text,
    out: &'a Path,
}

impl<'a> Run<'a> {
    pub(super) fn new(
        settings: &'a Quantize,
        model: &'a Model,
        text: &'a Text,
        out: &'a Path,
    ) -> Self {
        Self {
            settings,
            model,
            text,
            out,
        }
    }

    pub(super) fn execute(&self, mut progress: impl FnMut(Progress)) -> Result<Outcome> {
        // The caller's own models keep their precision, should it run any meanwhile.
        let mut progress = |now| with_products(Products::F32, || progress(now));
        with_products(self.settings.products_for(self.model), || {
            self.stages(&mut progress)
        })
    }

    fn stages(&self, progress: &mut dyn FnMut(Progress)) -> Result<Outcome> {
        let Self {
            settings,
            model,
            text,
            out,
        } = *self;
        self.check()?;
        let (mut candidates, tokenizer) = (Candidates::new(settings, model)?, model.tokenizer());
        let output = Output::plan(model, &tokenizer, settings.format)?;
        let budget = self.budget(&candidates, &output)?;
        candidates.copy_if_it_fits(model, budget)?;
        let mut notes = output.notes(model, &tokenizer)?;
        notes.extend(self.note_on_copies(&candidates));
        if candidates.are_copies() && settings.method.is_some() {
            // There is nothing to tune.
            let settings = settings.clone().method(None);
            return Run::new(&settings, model, text, out).stages(progress);
        }
        let calibration =
            Calibration::new(settings, model, &tokenizer, text, candidates.is_open())?;
        drop(tokenizer);
        let inputs = calibration.hasher();
        let key = self.key(inputs.clone())?;
        settings.team.require_same("their model or text", &key)?;
        let workspace = Workspace::open(out, &key, &settings.team)?;

        let first_pass = FirstPass {
            settings,
            model,
            candidates: &candidates,
            budget,
        };
        let mut meter = Meter::new(self.work(&calibration, &first_pass), progress);
        let windows = self.windows(calibration, &workspace, &mut meter)?;
        let mut quantized = first_pass.run(
            &windows.blocks,
            workspace,
            |part, share, resumed| match part {
                Part::Sensitivity => meter.share(Stage::Survey, share, resumed),
                Part::Vocabulary => meter.share(Stage::Embedding, share, resumed),
            },
        )?;
        if budget < u64::MAX && candidates.bytes(model, &quantized.plan)? > budget {
            bail!(
                "the types of the unfinished run no longer fit the size, as the model's tokenizer or chat template has grown since; undo that change, or delete types.bytes and block-* in {}.partial",
                out.display()
            )
        }
        self.tune(&quantized, &windows, &mut meter)?;

        let plan = quantized.plan.clone();
        settings.team.first("writing the output", || {
            quantized.workspace.team = Team::alone();
            quantized
                .workspace
                .publish(out, |path| {
                    output.write(&quantized, path)?;
                    if settings.method.is_some() && self.key(inputs)? != key {
                        bail!(
                            "{}: its weights have changed during the run; delete {}.partial, and start again",
                            model.path.display(),
                            out.display()
                        )
                    }
                    Ok(())
                })?;
            quantized.into_workspace().remove().map(|()| Vec::new())
        })?;
        if settings.method.is_some() && windows.held_out.is_empty() {
            notes.push("it was not scored, as the text had no window to spare; give more text, or ask for fewer windows".to_owned());
        }
        Ok(Outcome {
            plan,
            notes,
            held_out: settings.method.map_or(Vec::new(), |_| windows.held_out),
        })
    }

    /// What to say of the blocks' matrices that are copied from the source.
    fn note_on_copies(&self, candidates: &Candidates) -> Option<String> {
        let copied = candidates
            .0
            .iter()
            .filter(|matrix| matrix.spec.is_block_matrix() && matrix.options == [None]);
        match Vec::from_iter(copied.map(|matrix| matrix.spec.name())) {
            names if names.is_empty() => None,
            _ if candidates.are_copies() => Some(
                "no matrix was quantized, as the size has room for all or no type fits them"
                    .to_owned(),
            ),
            names => Some(format!(
                "these matrices stay as in the source, as the size has room for them or no type's groups divide their rows: {}",
                listing(names)
            )),
        }
    }

    /// Refuses settings and an output that would fail later, and ranks that differ in them.
    fn check(&self) -> Result<()> {
        let Self { settings, out, .. } = *self;
        let asked = format!("{} {}", settings.description(), out.display());
        settings.team.require_same("their settings", &asked)?;
        settings.team.first("checking the output", || {
            let inputs = [&*self.model.path, &self.text.origin];
            check_output(out, settings.format.target(), inputs)
                .at(format_args!("cannot write {}", out.display()))?;
            Ok(Vec::new())
        })?;
        settings.check()
    }

    /// The bytes that a size leaves for the matrices.
    fn budget(&self, candidates: &Candidates, output: &Output) -> Result<u64> {
        let (Format::Size(bytes), Some(overhead)) =
            (self.settings.format, output.overhead(self.model)?)
        else {
            return Ok(u64::MAX);
        };
        let smallest = overhead + candidates.smallest(self.model)?;
        if bytes < smallest {
            bail!(
                "{} does not fit in {bytes} bytes; its smallest file has {smallest}, so ask for {:.1}MB or more",
                self.model.path.display(),
                smallest.div_ceil(100_000) as f64 / 10.0
            )
        }
        Ok(bytes - overhead)
    }

    /// The settings, the model's configuration, and a hash of the tokens and the weights. An
    /// unfinished run goes on only under the same key.
    fn key(&self, mut hasher: DefaultHasher) -> Result<String> {
        self.model.hash_weights(&mut hasher)?;
        Ok(format!(
            "candle-qat {}\n{}\nArchitecture {{ {}, tied: {} }}\ninputs {:016x}\n",
            env!("CARGO_PKG_VERSION"),
            self.settings.description(),
            self.model.config.fingerprint,
            self.model.architecture.tied,
            hasher.finish()
        ))
    }

    /// The work of each stage, in steps of tuning a block.
    fn work(&self, calibration: &Calibration, first_pass: &FirstPass) -> [(Stage, usize); 6] {
        let (settings, blocks) = (self.settings, self.model.architecture.blocks.len());
        let [sensitivity, embedding] = first_pass.work();
        let writing = match calibration {
            Calibration::Drawn(_) => 0,
            Calibration::ToWrite(_) => {
                ((Windows::to_write(settings) * blocks) as f64 * STEPS_PER_WRITTEN_WINDOW) as usize
            }
        };
        let in_steps = |work: usize| work.div_ceil(settings.windows_per_step());
        [
            (Stage::Writing, in_steps(writing)),
            (Stage::Survey, in_steps(sensitivity)),
            (Stage::Embedding, in_steps(embedding)),
            (Stage::Blocks, blocks * settings.steps_per_block()),
            (Stage::LastPass, settings.last_steps() * 2 * blocks),
            (Stage::Report, 0),
        ]
    }

    /// The calibration windows, which the model may have to write first.
    fn windows(
        &self,
        calibration: Calibration,
        workspace: &Workspace,
        meter: &mut Meter,
    ) -> Result<Windows> {
        let (settings, openings) = match calibration {
            Calibration::Drawn(windows) => return Ok(windows),
            Calibration::ToWrite(openings) => (self.settings, openings),
        };
        let writer = TextWriter {
            model: self.model,
            openings: &openings,
            workspace,
            context: settings.context,
            seed: settings.seed,
        };
        let report = |share, resumed| meter.share(Stage::Writing, share, resumed);
        Ok(Windows::written(
            settings,
            writer.run(Windows::to_write(settings), report)?,
        ))
    }

    /// Tunes the blocks in turn, and then together.
    fn tune(&self, quantized: &Quantized, windows: &Windows, meter: &mut Meter) -> Result<()> {
        let (settings, steps) = (self.settings, self.settings.steps_per_block());
        BlockPass {
            settings,
            quantized,
        }
        .run(&windows.blocks, |block, step, resumed| {
            meter.count(Stage::Blocks, block * steps + step, Some(block), resumed)
        })?;
        let last_pass = LastPass {
            quantized,
            steps: settings.last_steps(),
            batch: settings.windows_per_step(),
            context: settings.context,
        };
        if last_pass.steps > 0 {
            let report = |visits| meter.count(Stage::LastPass, visits, None, false);
            last_pass
                .run(&windows.last_pass, report)
                .at("the last pass")?;
        }
        Ok(())
    }
}
