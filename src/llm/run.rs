//! The course of a run: a model is read, given its types, tuned block by block and as a whole, and written.

use std::hash::{DefaultHasher, Hasher};
use std::path::Path;
use std::time::Instant;

use candle_core::{Result, bail};

use super::meter::Meter;
use super::preparation::Preparation;
use super::progress::{Progress, Stage};
use super::read::stored_model::Model;
use super::read::text::Text;
use super::tune::block_pass::{BlockPass, Visit};
use super::tune::first_pass::{FirstPass, Part};
use super::tune::forecast::seconds::Seconds;
use super::tune::last_pass::LastPass;
use super::tune::own_text::TextWriter;
use super::tune::quantized::Quantized;
use super::tune::settings::{MAX_STEPS, Quantize};
use super::tune::types::layout::{Layout, Plan};
use super::tune::windows::{Calibration, Windows};
use super::tune::workspace::{Piece, Workspace};
use super::write::output::Output;
use crate::error::Locate;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::products::with_products;
use crate::parallel::team::Team;

/// What a run leaves for its report.
pub(super) struct Outcome {
    pub(super) plan: Plan,
    /// The windows to score on. There are none if nothing was tuned.
    pub(super) held_out: Vec<u32>,
    pub(super) notes: Vec<String>,
}

pub(super) fn execute(
    settings: &Quantize,
    model: &Model,
    text: &Text,
    out: &Path,
    mut progress: impl FnMut(Progress),
) -> Result<Outcome> {
    // The caller's own models keep their precision, should it run any meanwhile.
    let mut progress = |now| with_products(Products::F32, || progress(now));
    let began = Instant::now();
    with_products(settings.products_for(model), || {
        let (prepared, calibration, output) = Preparation::new(settings, model, text, out)?;
        let likely = prepared.shape(&prepared.likely_plan);
        let run = Run {
            meter: Meter::new(&prepared.limits.seconds(&likely), began, &mut progress),
            prepared: &prepared,
            settings: &prepared.settings,
            model,
            out,
        };
        run.stages(calibration, output)
    })
}

struct Run<'a, 'b> {
    prepared: &'a Preparation<'a>,
    settings: &'a Quantize,
    model: &'a Model,
    out: &'a Path,
    meter: Meter<'b>,
}

impl Run<'_, '_> {
    fn stages(&self, calibration: Calibration, output: Output) -> Result<Outcome> {
        let (
            Self {
                settings,
                model,
                out,
                ..
            },
            &Preparation {
                ref candidates,
                budget,
                ..
            },
        ) = (self, self.prepared);
        let inputs = calibration.hasher();
        let key = self.key(inputs.clone())?;
        settings.team.require_same("their model or text", &key)?;
        let workspace = Workspace::open(out, &key, &settings.team)?;
        workspace.keep(Piece::Effort, &[self.prepared.effort_to_keep()?])?;

        let windows = self.windows(calibration, &workspace)?;
        let first_pass = FirstPass {
            settings,
            model,
            candidates,
            budget,
        };
        let mut quantized = first_pass.run(
            &windows.blocks,
            workspace,
            |part, share, resumed| match part {
                Part::Sensitivity => self.meter.tell(Stage::Survey, share, None, resumed),
                Part::Vocabulary => self.meter.tell(Stage::Embedding, share, None, resumed),
            },
        )?;
        if budget < u64::MAX && candidates.bytes(model, &quantized.plan)? > budget {
            bail!(
                "the types of the unfinished run no longer fit the size, as the model's tokenizer or chat template has grown since; undo that change, or delete types.bytes and block-* in {}.partial",
                out.display()
            )
        }
        let shape = self.prepared.shape(&quantized.plan);
        let expected = self.prepared.limits.seconds(&shape);
        let slowness = self.tune_blocks(&quantized, &windows.blocks, &expected)?;
        let has_helped = self.distil(&quantized, &windows, slowness * expected.ending)?;

        let (plan, on_experts) = (quantized.plan.clone(), quantized.note_on_experts()?);
        settings.team.first("writing the output", || {
            quantized.workspace.team = Team::alone();
            quantized.workspace.publish(out, |path| {
                output.write(&quantized, path)?;
                if settings.method.is_some() && self.key(inputs)? != key {
                    bail!("{}: its weights have changed during the run; delete {}.partial, and start again", model.path.display(), out.display())
                }
                Ok(())
            })?;
            quantized.into_workspace().remove().map(|()| Vec::new())
        })?;
        let mut notes = self.prepared.notes.clone();
        notes.extend(on_experts);
        if !has_helped {
            notes.push("the last pass did not help on text that it had not seen, so its changes were dropped".to_owned());
        }
        if settings.method.is_some() && windows.held_out.is_empty() {
            notes.push("it was not scored, as the text had no window to spare; give more text, or ask for fewer windows".to_owned());
        }
        if let Some(Layout::Gguf(dtype)) = plan.0.values().find(|layout| layout.is_recent()) {
            notes.push(format!("it holds {dtype:?}, which llama.cpp's build 9222 and Ollama do not read; for those, ask for a size without that type"));
        }
        Ok(Outcome {
            plan,
            notes,
            held_out: settings.method.map_or(Vec::new(), |_| windows.held_out),
        })
    }

