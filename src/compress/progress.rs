//! Where a run has got to.

use std::fmt;
use std::time::Duration;

/// The parts of a run, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// It measures how much the outputs depend on each weight, and chooses the grids.
    Sensitivity,
    /// It tunes the layers one after another.
    Blocks,
    /// It tunes them all together.
    WholeModel,
    /// It scores the model on the samples that it held out.
    Report,
}

/// Where a run has got to. It prints as one line.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    /// The part of the run.
    pub stage: Stage,
    /// The share of the run that is done, from 0 to 1.
    pub done: f64,
    /// An estimate of the time left.
    pub left: Duration,
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let work = match self.stage {
            Stage::Sensitivity => "measuring sensitivity",
            Stage::Blocks => "tuning the layers",
            Stage::WholeModel => "tuning the whole model",
            Stage::Report => "scoring",
        };
        let (percent, seconds) = (100.0 * self.done, self.left.as_secs());
        write!(
            f,
            "{percent:3.0}%  {work}, about {}:{:02} left",
            seconds / 60,
            seconds % 60
        )
    }
}
