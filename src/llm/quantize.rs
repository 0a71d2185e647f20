//! Quantizes a model one block at a time.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use candle_core::{Result, Tensor, bail};

use super::block::Rope;
use super::format::Target;
use super::workspace::{Workspace, check_output};
use super::{Format, Model, Text, write_folder, write_gguf};
use crate::error::Locate;
use crate::export::container::bytes_of;
use crate::ops::data::to_vec;
use crate::{Batches, BlockTuner, Calibration, Config, Method, Scaling, Schedule, Scheme};

/// Windows are drawn from the start of the text, up to this many times as much as they hold.
const SURPLUS: usize = 16;

/// Where a run has got to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Steps done, over all blocks. A block that is not tuned counts as one step.
    pub done: usize,
    /// Steps in the whole run.
    pub total: usize,
    /// The block at work, from 0.
    pub block: usize,
    /// Whether that block was taken from an earlier run that was stopped.
    pub resumed: bool,
}

/// The settings of a run. The only objective is to match the float model's outputs.
#[derive(Clone, Debug)]
pub struct Quantize {
    format: Format,
    method: Option<Method>,
    steps: usize,
    windows: usize,
    context: usize,
    batch: usize,
    seed: u64,
}

impl Quantize {
    /// Sigmoid rounding, 256 steps a block, each on 1 of 128 windows of 256 tokens.
    pub fn new(format: Format) -> Self {
        Self {
            format,
            method: Some(Method::Sigmoid),
            steps: 256,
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
    /// goes on from them, and gives the same output as a run that was not stopped.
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
        let tokens = self
            .method
            .map(|_| self.draw_windows(model, text))
            .transpose()?;
        let workspace = Workspace::open(out, &self.describe(model, &tokens)?)?;
        let mut streams = tokens
            .map(|tokens| Streams::new(model, &tokens, self.context))
            .transpose()?;
        let (blocks, steps) = (
            model.architecture.blocks,
            self.method.map_or(1, |_| self.steps),
        );
        for block in 0..blocks {
            let resumed = workspace.block_path(block).exists();
            let mut report = |step: usize| {
                progress(Progress {
                    done: block * steps + step,
                    total: blocks * steps,
                    block,
                    resumed,
                })
            };
            report(0);
            self.block(
                model,
                scheme,
                &workspace,
                block,
                streams.as_mut(),
                &mut report,
            )
            .at(format_args!("block {block}"))?;
            report(steps);
        }
        drop(streams);
        match target {
            Target::Gguf(dtype) => write_gguf::write(model, &workspace, dtype, out)?,
            Target::Folder { group_size, .. } => {
                write_folder::write(model, &workspace, scheme, group_size, out)?
            }
        }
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

    fn draw_windows(&self, model: &Model, text: &Text) -> Result<Vec<u32>> {
        model.rope(self.context)?;
        let tokens = model.enough_tokens(text, [self.windows, self.context], SURPLUS)?;
        let picks = Batches::new(tokens.len() / self.context, self.windows, self.seed)?
            .indices(0, &candle_core::Device::Cpu)?;
        Ok(picks
            .to_vec1::<u32>()?
            .iter()
            .flat_map(|&window| &tokens[window as usize * self.context..][..self.context])
            .copied()
            .collect())
    }

    /// The settings, and a hash of the tokens and of a slice of each tensor.
    fn describe(&self, model: &Model, tokens: &Option<Vec<u32>>) -> Result<String> {
        let mut hasher = DefaultHasher::new();
        tokens.hash(&mut hasher);
        for spec in model.architecture.tensors() {
            let rows = if spec.shape.len() == 1 {
                spec.shape[0]
            } else {
                model.architecture.head_size.min(spec.shape[0])
            };
            bytes_of(&model.rows(&spec, 0..rows)?)?.hash(&mut hasher);
        }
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
            Method::Ste => schedule.grid_rate(rate(0.1)).betas(0.7, 0.999),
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
        streams: Option<&mut Streams>,
        report: impl FnMut(usize),
    ) -> Result<()> {
        let (path, weights) = (workspace.block_path(block), model.block_weights(block)?);
        let (Some(streams), Some(method)) = (streams, self.method) else {
            let config = Config::new(
                scheme
                    .calibration(Calibration::MinMax)
                    .scaling(Scaling::Fixed),
            );
            return if path.exists() {
                Ok(())
            } else {
                model
                    .block(config, weights, &model.rope(1)?)?
                    .1
                    .export(&path)
            };
        };
        let importance = importance(&streams.float)?;
        model.advance(&streams.float, weights.clone(), &streams.rope)?;
        if !path.exists() {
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
            workspace.read(block, |packed| packed.var_builder(&model.device))?,
            &streams.rope,
        )
    }
}

/// How much the error of each token counts, as `[windows, context, 1]`: the inverse of its
/// squared size where it enters the block, and at most that of a typical token.
///
/// Attention sinks are hundreds of times larger than other tokens. In the block that makes them so,
/// they count in full, because every later token attends to them. In the blocks that only pass them
/// on, they would drown out all the rest.
fn importance(states: &Tensor) -> Result<Tensor> {
    let energy =
        (0..states.dim(0)?).map(|window| states.narrow(0, window, 1)?.sqr()?.sum_keepdim(2));
    let energy = Tensor::cat(&energy.collect::<Result<Vec<_>>>()?, 0)?;
    let mut sizes = to_vec(&energy)?;
    let middle = sizes.len() / 2;
    let typical = sizes
        .select_nth_unstable_by(middle, f32::total_cmp)
        .1
        .max(f32::MIN_POSITIVE);
    (energy.maximum(typical)? / f64::from(typical))?.recip()
}

/// The calibration windows between two blocks, in the float model and in the quantized one.
struct Streams {
    float: Tensor,
    quantized: Tensor,
    rope: Rope,
}

impl Streams {
    fn new(model: &Model, tokens: &[u32], context: usize) -> Result<Self> {
        let float = model.embed(tokens, context)?;
        Ok(Self {
            quantized: float.copy()?,
            float,
            rope: model.rope(context)?,
        })
    }
}
