//! The life of a quantized weight: its states, and every transition between them. The table in
//! docs/architecture.md lists the same.

use super::coverage::{Coverage, Misfit, Tolerance};
use super::sketch::Sketch;

/// A cosine within this many standard deviations of 0 is that of two separate draws.
const DEVIATIONS: f64 = 3.0;
/// An optimizer's step may be this many times as long as its longest so far.
const STRIDE_GROWTH: f64 = 10.0;
/// A first step that makes a weight this many times as large may also turn it any way.
const SWAMPING: f64 = 1.5;

#[derive(Clone, Debug)]
pub(super) enum WeightState {
    /// It has no scales yet.
    Uncalibrated,
    /// Its scales were searched for, and no gradient has reached it since.
    Calibrated(Baseline),
    /// A gradient has reached it, and an optimizer may move it anywhere, off its grid too.
    Training {
        baseline: Baseline,
        /// Whether a step is known to have followed a gradient.
        has_stepped: bool,
        trail: Option<Trail>,
    },
    /// A [`Trainer`](crate::Trainer) is in mid-run, and has left it within its outer levels.
    Clamped {
        baseline: Baseline,
        /// The grid steps that its values may have moved since they were last measured.
        drift: f64,
    },
    /// Its schedule has ended, or a checkpoint or a packed file gave it with its scales.
    Trained(Baseline),
    /// It is as a packed file gave it: rounded already, and not learning.
    Loaded,
}

/// What can happen to a weight.
pub(super) enum Event {
    /// Scales were searched for.
    Calibrated(Coverage),
    /// It was read from a packed file.
    Loaded,
    /// Its values and scales were set together, by a checkpoint or as a loaded model starts to learn.
    Restored { now: Coverage, is_trained: bool },
    /// Its scales were found to fit it before an update.
    Checked(Coverage),
    /// A gradient has reached it. There is a sketch if the user can write to it, on the CPU.
    Gradient(Option<Sketch>),
    /// An optimizer has taken a step, and clamped nothing.
    Stepped,
    /// A `Trainer` has moved its values by at most `drift` grid steps, and clamped them.
    Clamped { drift: f64 },
    /// The schedule has ended.
    Finished(Coverage),
}

/// What the scales are known to do for the weight.
#[derive(Clone, Copy, Debug)]
pub(super) struct Baseline {
    latest: Coverage,
    /// Allows what any measurement since calibration found, so that earlier values of the weight
    /// fit, and averages of them.
    loosest: Coverage,
}

impl Baseline {
    fn new(now: Coverage) -> Self {
        Self {
            latest: now,
            loosest: now,
        }
    }

    fn with(self, now: Coverage) -> Self {
        Self {
            latest: now,
            loosest: self.loosest.or(now),
        }
    }
}

/// The weight at its latest gradient, under an optimizer that does not clamp.
///
/// Such an optimizer may rightly take a weight far off its grid, so there a misfit alone proves
/// nothing. It counts only for values that no step from the trail leads to.
#[derive(Clone, Debug)]
pub(super) struct Trail {
    sketch: Sketch,
    /// The longest distance between two gradients so far.
    stride: f64,
}

impl Trail {
    pub(super) fn leads_to(&self, now: &Sketch) -> bool {
        let is_related = |[cosine, deviation]: [f64; 2]| cosine >= DEVIATIONS * deviation;
        now.likeness(&self.sketch).is_none_or(is_related)
            || match self.stride > 0.0 {
                true => now.distance(&self.sketch) <= STRIDE_GROWTH * self.stride,
                false => now.norm() > SWAMPING * self.sketch.norm(),
            }
    }
}

impl WeightState {
    /// The state after `event`. An event that has no row here changes nothing.
    pub(super) fn after(&self, event: Event) -> Self {
        use WeightState::*;
        match (self, self.baseline(), event) {
            (_, _, Event::Calibrated(now)) => Calibrated(Baseline::new(now)),
            (_, _, Event::Loaded) => Loaded,
            (_, _, Event::Restored { now, is_trained }) => match is_trained {
                true => Trained(Baseline::new(now)),
                false => Calibrated(Baseline::new(now)),
            },
            (Clamped { .. }, Some(baseline), Event::Checked(now)) => Clamped {
                baseline: baseline.with(now),
                drift: 0.0,
            },
            (_, Some(baseline), Event::Checked(now)) => self.with_baseline(baseline.with(now)),
            (_, Some(baseline), Event::Gradient(sketch)) => Training {
                baseline,
                has_stepped: self.has_stepped(),
                trail: sketch.map(|sketch| Trail {
                    stride: self.trail().map_or(0.0, |trail| {
                        trail.stride.max(trail.sketch.distance(&sketch))
                    }),
                    sketch,
                }),
            },
            (Training { trail, .. }, Some(baseline), Event::Stepped) => Training {
                baseline,
                has_stepped: true,
                trail: trail.clone(),
            },
            (Training { .. }, Some(baseline), Event::Clamped { drift }) => {
                Clamped { baseline, drift }
            }
            (Training { .. } | Clamped { .. }, Some(baseline), Event::Finished(now)) => {
                Trained(baseline.with(now))
            }
            _ => self.clone(),
        }
    }

    fn baseline(&self) -> Option<Baseline> {
        match *self {
            Self::Uncalibrated | Self::Loaded => None,
            Self::Calibrated(baseline)
            | Self::Training { baseline, .. }
            | Self::Clamped { baseline, .. }
            | Self::Trained(baseline) => Some(baseline),
        }
    }

    fn with_baseline(&self, new: Baseline) -> Self {
        let mut state = self.clone();
        if let Self::Calibrated(baseline)
        | Self::Training { baseline, .. }
        | Self::Trained(baseline) = &mut state
        {
            *baseline = new;
        }
        state
    }

    pub(super) fn trail(&self) -> Option<&Trail> {
        match self {
            Self::Training { trail, .. } => trail.as_ref(),
            _ => None,
        }
    }

    /// Whether it is known to be the result of training.
    pub(super) fn has_stepped(&self) -> bool {
        match self {
            Self::Uncalibrated | Self::Calibrated(_) => false,
            Self::Training { has_stepped, .. } => *has_stepped,
            Self::Clamped { .. } | Self::Trained(_) | Self::Loaded => true,
        }
    }

    pub(super) fn is_in_a_run(&self) -> bool {
        matches!(self, Self::Training { .. } | Self::Clamped { .. })
    }

    /// Whether `now` is exactly what was last measured.
    pub(super) fn is_unchanged(&self, now: Coverage) -> bool {
        self.baseline()
            .is_none_or(|baseline| baseline.latest == now)
    }

    /// Why the model cannot be used with these scales, if it cannot.
    pub(super) fn misfit(&self, now: Coverage) -> Option<Misfit> {
        let reference = self.baseline()?.loosest;
        now.misfit(reference.drifted(self.drift()), Tolerance::USABLE)
    }

    /// Whether the scales fit about as well as when they were last measured.
    pub(super) fn fits_closely(&self, now: Coverage) -> bool {
        self.baseline().is_none_or(|baseline| {
            let reference = baseline.latest.drifted(self.drift());
            now.misfit(reference, Tolerance::CLOSE).is_none()
        })
    }

    fn drift(&self) -> f64 {
        match self {
            Self::Clamped { drift, .. } => *drift,
            _ => 0.0,
        }
    }
}