    /// The settings, the model's configuration, and a hash of the tokens and the weights. An
    /// unfinished run goes on only under the same key.
    fn key(&self, mut hasher: DefaultHasher) -> Result<String> {
        self.model.hash_weights(&mut hasher)?;
        Ok(format!(
            "candle-qat {}\n{}\nArchitecture {{ {}, tied: {} }}\ninputs {:016x}\n",
            env!("CARGO_PKG_VERSION"),
            self.settings.description(self.prepared.effort),
            self.model.config.fingerprint,
            self.model.architecture.tied,
            hasher.finish()
        ))
    }

    /// The calibration windows, which the model may have to write first.
    fn windows(&self, calibration: Calibration, workspace: &Workspace) -> Result<Windows> {
        let openings = match calibration {
            Calibration::Drawn(windows) => return Ok(windows),
            Calibration::ToWrite(openings) => openings,
        };
        let (settings, prepared) = (self.settings, self.prepared);
        let writer = TextWriter {
            model: self.model,
            openings: &openings,
            workspace,
            context: settings.context,
            seed: settings.seed,
            room: prepared
                .shape(&prepared.likely_plan)
                .writing_room(prepared.limits.memory),
        };
        let report = |share, resumed| self.meter.tell(Stage::Writing, share, None, resumed);
        let written = writer.run(Windows::to_write(settings, prepared.effort), report)?;
        Ok(Windows::written(settings, prepared.effort, written))
    }

    /// In a run of a given time, the seconds that are left of it.
    fn seconds_left(&self) -> Option<f64> {
        self.settings
            .time
            .map(|time| time.as_secs_f64() - self.meter.spent())
    }

    /// The factor on the planned steps from this `block` on by which the run would end in time, if all
    /// takes `slowness` times as long as `expected`.
    fn pace(&self, block: usize, expected: &Seconds, slowness: f64) -> f64 {
        let Some(left) = self
            .seconds_left()
            .filter(|_| self.settings.steps.is_none())
        else {
            return 1.0;
        };
        let [fixed, steps] = [0, 1].map(|part| {
            expected.blocks[block..]
                .iter()
                .map(|seconds| seconds[part])
                .sum::<f64>()
        });
        let [before, distilling] = expected.last_pass;
        let (fixed, steps) = match self.settings.distil_steps {
            Some(_) => (fixed + distilling, steps),
            None => (fixed, steps + distilling),
        };
        (left / slowness - fixed - before - expected.ending) / steps
    }

    /// Tunes the blocks in turn. It returns how many times as long as `expected` they took.
    fn tune_blocks(
        &self,
        quantized: &Quantized,
        tokens: &[u32],
        expected: &Seconds,
    ) -> Result<f64> {
        let (pass, shape) = (
            BlockPass::new(self.settings, quantized, tokens)?,
            self.prepared.shape(&quantized.plan),
        );
        let (mut slowness, mut taken, mut foreseen) = (1.0, 0.0, 0.0);
        for (block, &[rounding, training]) in expected.blocks.iter().enumerate() {
            let ((course, planned), began) = (shape.course(block), Instant::now());
            let paced =
                ((planned as f64 * self.pace(block, expected, slowness)) as usize).min(MAX_STEPS);
            let steps = self.settings.team.first_count("counting steps", paced)?;
            let report = |visit| {
                let done = match visit {
                    Visit::Rounding(share) => share * rounding,
                    Visit::Training(step) => {
                        rounding + training * step as f64 / steps.max(1) as f64
                    }
                };
                let share =
                    (block as f64 + done / (rounding + training)) / expected.blocks.len() as f64;
                self.meter
                    .tell(Stage::Blocks, share, Some(block), pass.has(block))
            };
            report(Visit::Rounding(0.0));
            pass.visit(block, (course, steps), report)
                .at(format_args!("block {block}"))?;
            report(Visit::Training(steps.max(1)));
            if !pass.has(block) {
                taken += began.elapsed().as_secs_f64();
                foreseen += rounding + training * steps as f64 / planned.max(1) as f64;
                slowness = taken / foreseen;
            }
        }
        Ok(slowness)
    }

    /// Tunes all scales together, and returns false if that was in vain. A run of a given time keeps so many
    /// seconds for its `ending`.
    fn distil(&self, quantized: &Quantized, windows: &Windows, ending: f64) -> Result<bool> {
        let (settings, left) = (self.settings, || {
            self.seconds_left().unwrap_or(0.0) - ending
        });
        let follows_clock = settings.time.is_some() && settings.distil_steps.is_none();
        let last_pass = LastPass {
            quantized,
            steps: self.prepared.effort.last_steps,
            seconds_left: follows_clock.then_some(&left),
            batch: settings.windows_per_step(),
            context: settings.context,
        };
        match last_pass.steps {
            0 => Ok(true),
            _ => last_pass
                .run(windows, |share, resumed| {
                    self.meter.tell(Stage::LastPass, share, None, resumed)
                })
                .map(|kept| kept > 0.0)
                .at("the last pass"),
        }
    }
}
