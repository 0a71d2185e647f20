//! The time that each stage of a run takes. The counts of products follow from the method, and those of
//! passes over memory are fitted to runs of the command.

use super::machine::Machine;
use super::shape::{BlockShape, Shape};
use crate::llm::model::block::TOKENS_AT_ONCE;
use crate::llm::tune::course::Course;
use crate::llm::tune::own_text::WritingRoom;
use crate::llm::tune::windows::HELD_OUT;

/// Passes over a weight: to read it, to put it on a grid with no search, to train its code for a step,
/// and to take a step of the last pass.
const READING: f64 = 4.0;
const NEAREST: f64 = 15.0;
const TRAINING: f64 = 5.0;
const DISTILLING: f64 = 12.0;
/// Passes over the validation windows: the float model's, and one for each share of the last pass that is tried.
const JUDGING: f64 = 4.5;
/// Passes over each of a block's activations in a forward pass.
const ACTIVATIONS: f64 = 4.0;
/// A product on small panels takes this many times as long as a large one.
const ON_PANELS: f64 = 1.6;

/// The seconds of each stage.
#[derive(Clone, Debug)]
pub(crate) struct Seconds {
    /// All that comes before the stages: mainly reading the weights for their hash.
    pub(crate) opening: f64,
    pub(crate) writing: f64,
    pub(crate) sensitivity: f64,
    pub(crate) embedding: f64,
    /// For each block, without its steps and then of its steps.
    pub(crate) blocks: Vec<[f64; 2]>,
    /// The same for the last pass.
    pub(crate) last_pass: [f64; 2],
    /// Writing the output, and the report.
    pub(crate) ending: f64,
}

impl Seconds {
    pub(crate) fn total(&self) -> f64 {
        let tuning: f64 = self.blocks.iter().flatten().chain(&self.last_pass).sum();
        self.opening + self.writing + self.sensitivity + self.embedding + tuning + self.ending
    }
}

/// A run on a machine.
struct Timer<'a> {
    shape: &'a Shape<'a>,
    machine: Machine,
}

impl Shape<'_> {
    pub(crate) fn seconds(&self, machine: Machine, room: WritingRoom) -> Seconds {
        let timer = Timer {
            shape: self,
            machine,
        };
        let reading = READING
            * machine.pass
            * self
                .model
                .architecture
                .tensors()
                .map(|spec| spec.values() as f64)
                .sum::<f64>();
        let held_out = HELD_OUT as f64 * self.context();
        let scoring = 3.0 * (timer.through(held_out, machine.full_product) + reading)
            + 4.0 * timer.logits(held_out, machine.full_product);
        Seconds {
            opening: 2.0 * reading,
            writing: if self.writes {
                timer.writing(room)
            } else {
                0.0
            },
            sensitivity: if self.measures {
                timer.sensitivity() + 2.0 * reading
            } else {
                0.0
            },
            embedding: timer.embedding(),
            blocks: self
                .blocks()
                .enumerate()
                .map(|(place, block)| timer.block(place, &block))
                .collect(),
            last_pass: timer.last_pass(),
            ending: 3.0 * reading
                + if self.is_tuned() {
                    scoring
                        + self
                            .blocks()
                            .map(|block| timer.nearest(&block))
                            .sum::<f64>()
                } else {
                    0.0
                },
        }
    }
}

