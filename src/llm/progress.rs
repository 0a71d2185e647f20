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
    /// The work done, in units that take about equally long.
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

/// Adds up the work of the stages, and tells the caller.
pub(super) struct Meter<'a> {
    tell: &'a mut dyn FnMut(Progress),
    /// The work of each stage, in the order in which they run.
    work: [(Stage, usize); 6],
}

impl<'a> Meter<'a> {
    pub(super) fn new(work: [(Stage, usize); 6], tell: &'a mut dyn FnMut(Progress)) -> Self {
        Self { tell, work }
    }

    fn of(&self, stage: Stage) -> usize {
        self.work
            .iter()
            .find(|entry| entry.0 == stage)
            .map_or(0, |entry| entry.1)
    }

    /// `done` units of a stage are done.
    pub(super) fn count(&mut self, stage: Stage, done: usize, block: Option<usize>, resumed: bool) {
        let earlier = self.work.iter().take_while(|entry| entry.0 != stage);
        (self.tell)(Progress {
            done: done + earlier.map(|entry| entry.1).sum::<usize>(),
            total: self.work.iter().map(|entry| entry.1).sum(),
            stage,
            block,
            resumed,
        })
    }

    /// A share of a stage is done.
    pub(super) fn share(&mut self, stage: Stage, share: f64, resumed: bool) {
        self.count(
            stage,
            (share * self.of(stage) as f64) as usize,
            None,
            resumed,
        )
    }
}
