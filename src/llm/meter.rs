//! Adds up the work of a run's stages, tells the caller, and keeps the time.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use super::progress::{Progress, Stage};
use super::tune::forecast::seconds::Seconds;

/// About the units of work in a run.
const UNITS: f64 = 1e6;

pub(super) struct Meter<'a> {
    tell: RefCell<&'a mut dyn FnMut(Progress)>,
    /// The work of each stage, in the order in which they run.
    work: [(Stage, usize); 6],
    /// The seconds that are expected before the stages, and for each unit.
    opening: f64,
    unit: f64,
    done: Cell<usize>,
    /// When this run's own work began, and the seconds that an earlier one is taken to have spent before.
    began: Cell<(Instant, f64)>,
}

impl<'a> Meter<'a> {
    pub(super) fn new(
        seconds: &Seconds,
        began: Instant,
        tell: &'a mut dyn FnMut(Progress),
    ) -> Self {
        let stages = [
            (Stage::Writing, seconds.writing),
            (Stage::Survey, seconds.sensitivity),
            (Stage::Embedding, seconds.embedding),
            (Stage::Blocks, seconds.blocks.iter().flatten().sum()),
            (Stage::LastPass, seconds.last_pass.iter().sum()),
            (Stage::Report, 0.0),
        ];
        let unit = stages.iter().map(|stage| stage.1).sum::<f64>() / UNITS;
        Self {
            tell: RefCell::new(tell),
            work: stages.map(|(stage, seconds)| (stage, (seconds / unit).ceil() as usize)),
            opening: seconds.opening,
            unit,
            done: Cell::new(0),
            began: Cell::new((began, 0.0)),
        }
    }

    /// The seconds that the run has taken. What it took from an earlier one counts as was expected.
    pub(super) fn spent(&self) -> f64 {
        let (began, before) = self.began.get();
        before + began.elapsed().as_secs_f64()
    }

    /// A share of a stage is done.
    pub(super) fn tell(&self, stage: Stage, share: f64, block: Option<usize>, resumed: bool) {
        let earlier = self
            .work
            .iter()
            .take_while(|entry| entry.0 != stage)
            .map(|entry| entry.1);
        let own = self
            .work
            .iter()
            .find(|entry| entry.0 == stage)
            .map_or(0, |entry| entry.1);
        // A pass that follows the clock may find that it has more to do.
        let done = self
            .done
            .get()
            .max(earlier.sum::<usize>() + (share * own as f64).round() as usize);
        self.done.set(done);
        if resumed {
            self.began
                .set((Instant::now(), self.opening + done as f64 * self.unit));
        }
        let total = self.work.iter().map(|entry| entry.1).sum();
        self.tell.borrow_mut()(Progress {
            done,
            total,
            stage,
            block,
            resumed,
        })
    }
}
