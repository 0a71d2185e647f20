//! The memory and the disk that a run takes. The factors are fitted to runs of the command.

use super::shape::{BlockShape, Shape};
use crate::llm::model::block::TOKENS_AT_ONCE;
use crate::llm::model::projection::BYTES_AT_8_BITS;
use crate::llm::tune::course::Course;
use crate::llm::tune::own_text::WritingRoom;

/// The program, and for each token of the vocabulary its entries in the tokenizer.
const PROGRAM: f64 = 20e6;
const FOR_EACH_TOKEN: f64 = 1500.0;
/// The bytes for each value of a slab of the vocabulary that is at work.
const FOR_A_SLAB: f64 = 30.0;
/// The bytes of keys and values that a batch of the model's own text is given, and the windows that
/// it has all the same if there is room. Fewer multiply slowly; more are no faster, and a kill would lose more.
const CACHED: f64 = 1e9;
const BATCH: [f64; 2] = [32.0, 96.0];
/// What is taken beyond what is in use, since freed memory is kept for a while.
const SLACK: f64 = 1.15;

impl Shape<'_> {
    fn most(&self, bytes: impl Fn(BlockShape) -> f64) -> f64 {
        self.blocks().map(bytes).fold(0.0, f64::max)
    }

    /// What every stage has.
    fn base(&self) -> f64 {
        let a = &self.model.architecture;
        let slab = self
            .model
            .slabs()
            .next()
            .map_or(0, |slab| slab.len() * a.hidden);
        PROGRAM + FOR_EACH_TOKEN * a.vocab as f64 + FOR_A_SLAB * slab as f64
    }

    fn vocabulary_bytes(&self) -> f64 {
        let planned = self.plan.among(self.model.architecture.outer_matrices());
        planned
            .iter()
            .map(|(spec, layout)| layout.byte_len(spec.values()) as f64)
            .sum()
    }

    /// The weights that writing reads.
    pub(crate) fn written_with(&self) -> f64 {
        self.head()
            + self
                .blocks()
                .map(|block| block.values + block.in_experts)
                .sum::<f64>()
    }

    /// The bytes of one window's keys and values.
    pub(super) fn cache(&self) -> f64 {
        let blocks = self.model.architecture.blocks.iter();
        4.0 * blocks
            .map(|block| block.cached_values(self.settings.context))
            .sum::<usize>() as f64
    }

    /// What writing takes besides the resident weights and the cache.
    fn writing_overhead(&self) -> f64 {
        self.base() + self.most(|block| 6.0 * block.values)
    }

    /// The weights come first, as one that is not resident is read again for each position.
    pub(crate) fn writing_room(&self, memory: f64) -> WritingRoom {
        let (room, all) = (memory - self.writing_overhead(), self.written_with());
        let wanted = (CACHED / self.cache()).clamp(BATCH[0], BATCH[1]);
        let beside_all = (room - all * BYTES_AT_8_BITS) / self.cache();
        let batch = wanted
            .min(if beside_all >= 1.0 {
                beside_all
            } else {
                room / self.cache() / 2.0
            })
            .floor()
            .max(1.0);
        WritingRoom {
            resident: (((room - batch * self.cache()) / BYTES_AT_8_BITS).min(all)).ceil() as usize,
            batch: batch as usize,
        }
    }

    /// The most memory that a rank takes, if it is to stay within a `limit`.
    pub(crate) fn memory(&self, limit: f64) -> f64 {
        let states = |tokens: f64| 4.0 * tokens * self.width();
        let part = |block: &BlockShape| TOKENS_AT_ONCE[usize::from(block.in_experts > 0.0)] as f64;
        let working = |block: &BlockShape, tokens: f64| {
            4.0 * tokens * (6.0 * block.branches[1][1] + 9.0 * self.hidden() + 3.0 * self.width())
        };
        let (streams, batch) = (
            states(self.tokens(self.effort.windows)),
            self.tokens(self.settings.windows_per_step()),
        );
        let mut stages =
            vec![self.most(|block| 5.0 * block.values + 3.0 * block.in_experts.min(block.bytes))];
        if self.measures {
            let [forward, back] = self.measured_tokens();
            stages.push(
                2.0 * states(forward)
                    + 8.0 * states(back)
                    + self.most(|block| {
                        5.0 * block.values
                            + 8.0 * (block.squares[0] + block.squares[1])
                            + working(&block, part(&block))
                    }),
            );
        }
        for (place, block) in self.blocks().enumerate().filter(|_| self.is_tuned()) {
            let (course, steps) = self.course(place);
            let (wide, trains) = (
                block.branches[0][1].max(block.branches[1][1]),
                steps > 0 && course != Course::Alone,
            );
            let rounding = 7.0 * block.values
                + 15.0 * wide * wide
                + 12.0 * wide * self.hidden()
                + working(&block, part(&block))
                + if block.in_experts > 0.0 {
                    2.0 * block.bytes + 3.0 * streams
                } else {
                    0.0
                };
            let waiting = if trains {
                streams + 4.0 * block.on_grids
            } else {
                0.0
            };
            stages.extend(
                (course != Course::FromFloat).then_some(2.0 * streams + rounding + waiting),
            );
            stages.extend(trains.then(|| {
                2.0 * streams + 5.0 * block.values + 18.0 * block.on_grids + working(&block, batch)
            }));
        }
        if self.effort.last_steps > 0 {
            stages.push(
                4.0 * states(self.last_tokens() + self.validation_tokens())
                    + self.most(|block| {
                        14.0 * block.values
                            + 2.0 * block.in_experts.min(block.bytes)
                            + working(&block, batch)
                    }),
            );
        }
        let tuning = self.base()
            + 2.0 * self.vocabulary_bytes()
            + SLACK * stages.into_iter().fold(0.0, f64::max);
        if !self.writes {
            return tuning;
        }
        let (WritingRoom { resident, batch }, windows) = (
            self.writing_room(limit),
            self.written_windows().div_ceil(self.settings.team.ranks()),
        );
        tuning.max(
            self.writing_overhead()
                + resident as f64 * BYTES_AT_8_BITS
                + windows.div_ceil(windows.div_ceil(batch)) as f64 * self.cache(),
        )
    }

    /// The most that the workspace holds, with an `output` of so many bytes in it.
    pub(crate) fn disk(&self, output: f64) -> f64 {
        let (count, sum) = (
            self.blocks().count() as f64,
            |bytes: fn(BlockShape) -> f64| self.blocks().map(bytes).sum::<f64>(),
        );
        let inputs = |tokens: f64| 4.0 * tokens * self.width() * count;
        let metrics = if self.measures && self.is_tuned() {
            4.0 * self.hidden() * self.hidden() * count + sum(|block| block.squares[1])
        } else {
            0.0
        };
        let measuring = if self.measures {
            inputs(self.measured_tokens()[1])
        } else {
            0.0
        };
        // The last pass has three numbers for each scale: at work, in a save, and for a moment in the next.
        let (state, batch) = match self.effort.last_steps {
            0 => (0.0, 0.0),
            _ => (
                sum(|block| 12.0 * block.scales),
                inputs(self.tokens(self.settings.windows_per_step())),
            ),
        };
        let finished = self.vocabulary_bytes() + sum(|block| block.bytes) + batch + 2.0 * state;
        metrics + measuring.max(finished + state.max(output))
    }
}
