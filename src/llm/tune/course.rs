//! How a block is brought onto its grids.

use super::types::layout::{Layout, Plan};
use crate::llm::model::architecture::Architecture;

/// Error feedback does better than training from the float values with fewer bits than these.
const FEWEST_BITS_FROM_FLOAT: u8 = 3;
/// It also does in a model at least this wide, with fewer steps than one for so many channels.
const WIDE: usize = 1024;
const CHANNELS_FOR_A_STEP: usize = 2;
/// After error feedback, a block takes one step for so many of the run's.
const STEPS_FOR_ONE_AFTER_FEEDBACK: usize = 4;
/// On its own, a matrix needs so many steps to improve on error feedback.
const FEWEST_STEPS_ALONE: usize = 128;
/// After error feedback, a block trains only if the matrices whose codes can do so hold this share of its weights.
const LEAST_TRAINED: f64 = 0.2;

/// With fewer steps than these, training a block from its float values does worse than error feedback, and
/// training it after error feedback gains on the calibration data alone.
pub(crate) fn fewest_steps(a: &Architecture) -> usize {
    match a.hidden {
        ..WIDE => 0,
        wide => wide.div_ceil(CHANNELS_FOR_A_STEP),
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Course {
    /// Its matrices train together, from their float values. That depends the least on the kind of text.
    FromFloat,
    /// They are rounded with error feedback, and then train together.
    FromFeedback,
    /// They are rounded so, and then each is tuned on its own. With experts, a block is too large to train
    /// as one, and a step would reach each with few tokens.
    Alone,
}

impl Course {
    /// That of a block in a run of so many `steps`, and the steps that it then takes. Error feedback does
    /// better at any size if it `is_well_informed`: by the model's own text, which is of many kinds, and by a
    /// sensitivity pass.
    pub(crate) fn of(
        a: &Architecture,
        plan: &Plan,
        block: usize,
        steps: usize,
        is_well_informed: bool,
    ) -> (Self, usize) {
        let (spec, fewer) = (&a.blocks[block], steps / STEPS_FOR_ONE_AFTER_FEEDBACK);
        if spec.experts.is_some() {
            return (
                Self::Alone,
                if fewer < FEWEST_STEPS_ALONE { 0 } else { fewer },
            );
        }
        let planned = plan.among(&spec.tensors);
        let is_fine = |layout: &Layout| {
            layout.vectors().is_none()
                && layout
                    .bits()
                    .is_ok_and(|bits| bits >= FEWEST_BITS_FROM_FLOAT)
        };
        let has_steps = steps >= fewest_steps(a).max(1);
        if has_steps && !is_well_informed && planned.iter().all(|(_, layout)| is_fine(layout)) {
            return (Self::FromFloat, if planned.is_empty() { 0 } else { steps });
        }
        let on_grids = planned
            .iter()
            .filter(|(_, layout)| layout.vectors().is_none());
        let trains = on_grids.map(|(spec, _)| spec.values()).sum::<usize>() as f64
            >= LEAST_TRAINED * spec.values() as f64;
        (Self::FromFeedback, if trains { fewer } else { 0 })
    }
}
