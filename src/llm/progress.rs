//! Where a run has got to.

/// The parts of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// The model writes a [generated](super::Text::generated) text.
    Writing,
    /// The blocks are quantized, one after another.
    Blocks,
    /// All scales are trained together.
    LastPass,
    /// The output is there, and is scored for the [`Report`](super::Report).
    Report,
    /// Before the blocks: the model's sensitivity to each matrix is measured.
    Survey,
    /// After that: the embedding and the head are quantized.
    Embedding,
}

/// Where a run has got to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The work done, in units that are expected to take equally long.
    pub done: usize,
    /// The work of the whole run.
    pub total: usize,
    /// The part of the run.
    pub stage: Stage,
    /// The block at work, from 0, or `None` in the other stages.
    pub block: Option<usize>,
    /// Whether that block, or that part of another stage, was taken from an earlier run that was stopped.
    pub resumed: bool,
}