impl Timer<'_> {
    /// One token through a block, at so many seconds a `product`.
    fn forward(&self, block: &BlockShape, product: f64) -> f64 {
        let activations = block.branches[1][1] + 3.0 * self.shape.hidden();
        let reading = READING * block.in_experts / TOKENS_AT_ONCE[1] as f64;
        (block.values + block.at_work + 2.0 * block.attention) * product
            + (ACTIVATIONS * activations + reading) * self.machine.pass
    }

    /// Some tokens through all blocks.
    fn through(&self, tokens: f64, product: f64) -> f64 {
        tokens
            * self
                .shape
                .blocks()
                .map(|block| self.forward(&block, product))
                .sum::<f64>()
    }

    fn logits(&self, tokens: f64, product: f64) -> f64 {
        tokens * self.shape.head() * (product + 3.0 * self.machine.pass / self.shape.hidden())
    }

    fn nearest(&self, block: &BlockShape) -> f64 {
        block.on_grids * NEAREST * self.machine.pass + block.in_codebooks * self.machine.look_up
    }

    fn writing(&self, room: WritingRoom) -> f64 {
        let (Self { shape, machine }, tokens) =
            (self, self.shape.tokens(self.shape.written_windows()));
        let (all, resident) = (shape.written_with(), room.resident as f64);
        let positions = (tokens / shape.context() / room.batch as f64).ceil() * shape.context();
        // On average half of the cache is read, at 4 bytes a value.
        let attending = tokens * shape.cache() / 8.0 * 0.5 * machine.pass;
        let loading = resident * (READING + NEAREST)
            + positions * (0.15 * resident + (all - resident) * (READING + 1.0));
        self.through(tokens, machine.integer_product)
            + self.logits(tokens, machine.integer_product)
            + attending
            + loading * machine.pass
    }

    fn sensitivity(&self) -> f64 {
        let (Self { shape, machine }, [forward, back]) = (self, self.shape.measured_tokens());
        let squares = shape.blocks().map(|block| {
            let [columns, rows] = block.squares;
            let factoring = ON_PANELS * columns * shape.hidden() / 3.0 * machine.full_product;
            0.66 * back * (columns + rows) * machine.product
                + if shape.chooses { factoring } else { 0.0 }
        });
        // Each type is tried on 64 rows of each matrix.
        let rows = shape
            .blocks()
            .map(|block| 64.0 * (6.0 * shape.hidden() + block.branches[1][1]));
        let trials = if shape.chooses {
            rows.sum::<f64>() * (12.0 * machine.search + 5.0 * machine.look_up)
        } else {
            0.0
        };
        self.through(forward + 2.0 * back, machine.product)
            + self.logits(back, machine.product)
            + squares.sum::<f64>()
            + trials
    }

    fn embedding(&self) -> f64 {
        let Self { shape, machine } = self;
        let planned = shape.plan.among(shape.model.architecture.outer_matrices());
        let values: f64 = planned.iter().map(|(spec, _)| spec.values() as f64).sum();
        let feedback = machine.search + ON_PANELS * shape.hidden() / 2.0 * machine.full_product;
        values / shape.settings.team.ranks() as f64
            * (NEAREST * machine.pass + if shape.is_tuned() { feedback } else { 0.0 })
    }

    fn block(&self, place: usize, block: &BlockShape) -> [f64; 2] {
        let (course, steps) = self.shape.course(place);
        let (Self { shape, machine }, hidden) = (self, self.shape.hidden());
        let rounding =
            self.nearest(block) + READING * (block.values + block.in_experts) * machine.pass;
        if !shape.is_tuned() {
            return [rounding, 0.0];
        }
        let (mut moments, mut solving) = (0.0, 0.0);
        for [entries, inner] in block.branches {
            moments += 1.6 * hidden * hidden + 0.55 * inner * inner + hidden * inner;
            solving += (hidden.powi(3) + inner.powi(3)) / 3.0
                + 1.5 * hidden.powi(3)
                + entries * hidden
                + 2.0 * hidden * inner * inner;
        }
        if shape.measures {
            solving += block.squares[1] * hidden * 0.8;
        }
        if let Some(experts) = shape.model.architecture.blocks[place].experts {
            let (inner, count) = (
                block.in_experts / (3.0 * hidden * experts.count as f64),
                experts.count as f64,
            );
            moments +=
                experts.used as f64 * (0.55 * (hidden * hidden + inner * inner) + hidden * inner);
            solving += count
                * (hidden.powi(3) / 3.0
                    + inner.powi(3) / 3.0
                    + 1.5 * inner * hidden * hidden
                    + 2.0 * hidden * inner * inner);
        }
        let passes = match course {
            Course::FromFloat => {
                (moments, solving) = (0.0, 0.0);
                2.1
            }
            _ => 3.6,
        };
        let for_each_token =
            passes * self.forward(block, machine.product) + 1.2 * moments * machine.product;
        let fixed = shape.tokens(shape.effort.windows) * for_each_token
            + ON_PANELS * solving * machine.full_product
            + rounding
            + block.on_grids * machine.search;
        if course == Course::Alone {
            let step =
                block.on_grids * (1.3 * hidden * machine.product + 2.0 * TRAINING * machine.pass);
            return [fixed, steps as f64 * step];
        }
        let step = 3.0
            * shape.tokens(shape.settings.windows_per_step())
            * self.forward(block, machine.product)
            + TRAINING * block.on_grids * machine.pass;
        [fixed, steps as f64 * step]
    }

    fn last_pass(&self) -> [f64; 2] {
        let Self { shape, machine } = self;
        let predict = |tokens: f64, passes: f64| {
            passes * self.through(tokens, machine.product)
                + 2.0 * self.logits(tokens, machine.product)
        };
        let step = predict(shape.tokens(shape.settings.windows_per_step()), 4.0)
            + DISTILLING * shape.written_with() * machine.pass;
        let judging = match shape.effort.last_steps {
            0 => 0.0,
            _ => {
                JUDGING
                    * (predict(shape.validation_tokens(), 1.0)
                        + READING * shape.written_with() * machine.pass)
            }
        };
        [
            predict(shape.last_tokens(), 1.0) + judging,
            shape.effort.last_steps as f64 * step,
        ]
    }
}
