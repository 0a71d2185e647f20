//! The course of a run: a model is read, tuned block by block and as a whole, and written.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use candle_core::Result;

use super::read::stored_model::Model;
use super::read::text::Text;
use super::tune::last_pass::Distil;
use super::tune::settings::Quantize;
use super::tune::streams::Streams;
use super::tune::workspace::Workspace;
use super::write::output::{Output, check_output};
use crate::error::Locate;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::products::with_products;

/// Where a run has got to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The work done, in units that take about equally long.
    pub done: usize,
    /// The work of the whole run.
    pub total: usize,
    /// The block at work, from 0, or `None` in the last pass over all blocks.
    pub block: Option<usize>,
    /// Whether that block was taken from an earlier run that was stopped.
    pub resumed: bool,
}

impl Quantize {
    /// Quantizes the linear layers of all blocks, and writes the model to `out` atomically.
    ///
    /// Finished blocks are kept in `out` + `.partial` until the end. The same call after a kill
    /// goes on from them, starts the last pass anew, and gives the same output as a run that was
    /// not stopped.
    pub fn run(
        &self,
        model: &Model,
        text: &Text,
        out: impl AsRef<Path>,
        mut progress: impl FnMut(Progress),
    ) -> Result<()> {
        // The caller's own models keep their precision, should it run any meanwhile.
        let progress = |now| with_products(Products::F32, || progress(now));
        with_products(self.products_for(self.format.scheme(model)?), || {
            self.tune(model, text, out.as_ref(), progress)
        })
    }

    fn tune(
        &self,
        model: &Model,
        text: &Text,
        out: &Path,
        mut progress: impl FnMut(Progress),
    ) -> Result<()> {
        let (target, scheme) = (self.format.target(), self.format.scheme(model)?);
        check_output(out, target, [&model.path, &text.origin])
            .at(format_args!("cannot write {}", out.display()))?;
        self.check(model, scheme)?;
        let tokenizer = model.tokenizer();
        let output = Output::plan(model, &tokenizer, target)?;
        let windows = self.draw_windows(model, &tokenizer, text)?;
        drop(tokenizer);
        let workspace = Workspace::open(out, &self.describe(model, &windows)?)?;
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
        let mut report = |done, block, resumed| {
            progress(Progress {
                done,
                total: blocks * steps + distil.visits(),
                block,
                resumed,
            })
        };
        let streams = self
            .method
            .filter(|_| (0..blocks).any(|block| !workspace.block_path(block).exists()))
            .map(|_| Streams::new(model, &windows[0], self.context))
            .transpose()?;
        for block in 0..blocks {
            let resumed = workspace.block_path(block).exists();
            let mut report = |step| report(block * steps + step, Some(block), resumed);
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
                .run(&windows[1], |visits| {
                    report(blocks * steps + visits, None, false)
                })
                .at("the last pass")?;
        }
        workspace.publish(out, |path| {
            output.write(model, &workspace.codes(), scheme, path)
        })?;
        workspace.remove()
    }

    /// The settings, and a hash of the tokens and the weights.
    fn describe(&self, model: &Model, windows: &[Vec<u32>; 2]) -> Result<String> {
        let mut hasher = DefaultHasher::new();
        windows.hash(&mut hasher);
        model.hash_weights(&mut hasher)?;
        Ok(format!(
            "candle-qat {}\n{self:?}\n{:?}\ninputs {:016x}\n",
            env!("CARGO_PKG_VERSION"),
            model.architecture,
            hasher.finish()
        ))
    }
}
