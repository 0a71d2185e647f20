//! The settings of a run.

use candle_core::{Result, bail};

use super::format::Format;
use crate::error::Locate;
use crate::kernel::layer::matmul::product::Products;
use crate::llm::read::stored_model::Model;
use crate::quant::config::Method;
use crate::quant::scheme::Scheme;

/// Unless told otherwise, the last pass takes one step for this many of a block's.
const STEPS_PER_DISTIL_STEP: usize = 8;
/// On a finer grid, bf16's own rounding shows: at 8 bits it adds a quarter to the divergence.
const MOST_BITS_FOR_BF16: u8 = 6;
/// The limit on the steps of a block, and on those of the last pass.
const MAX_STEPS: usize = 1_000_000;

/// The settings of a run. The only objective is to match the float model's outputs.
#[derive(Clone, Debug)]
pub struct Quantize {
    pub(crate) format: Format,
    pub(crate) method: Option<Method>,
    pub(crate) steps: usize,
    pub(crate) distil_steps: Option<usize>,
    pub(crate) windows: usize,
    pub(crate) context: usize,
    pub(crate) batch: usize,
    pub(crate) seed: u64,
    pub(crate) products: Option<Products>,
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
            products: None,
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

    /// Sets the precision of the matrix products while tuning. The default is [`Products::Bf16`],
    /// but [`Products::F32`] for 8 bits. Weights, scales, rounding and the optimizer are always `f32`.
    pub fn products(self, products: Products) -> Self {
        Self {
            products: Some(products),
            ..self
        }
    }

    /// Refuses, before any work, settings that would fail later.
    pub(crate) fn check(&self, model: &Model, scheme: Scheme) -> Result<()> {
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
        Ok(())
    }

    pub(crate) fn products_for(&self, scheme: Scheme) -> Products {
        self.products.unwrap_or(match scheme.bits {
            ..=MOST_BITS_FOR_BF16 => Products::Bf16,
            _ => Products::F32,
        })
    }

    pub(crate) fn last_steps(&self) -> usize {
        let default = self.steps / STEPS_PER_DISTIL_STEP;
        self.method
            .map_or(0, |_| self.distil_steps.unwrap_or(default))
    }
}
