//! The settings of a run.

use candle_core::{Result, bail};

use super::types::format::Format;
use crate::ggml::types::TensorType;
use crate::kernel::layer::matmul::product::Products;
use crate::llm::read::stored_model::Model;
use crate::parallel::team::Team;
use crate::quant::config::Method;

/// Unless told otherwise, the last pass takes one step for this many of a block's.
const STEPS_PER_DISTIL_STEP: usize = 8;
/// On a finer grid, bf16's own rounding shows: at 8 bits it adds a quarter to the divergence.
const MOST_BITS_FOR_BF16: usize = 6;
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
    batch: Option<usize>,
    pub(crate) seed: u64,
    products: Option<Products>,
    pub(crate) embedding: Option<TensorType>,
    pub(crate) for_candle: bool,
    pub(crate) team: Team,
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
            batch: None,
            seed: 0,
            products: None,
            embedding: None,
            for_candle: false,
            team: Team::alone(),
        }
    }

    /// Sets the rounding to tune with. `None` rounds to the nearest level of a grid that covers each
    /// group, with no tuning, and looks at the text only to choose the types for a size.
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

    /// Sets the windows in a step, over all ranks. The default is one for each.
    pub fn batch(self, batch: usize) -> Self {
        Self {
            batch: Some(batch),
            ..self
        }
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

    /// Sets the type of the embedding and the head in a GGUF file, whatever the format would give them.
    pub fn embedding(self, dtype: TensorType) -> Self {
        Self {
            embedding: Some(dtype),
            ..self
        }
    }

    /// Keeps a GGUF file to the types that candle reads. A format that has another is refused.
    pub fn for_candle(self) -> Self {
        Self {
            for_candle: true,
            ..self
        }
    }

    /// Shares the work among the ranks of a team, which must all make the same call. Rank 0 alone writes.
    pub fn team(self, team: &Team) -> Self {
        Self {
            team: team.clone(),
            ..self
        }
    }

    /// Plain rounding counts as one step.
    pub(crate) fn steps_per_block(&self) -> usize {
        self.method.map_or(1, |_| self.steps)
    }

    pub(crate) fn windows_per_step(&self) -> usize {
        self.batch.unwrap_or(self.team.ranks())
    }

    /// All that the work depends on, by which an unfinished run knows its settings. It may go on with another team.
    pub(crate) fn description(&self) -> String {
        format!("{:?}", self.clone().team(&Team::alone()))
    }

    /// Refuses, before any work, settings that would fail later.
    pub(crate) fn check(&self) -> Result<()> {
        if self.steps == 0
            || self.context == 0
            || !(1..=self.windows).contains(&self.windows_per_step())
        {
            bail!(
                "{} steps on {} of {} windows of {} tokens: each must be at least 1, and the batch at most the windows",
                self.steps,
                self.windows_per_step(),
                self.windows,
                self.context
            )
        }
        let longest = self.steps.max(self.last_steps());
        if longest > MAX_STEPS {
            bail!("{longest} steps are beyond the limit; ask for at most {MAX_STEPS}")
        }
        if self.windows < self.team.ranks() {
            bail!(
                "{} windows cannot be shared among {} ranks; ask for more windows, or start fewer ranks",
                self.windows,
                self.team.ranks()
            )
        }
        Ok(())
    }

    pub(crate) fn products_for(&self, model: &Model) -> Products {
        self.products.unwrap_or(match self.format.bits(model) {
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
