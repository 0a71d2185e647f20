//! The settings of a run, and its course: block by block, the last pass, the output.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use candle_core::{Result, bail};

use super::distil::Distil;
use super::format::Target;
use super::streams::Streams;
use super::workspace::{Workspace, check_output};
use super::{Format, Model, Text, write_folder, write_gguf};
use crate::error::Locate;
use crate::{Batches, BlockTuner, Calibration, Config, Method, Scaling, Schedule, Scheme};

/// Windows are drawn from the start of the text, up to this many times as much as they hold.
const SURPLUS: usize = 16;
/// Unless told otherwise, the last pass takes one step for this many of a block's.
const STEPS_PER_DISTIL_STEP: usize = 8;
/// The limit on the steps of a block, and on those of the last pass.
const MAX_STEPS: usize = 1_000_000;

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

/// The settings of a run. The only objective is to match the float model's outputs.
#[derive(Clone, Debug)]
pub struct Quantize {
    format: Format,
    method: Option<Method>,
    steps: usize,
    distil_steps: Option<usize>,
    windows: usize,
    context: usize,
    batch: usize,
    seed: u64,
}

impl Quantize {
    /// Sigmoid rounding, 256 steps a block, each on 1 of 128 windows of 256 tokens, and a last
    /// pass of 32 steps.
    pub fn new(format: Format) -> Self {
        Self {
            format,
            method: Some(Method::Sigmoid),
            steps: 256,
            distil_steps: None,
            windows: 128,
            context: 256,
            batch: 1,
            seed: 0,
        }
    }

    /// Sets the rounding to tune with. `None` rounds to the nearest level of a grid that covers each
    /// group, with no tuning, and does not look at the text.
    pub fn method(self, method: Option<Method>) -> Self {
        Self { method, ..self }
    }

    /// Sets the optimizer steps for each block.
    pub fn steps(self, steps: usize) -> Self {
        Self { steps, ..self }
    }

    /// Sets the steps of the last pass, which fits all scales together to the float model's
    /// predictions. The default is an eighth of [`steps`](Self::steps), and 0 leaves the pass out.
    pub fn distil_steps(self, steps: usize) -> Self {
        Self {
            distil_steps: Some(steps),
            ..self
        }
    }

    /// Sets how many windows are drawn from the text.
    pub fn windows(self, windows: usize) -> Self {
        Self { windows, ..self }
    }

    /// Sets the tokens in a window.
    pub fn context(self, context: usize) -> Self {
        Self { context, ..self }
    }

    /// Sets the windows in a step.
    pub fn batch(self, batch: usize) -> Self {
        Self { batch, ..self }
    }

    /// Sets the seed that picks the windows and their order.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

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
        let (out, target, scheme) = (
            out.as_ref(),
            self.format.target(),
            self.format.scheme(model)?,
        );
        check_output(out, target, [&model.path, &text.origin])
            .at(format_args!("cannot write {}", out.display()))?;
        self.check(model, scheme)?;
        let windows = self.draw_windows(model, text)?;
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
            self.block(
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
        workspace.publish(out, |path| match target {
            Target::Gguf(dtype) => write_gguf::write(model, &workspace, dtype, path),
            Target::Folder { group_size, .. } => {
                write_folder::write(model, &workspace, scheme, group_size, path)
            }
        })?;
        workspace.remove()
    }

    /// Refuses, before any work, all that would fail later.
    fn check(&self, model: &Model, scheme: Scheme) -> Result<()> {
        if self.steps == 0 || self.context == 0 || !(1..=self.windows).contains(&self.batch) {
            bail!(
                "{} steps on {} of {} windows of {} tokens: each must be at least 1, and the batch at most the windows",
                self.steps,
                self.batch,
                self.windows,
                self.context
            )
        }
        let longest = self.steps.max(self.last_steps());
        if longest > MAX_STEPS {
            bail!("{longest} steps are beyond the limit; ask for at most {MAX_STEPS}")
        }
        for spec in model
            .architecture
            .block_tensors(0)
            .iter()
            .filter(|spec| spec.is_quantized())
        {
            scheme.for_weight(&spec.shape).in_layer(&spec.name)?;
        }
        match self.format.target() {
            Target::Gguf(dtype) => write_gguf::metadata(model, dtype).map(drop),
            Target::Folder { bits, group_size } => {
                write_folder::companions(model, bits, group_size).map(drop)
            }
        }
    }

