//! The sizes of a run that its time and its space follow from.

use crate::compress::curvature::stretches;
use crate::llm::model::architecture::MixerSpec;
use crate::llm::model::block::Branch;
use crate::llm::read::stored_model::Model;
use crate::llm::tune::course::Course;
use crate::llm::tune::output_metric::joins_rows;
use crate::llm::tune::sensitivity::sensitivity_windows;
use crate::llm::tune::settings::{Effort, Quantize};
use crate::llm::tune::types::layout::Plan;
use crate::llm::tune::windows::{Windows, last_windows, validation_windows};

/// A value of a delta net's state takes as long as so many of attention's multiplications.
const DELTA_RULE: f64 = 4.0;

#[derive(Clone, Copy)]
pub(crate) struct Shape<'a> {
    pub(crate) settings: &'a Quantize,
    pub(crate) model: &'a Model,
    /// The types that the matrices have, or are likely to get.
    pub(crate) plan: &'a Plan,
    pub(crate) effort: Effort,
    /// Whether the model writes its own text.
    pub(crate) writes: bool,
    /// Whether there is a sensitivity pass, and whether it chooses the types.
    pub(crate) measures: bool,
    pub(crate) chooses: bool,
}

/// The sizes of one block.
pub(super) struct BlockShape {
    /// Its values but for those of experts; those; and those of the experts that a token goes to.
    pub(super) values: f64,
    pub(super) in_experts: f64,
    pub(super) at_work: f64,
    /// Of all values, those that are rounded to a grid, and to a codebook.
    pub(super) on_grids: f64,
    pub(super) in_codebooks: f64,
    /// The scales that the last pass trains, and the bytes of the rounded matrices.
    pub(super) scales: f64,
    pub(super) bytes: f64,
    /// For each branch: the values of its entry matrices, and the inputs of its exit matrix.
    pub(super) branches: [[f64; 2]; 2],
    /// The entries of the second moments that the sensitivity pass takes of its matrices' columns, and of their rows.
    pub(super) squares: [f64; 2],
    /// The multiplications of its attention, for each token.
    pub(super) attention: f64,
}

impl Shape<'_> {
    pub(super) fn block(&self, block: usize) -> BlockShape {
        let spec = &self.model.architecture.blocks[block];
        let (mut values, mut scales, mut bytes) = ([0; 2], 0, 0);
        for (matrix, layout) in self.plan.among(&spec.tensors) {
            values[usize::from(layout.vectors().is_some())] += matrix.values();
            scales += matrix
                .experts
                .map_or(matrix.values() / layout.block_size(), |_| 0);
            bytes += layout.byte_len(matrix.values());
        }
        let matrices = || spec.tensors.iter().filter(|spec| spec.is_block_matrix());
        let sizes = |branch: Branch| {
            let entries = matrices().filter(|spec| branch.entries().contains(&spec.role));
            let exits = matrices().filter(|spec| branch.exits().contains(&spec.role));
            [
                entries.map(|spec| spec.values()).sum::<usize>(),
                exits.map(|spec| spec.columns()).sum(),
            ]
            .map(|size| size as f64)
        };
        let in_experts = matrices()
            .filter(|spec| spec.experts.is_some())
            .map(|spec| spec.values())
            .sum::<usize>() as f64;
        let square = |len| stretches(len).map(|part| part.len().pow(2)).sum::<usize>() as f64;
        BlockShape {
            values: spec.values() as f64 - in_experts,
            in_experts,
            at_work: spec.experts.map_or(0.0, |experts| {
                in_experts * experts.used as f64 / experts.count as f64
            }),
            on_grids: values[0] as f64,
            in_codebooks: values[1] as f64,
            scales: scales as f64,
            bytes: bytes as f64,
            branches: [Branch::Mixer, Branch::FeedForward].map(sizes),
            squares: [
                matrices().map(|spec| square(spec.columns())).sum(),
                matrices()
                    .filter(|spec| joins_rows(spec))
                    .map(|spec| square(spec.shape[0]))
                    .sum(),
            ],
            attention: match &spec.mixer {
                MixerSpec::Attention(attention) => {
                    (attention.heads * attention.head_size) as f64 * self.context()
                }
                MixerSpec::DeltaNet(net) => {
                    DELTA_RULE * (net.rule.values() * net.rule.key_size) as f64
                }
            },
        }
    }

    pub(super) fn blocks(&self) -> impl Iterator<Item = BlockShape> {
        (0..self.model.architecture.blocks.len()).map(|block| self.block(block))
    }

    /// A block's course, and its steps.
    pub(crate) fn course(&self, block: usize) -> (Course, usize) {
        let (course, steps) = Course::of(
            &self.model.architecture,
            self.plan,
            block,
            self.effort.steps,
            self.writes && self.measures,
        );
        (course, if self.is_tuned() { steps } else { 0 })
    }

    pub(super) fn is_tuned(&self) -> bool {
        self.settings.method.is_some()
    }

    pub(super) fn context(&self) -> f64 {
        self.settings.context as f64
    }

    pub(super) fn hidden(&self) -> f64 {
        self.model.architecture.hidden as f64
    }

    /// That of the states.
    pub(super) fn width(&self) -> f64 {
        self.model.architecture.width as f64
    }

    /// The values of the head's matrix.
    pub(super) fn head(&self) -> f64 {
        self.model.architecture.head_matrix().values() as f64
    }

    /// The tokens of one rank's share of so many windows.
    pub(super) fn tokens(&self, windows: usize) -> f64 {
        windows.div_ceil(self.settings.team.ranks()) as f64 * self.context()
    }

    pub(super) fn written_windows(&self) -> usize {
        if self.writes {
            Windows::to_write(self.settings, self.effort)
        } else {
            0
        }
    }

    /// The tokens of the sensitivity pass that go forward, and those that also go back.
    pub(super) fn measured_tokens(&self) -> [f64; 2] {
        sensitivity_windows(self.model, self.effort.windows, self.settings.context)
            .map(|windows| self.tokens(windows))
    }

    /// Those that judge the last pass. Every rank has them all.
    pub(super) fn validation_tokens(&self) -> f64 {
        validation_windows(self.effort) as f64 * self.context()
    }

    pub(super) fn last_tokens(&self) -> f64 {
        self.tokens(last_windows(self.settings, self.effort))
    }
}
