//! The calls that start a run with some settings.

use std::path::Path;

use candle_core::{Context, Result};

use super::estimate::Estimate;
use super::preparation::{Preparation, timed_machine};
use super::progress::{Progress, Stage};
use super::read::stored_model::Model;
use super::read::text::Text;
use super::report::Report;
use super::run::{Outcome, execute};
use super::tune::settings::Quantize;
use super::tune::types::candidates::Candidates;
use super::tune::types::format::Target;
use super::write::output::Output;
use crate::error::Locate;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::products::with_products;

impl Quantize {
    fn ordered(&self, model: &Model) -> Model {
        model.for_output(matches!(self.format.target(), Target::Folder { .. }))
    }

    /// Quantizes a model, and writes it to `out` atomically.
    ///
    /// A generated text, the types and all that is finished are kept in `out` + `.partial` until the
    /// end. The same call after a kill goes on from them, and gives the
    /// same output as a run that was not stopped. It may also go on with another number of ranks.
    pub fn run(
        &self,
        model: &Model,
        text: &Text,
        out: impl AsRef<Path>,
        progress: impl FnMut(Progress),
    ) -> Result<()> {
        self.team
            .run(|| execute(self, &self.ordered(model), text, out.as_ref(), progress).map(drop))
    }

    /// [`run`](Self::run), with the same output, which it then opens and scores.
    pub fn run_and_report(
        &self,
        model: &Model,
        text: &Text,
        out: impl AsRef<Path>,
        mut progress: impl FnMut(Progress),
    ) -> Result<Report> {
        let (model, out, mut total) = (&self.ordered(model), out.as_ref(), 0);
        self.team.run(|| {
            let Outcome {
                plan,
                held_out,
                notes,
            } = execute(self, model, text, out, |now| {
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
                with_products(Products::F32, || {
                    Report::new(model, &plan, out, &held_out, self.context, notes)
                })?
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

    /// What [`run_and_report`](Self::run_and_report) would take, from the model's sizes and a second's timing of
    /// this machine. It writes nothing, and refuses what a run would refuse for its settings, text, memory or disk.
    pub fn estimate(&self, model: &Model, text: &Text, out: impl AsRef<Path>) -> Result<Estimate> {
        self.team.run(|| {
            let (mut timed, model) = (self.clone(), &self.ordered(model));
            timed.machine = Some(timed_machine(self, model)?);
            let (prepared, _, output) = Preparation::new(&timed, model, text, out.as_ref())?;
            prepared.estimate(&output)
        })
    }

    /// Has a run do just what an estimate says, and not time the machine or look at its memory again.
    pub fn following(self, estimate: &Estimate) -> Self {
        let mut settings = self.memory(estimate.memory_limit);
        settings.machine = Some(estimate.machine);
        settings
    }

    /// The bytes of the GGUF file, without making it. For [`Format::Size`](super::Format::Size), the
    /// fewest that can be asked for.
    pub fn file_size(&self, model: &Model) -> Result<u64> {
        let overhead = Output::plan(model, &model.tokenizer(), self.format)?.overhead(model)?;
        Ok(
            overhead.context("only a GGUF format's size is known before it is written")?
                + Candidates::new(self, model)?.smallest(model)?,
        )
    }
}
