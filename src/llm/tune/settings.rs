//! The settings of a run.

use std::time::Duration;

use candle_core::{Result, bail};
use serde::{Deserialize, Serialize};

use super::course::fewest_steps;
use super::forecast::machine::Machine;
use super::types::format::Format;
use crate::ggml::types::TensorType;
use crate::kernel::layer::matmul::product::Products;
use crate::llm::read::stored_model::Model;
use crate::parallel::team::Team;
use crate::quant::config::Method;

/// Unless told otherwise, the last pass takes one step for this many of a block's.
const STEPS_PER_DISTIL_STEP: usize = 8;
/// With fewer bits than these, scales have more to make up for, and it takes one for half as many.
const FEW_BITS: usize = 3;
const STEPS: usize = 256;
const WINDOWS: usize = 128;
/// On a finer grid, bf16's own rounding shows: at 8 bits it adds a quarter to the divergence.
const MOST_BITS_FOR_16: usize = 6;
/// The limit on the steps of a block, and on those of the last pass.
pub(crate) const MAX_STEPS: usize = 1_000_000;

/// How much work a run does.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Effort {
    /// For each block, unless its [course](super::course::Course) takes fewer.
    pub(crate) steps: usize,
    pub(crate) last_steps: usize,
    /// Those that the blocks are tuned on.
    pub(crate) windows: usize,
}

/// The settings of a run. The only objective is to match the float model's outputs.
#[derive(Clone, Debug)]
pub struct Quantize {
    pub(crate) format: Format,
    pub(crate) method: Option<Method>,
    pub(crate) steps: Option<usize>,
    pub(crate) distil_steps: Option<usize>,
    pub(crate) windows: Option<usize>,
    pub(crate) context: usize,
    batch: Option<usize>,
    pub(crate) seed: u64,
    products: Option<Products>,
    pub(crate) embedding: Option<TensorType>,
    pub(crate) for_candle: bool,
    pub(crate) without: Vec<TensorType>,
    pub(crate) time: Option<Duration>,
    pub(crate) memory: Option<u64>,
    /// This machine's speed, if that has been timed.
    pub(crate) machine: Option<Machine>,
    pub(crate) team: Team,
}

impl Quantize {
    /// Sigmoid rounding, 256 steps a block, each on 1 of 128 windows of 256 tokens, and a last
    /// pass of 32 steps, or of 64 below 3 bits. In a model at least 1,024 wide the blocks get error feedback
    /// in place of those steps.
    pub fn new(format: Format) -> Self {
        Self {
            format,
            method: Some(Method::Sigmoid),
            steps: None,
            distil_steps: None,
            windows: None,
            context: 256,
            batch: None,
            seed: 0,
            products: None,
            embedding: None,
            for_candle: false,
            without: Vec::new(),
            time: None,
            memory: None,
            machine: None,
            team: Team::alone(),
        }
    }

    /// Sets the rounding to tune with. `None` rounds to the nearest level of a grid that covers each
    /// group, with no tuning, and looks at the text only to choose the types for a size.
    pub fn method(self, method: Option<Method>) -> Self {
        Self { method, ..self }
    }

    /// Sets the optimizer steps for each block. One that starts from error feedback, as below 3 bits, takes a
    /// quarter of them. With 0, every block gets error feedback alone.
    pub fn steps(self, steps: usize) -> Self {
        Self {
            steps: Some(steps),
            ..self
        }
    }

    /// Sets the steps of the last pass, which fits all scales together to the float model's
    /// predictions. The default is an eighth of [`steps`](Self::steps), or a quarter below 3 bits, and 0 leaves the pass out.
    pub fn distil_steps(self, steps: usize) -> Self {
        Self {
            distil_steps: Some(steps),
            ..self
        }
    }

    /// Sets how many windows are drawn from the text.
    pub fn windows(self, windows: usize) -> Self {
        Self {
            windows: Some(windows),
            ..self
        }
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

    /// Sets the precision of the matrix products while tuning. The default is [`Products::Bits16`],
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

    /// Keeps a type out of a GGUF file, for a runtime that lacks it. A format that has it is refused.
    pub fn without(mut self, dtype: TensorType) -> Self {
        self.without.push(dtype);
        self
    }

    /// Has the run take about this long. It chooses those of the steps, the last pass's steps and the
    /// windows that are not set, and follows the clock, so it does not repeat bit for bit.
    pub fn time(self, time: Duration) -> Self {
        Self {
            time: Some(time),
            ..self
        }
    }

    /// Sets the bytes of memory that each rank may take. The default is what the machine, its container or
    /// the GPU has free. A run that needs more takes fewer windows, or no steps, unless those are set.
    pub fn memory(self, bytes: u64) -> Self {
        Self {
            memory: Some(bytes),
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

    /// The effort that is set, and where none is, this many times the default.
    pub(crate) fn effort(&self, model: &Model, factor: f64) -> Effort {
        let wanted = (factor * STEPS as f64) as usize;
        let steps = self
            .steps
            .unwrap_or(match wanted < fewest_steps(&model.architecture) {
                true => 0,
                false => wanted.max(1),
            });
        let each = STEPS_PER_DISTIL_STEP
            / if self.format.bits(model) < FEW_BITS {
                2
            } else {
                1
            };
        let basis = self.steps.filter(|_| self.time.is_none()).unwrap_or(wanted);
        Effort {
            steps,
            last_steps: self
                .method
                .map_or(0, |_| self.distil_steps.unwrap_or(basis / each)),
            windows: self
                .windows
                .unwrap_or((factor.sqrt() * WINDOWS as f64) as usize),
        }
    }

    pub(crate) fn windows_per_step(&self) -> usize {
        self.batch.unwrap_or(self.team.ranks())
    }

    /// All that the work depends on, by which an unfinished run knows its settings. It may go on with
    /// another team. The wording must not change.
    pub(crate) fn description(&self, Effort { steps, windows, .. }: Effort) -> String {
        let Self {
            format,
            method,
            distil_steps,
            context,
            batch,
            seed,
            products,
            embedding,
            for_candle,
            without,
            ..
        } = self;
        let without = if without.is_empty() {
            String::new()
        } else {
            format!("without: {without:?}, ")
        };
        format!(
            "Quantize {{ format: {format:?}, method: {method:?}, steps: {steps}, distil_steps: {distil_steps:?}, windows: {windows}, \
             context: {context}, batch: {batch:?}, seed: {seed}, products: {products:?}, embedding: {embedding:?}, \
             for_candle: {for_candle}, {without}team: Team(None) }}"
        )
    }

    /// Refuses, before any work, settings that would fail later.
    pub(crate) fn check(
        &self,
        Effort {
            steps,
            last_steps,
            windows,
        }: Effort,
    ) -> Result<()> {
        if self.context == 0 || !(1..=windows).contains(&self.windows_per_step()) {
            bail!(
                "steps on {} of {windows} windows of {} tokens: each must be at least 1, and the batch at most the windows",
                self.windows_per_step(),
                self.context
            )
        }
        let longest = steps.max(last_steps);
        if longest > MAX_STEPS {
            bail!("{longest} steps are beyond the limit; ask for at most {MAX_STEPS}")
        }
        if windows < self.team.ranks() {
            bail!(
                "{windows} windows cannot be shared among {} ranks; ask for more windows, or start fewer ranks",
                self.team.ranks()
            )
        }
        Ok(())
    }

    pub(crate) fn products_for(&self, model: &Model) -> Products {
        self.products.unwrap_or(match self.format.bits(model) {
            ..=MOST_BITS_FOR_16 => Products::Bits16,
            _ => Products::F32,
        })
    }
}
