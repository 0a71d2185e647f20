//! Chooses the effort that fits a run's time and memory.

use candle_core::{Result, bail};

use super::machine::Machine;
use super::seconds::Seconds;
use super::shape::Shape;
use crate::llm::tune::settings::{Effort, MAX_STEPS};

/// With fewer windows than these, error feedback fits little but noise.
const FEWEST_WINDOWS: usize = 16;
/// More gain too little for their time and memory.
pub(crate) const MOST_WINDOWS: usize = 1024;
/// A time may be missed by this factor.
const LEEWAY: f64 = 1.2;

pub(crate) struct Limits {
    pub(crate) machine: Machine,
    /// The bytes of memory for each rank.
    pub(crate) memory: f64,
    /// The windows that the text has.
    pub(crate) windows: usize,
}

/// Bytes as a size that can be asked for, rounded up.
pub(crate) fn size(bytes: f64) -> String {
    match bytes < 1e9 {
        true => format!("{}MB", (bytes / 1e6).ceil()),
        false => format!("{}GB", (bytes / 1e8).ceil() / 10.0),
    }
}

impl Limits {
    /// How long each stage of a run takes within them.
    pub(crate) fn seconds(&self, shape: &Shape) -> Seconds {
        shape.seconds(self.machine, shape.writing_room(self.memory))
    }

    /// The shape with as much as memory allows of `factor` times the default effort. What the user has set stays.
    fn within_memory<'a>(&self, shape: &Shape<'a>, factor: f64) -> Shape<'a> {
        let (settings, mut wanted) = (shape.settings, shape.settings.effort(shape.model, factor));
        let fewest = settings.windows.unwrap_or(
            FEWEST_WINDOWS
                .min(self.windows)
                .max(settings.windows_per_step())
                .max(settings.team.ranks()),
        );
        wanted.windows = settings.windows.unwrap_or(
            wanted
                .windows
                .min(MOST_WINDOWS.min(self.windows))
                .max(fewest),
        );
        let smaller = |&windows: &usize| (windows > fewest).then(|| (windows * 7 / 8).max(fewest));
        let efforts = [wanted.steps, settings.steps.unwrap_or(0)]
            .into_iter()
            .flat_map(|steps| {
                std::iter::successors(Some(wanted.windows), smaller).map(move |windows| Effort {
                    steps,
                    windows,
                    ..wanted
                })
            });
        let mut shapes = efforts.map(|effort| Shape { effort, ..*shape });
        let least = Shape {
            effort: Effort {
                steps: settings.steps.unwrap_or(0),
                windows: fewest,
                ..wanted
            },
            ..*shape
        };
        shapes
            .find(|shape| shape.memory(self.memory) <= self.memory)
            .unwrap_or(least)
    }

    /// The effort that makes the most of the time, or else the default one, as far as memory allows.
    pub(crate) fn effort(&self, shape: &Shape) -> Result<Effort> {
        let Some(time) = shape.settings.time.map(|time| time.as_secs_f64()) else {
            return Ok(self.within_memory(shape, 1.0).effort);
        };
        let least = self.seconds(&self.within_memory(shape, 0.0)).total();
        if least > LEEWAY * time {
            bail!(
                "the shortest run with these settings takes about {} s here, and {time:.0} s are given; give it more time, or round to the nearest level",
                least.ceil()
            )
        }
        let (mut low, mut high) = (1e-3, MAX_STEPS as f64 / 1e3);
        while high > 1.01 * low {
            let middle = (low * high).sqrt();
            *match self.seconds(&self.within_memory(shape, middle)).total() <= time {
                true => &mut low,
                false => &mut high,
            } = middle;
        }
        Ok(self.within_memory(shape, low).effort)
    }

    pub(crate) fn check_memory(&self, shape: &Shape) -> Result<()> {
        let needed = shape.memory(self.memory);
        if needed > self.memory {
            bail!(
                "the run needs about {} of memory, and may take {}; free some, ask for fewer or shorter windows, or set the memory to {0} to try all the same",
                size(needed),
                size(self.memory)
            )
        }
        Ok(())
    }
}