    fn last_steps(&self) -> usize {
        let default = self.steps / STEPS_PER_DISTIL_STEP;
        self.method
            .map_or(0, |_| self.distil_steps.unwrap_or(default))
    }

    /// The tokens to tune the blocks on, and those of the last pass. Where the text has enough,
    /// the two share no window.
    fn draw_windows(&self, model: &Model, text: &Text) -> Result<[Vec<u32>; 2]> {
        if self.method.is_none() {
            return Ok(Default::default());
        }
        model.rope(self.context)?;
        let tokens = model.enough_tokens(text, [self.windows, self.context], SURPLUS)?;
        let available = tokens.len() / self.context;
        let order = Batches::new(available, available, self.seed)?
            .indices(0, &candle_core::Device::Cpu)?
            .to_vec1::<u32>()?;
        let mut picks = order.iter().cycle();
        let last = self
            .windows
            .min(self.last_steps().saturating_mul(self.batch));
        Ok([self.windows, last].map(|count| {
            picks
                .by_ref()
                .take(count)
                .flat_map(|&window| &tokens[window as usize * self.context..][..self.context])
                .copied()
                .collect()
        }))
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

    /// Chosen on single blocks of SmolLM2: see docs/language-models.md. Norms and biases stay as they are.
    fn schedule(&self, method: Method) -> Schedule {
        let schedule = Schedule::new(self.steps).float_rate(0.0).hard_finish(0.15);
        let rate = |factor: f64| (factor / (self.steps as f64).sqrt()).min(0.03);
        match method {
            Method::Ste => schedule
                .grid_rate(rate(0.088))
                .scale_rate(0.006)
                .betas(0.0, 0.9),
            Method::Sigmoid => schedule
                .grid_rate(rate(0.14))
                .betas(0.7, 0.9)
                .sharpness(15.0, 200.0),
            Method::Normalized => schedule
                .grid_rate(rate(0.14))
                .betas(0.7, 0.9)
                .sharpness(7.5, 100.0),
        }
    }

    /// Brings one block into the workspace, unless it is there, and moves the streams past it.
    fn block(
        &self,
        model: &Model,
        scheme: Scheme,
        workspace: &Workspace,
        block: usize,
        streams: Option<&Streams>,
        report: impl FnMut(usize),
    ) -> Result<()> {
        let path = workspace.block_path(block);
        let (Some(streams), Some(method)) = (streams, self.method) else {
            if path.exists() {
                return Ok(());
            }
            let nearest = scheme
                .calibration(Calibration::MinMax)
                .scaling(Scaling::Fixed);
            let (_, qat) = model.block(
                Config::new(nearest),
                model.block_weights(block)?,
                &model.rope(1)?,
            )?;
            qat.calibrate(|| Ok(()))?;
            return qat.export(&path);
        };
        let weights = model.block_weights(block)?;
        streams.forgive()?;
        let importance = (!path.exists()).then(|| streams.importance()).transpose()?;
        model.advance(&streams.float, weights.clone(), &streams.rope)?;
        if let Some(importance) = importance {
            let (module, qat) = model.block(
                Config::new(scheme).method(method).freeze("*norm"),
                weights,
                &streams.rope,
            )?;
            let tuner = BlockTuner::new(self.schedule(method), self.batch)
                .weights(&importance)
                .seed(self.seed.wrapping_add(block as u64));
            tuner.tune(&qat, &module, &streams.quantized, &streams.float, report)?;
            qat.export(&path)?;
        }
        if block + 1 == model.architecture.blocks {
            return Ok(());
        }
        // From the file, so that later blocks see exactly what is exported, resumed or not.
        model.advance(
            &streams.quantized,
            workspace.weights(model, block)?,
            &streams.rope,
        )
    }
}
