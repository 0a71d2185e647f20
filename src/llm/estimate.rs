//! What a run will take.

use std::time::Duration;

use super::tune::forecast::machine::Machine;

/// What [`Quantize::estimate`](super::Quantize::estimate) expects of a run from its start, on this machine.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The time of all stages, the report included.
    pub time: Duration,
    /// The most bytes of memory that a rank takes.
    pub memory: u64,
    /// The bytes of memory that it may take.
    pub memory_limit: u64,
    /// The most bytes on the output's disk, the output included.
    pub disk: u64,
    /// The [steps](super::Quantize::steps) of each block.
    pub steps: usize,
    /// The steps of the last pass.
    pub distil_steps: usize,
    /// The windows that the blocks are tuned on.
    pub windows: usize,
    /// What is known already of the [report's notes](super::Report::notes).
    pub notes: Vec<String>,
    pub(super) machine: Machine,
}
