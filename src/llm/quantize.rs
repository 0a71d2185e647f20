//! The course of a run: a model is read, tuned block by block and as a whole, and written.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use candle_core::Result;

use super::read::stored_model::Model;
use super::read::text::Text;
use super::report::Report;
use super::tune::last_pass::Distil;
use super::tune::settings::Quantize;
use super::tune::streams::Streams;
use super::tune::windows::Calibration;
use super::tune::workspace::Workspace;
use super::write::output::{Output, check_output};
use crate::error::Locate;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::products::with_products;

/// The model writes a window through one block in about the time of this many steps of tuning.
const STEPS_PER_WRITTEN_WINDOW: f64 = 0.6;

/// The parts of a run, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// The model writes a [generated](Text::generated) text.
    Writing,
    /// The blocks are quantized, one after another.
    Blocks,
    /// All scales are trained together.
    LastPass,
    /// The output is there, and is scored for the [`Report`].
    Report,
}

/// Where a run has got to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The work done, in units that take about equally long.
    pub done: usize,
    /// The work of the whole run.
    pub total: usize,
    /// The part of the run.
    pub stage: Stage,
    /// The block at work, from 0, or `None` in the other stages.
    pub block: Option<usize>,
    /// Whether that block, or that part of the model's text, was taken from an earlier run that was stopped.
    pub resumed: bool,
}

impl Quantize {
    /// Quantizes the linear layers of all blocks, and writes the model to `out` atomically.
    ///
    /// A generated text and finished blocks are kept in `out` + `.partial` until the end. The same
    /// call after a kill goes on from them, starts the last pass anew, and gives the same output as
    /// a run that was not stopped.
    pub fn run(
        &self,
        model: &Model,
        text: &Text,
        out: impl AsRef<Path>,
        progress: impl FnMut(Progress),
    ) -> Result<()> {
        self.run_in_precision(model, text, out.as_ref(), progress)
            .map(drop)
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
        let held_out = self.run_in_precision(model, text, out, |now| {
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
        with_products(Products::F32, || self.report(model, out, &held_out)).at(format_args!(
            "{} is written, but could not be scored",
            out.display()
        ))
    }

    fn run_in_precision(
        &self,
        model: &Model,
        text: &Text,
        out: &Path,
        mut progress: impl FnMut(Progress),
    ) -> Result<Vec<u32>> {
        // The caller's own models keep their precision, should it run any meanwhile.
        let progress = |now| with_products(Products::F32, || progress(now));
        with_products(self.products_for(self.format.scheme(model)?), || {
            self.tune(model, text, out, progress)
        })
    }

    /// Returns the windows that were held out.
    fn tune(
        &self,
        model: &Model,
        text: &Text,
        out: &Path,
        mut progress: impl FnMut(Progress),
    ) -> Result<Vec<u32>> {
        let (target, scheme) = (self.format.target(), self.format.scheme(model)?);
        check_output(out, target, [&model.path, &text.origin])
            .at(format_args!("cannot write {}", out.display()))?;
        self.check(model, scheme)?;
        let tokenizer = model.tokenizer();
        let output = Output::plan(model, &tokenizer, target)?;
        let calibration = self.calibration(model, &tokenizer, text)?;
        drop(tokenizer);
        let workspace = Workspace::open(out, &self.describe(model, &calibration)?)?;
        let distil = Distil {
            model,
            workspace: &workspace,
            scheme,
            steps: self.last_steps(),
            batch: self.batch,
            context: self.context,
        };
        let (blocks, steps) = (
            model.architecture.blocks,
            self.method.map_or(1, |_| self.steps),
        );
        let writing = match calibration {
            Calibration::Drawn(_) => 0,
            Calibration::ToWrite(_) => {
                ((self.own_windows() * blocks) as f64 * STEPS_PER_WRITTEN_WINDOW) as usize
            }
        };
        let total = writing + blocks * steps + distil.visits();
        let mut report = |done, stage, block, resumed| {
            progress(Progress {
                done,
                total,
                stage,
                block,
                resumed,
            })
        };
        let windows = match calibration {
            Calibration::Drawn(windows) => windows,
            Calibration::ToWrite(openings) => {
                let report = |share: f64, resumed| {
                    report(
                        (share * writing as f64) as usize,
                        Stage::Writing,
                        None,
                        resumed,
                    )
                };
                self.share_out(self.write_text(
                    model,
                    &openings,
                    self.own_windows(),
                    &workspace,
                    report,
                )?)
            }
        };
        let streams = self
            .method
            .filter(|_| (0..blocks).any(|block| !workspace.block_path(block).exists()))
            .map(|_| Streams::new(model, &windows.blocks, self.context))
            .transpose()?;
        for block in 0..blocks {
            let resumed = workspace.block_path(block).exists();
            let mut report = |step| {
                report(
                    writing + block * steps + step,
                    Stage::Blocks,
                    Some(block),
                    resumed,
                )
            };
            report(0);
            self.tune_block(
                model,
                scheme,
                &workspace,
                block,
                streams.as_ref(),
                &mut report,
            )
            .at(format_args!("block {block}"))?;
            report(steps);
        }
        drop(streams);
        if distil.steps > 0 {
            distil
                .run(&windows.last_pass, |visits| {
                    report(
                        writing + blocks * steps + visits,
                        Stage::LastPass,
                        None,
                        false,
                    )
                })
                .at("the last pass")?;
        }
        workspace.publish(out, |path| {
            output.write(model, &workspace.codes(), scheme, path)
        })?;
        workspace.remove()?;
        Ok(windows.held_out)
    }

    /// The settings, and a hash of the tokens and the weights.
    fn describe(&self, model: &Model, calibration: &Calibration) -> Result<String> {
        let mut hasher = DefaultHasher::new();
        calibration.hash(&mut hasher);
        model.hash_weights(&mut hasher)?;
        Ok(format!(
            "candle-qat {}\n{self:?}\n{:?}\ninputs {:016x}\n",
            env!("CARGO_PKG_VERSION"),
            model.architecture,
            hasher.finish()
        ))
    }
}
