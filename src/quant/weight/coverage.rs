//! Whether a weight's scales fit it: the grid neither clips the weight nor is too coarse for it.
//!
//! No absolute limit could tell. A search rightly clips a column that no input uses, and rightly
//! rounds the neighbours of an outlier to 0. So a weight is held against the best that its scales
//! are known to do for it: what calibration and training arrived at.

/// A value up to this many steps beyond an outer level counts as rounded, not as clipped.
pub(super) const GRACE: f32 = 0.25;

/// How a whole weight lies on its grid, in sums of squares.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Coverage {
    /// What lies beyond the outer levels.
    clipped: f64,
    /// The weight without that.
    kept: f64,
    /// The expected rounding error, as a share of `kept`.
    coarseness: f64,
    /// One grid step for each value.
    steps: f64,
}

/// How much worse than its reference a coverage may be.
#[derive(Clone, Copy)]
pub(super) struct Tolerance {
    /// The factor on the reference's clipping error.
    clipping: f64,
    /// Further clipping error, in multiples of the rounding error.
    beside_rounding: f64,
    /// A relative error that is never a misfit, however fine the grid.
    negligible: f64,
    /// The factor by which the weight may shrink and its rounding error grow, both in squares.
    shrinking: f64,
}

impl Tolerance {
    /// For running, training and exporting a model.
    pub(super) const USABLE: Self = Self {
        clipping: 1.5,
        beside_rounding: 0.3,
        negligible: 0.02,
        shrinking: 2.0,
    };
    /// For keeping trained scales when the user asks for a calibration.
    pub(super) const CLOSE: Self = Self {
        clipping: 1.1,
        beside_rounding: 0.15,
        negligible: 0.01,
        shrinking: 1.25,
    };
}

/// How scales fail to fit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Misfit {
    /// The grid clips the weight, for this relative error.
    Clips(f64),
    /// The weight is too small for the grid's steps, for this relative error.
    TooCoarse(f64),
}

impl Coverage {
    /// From the sums of [`coverage`](crate::ops::statistics::coverage).
    pub(super) fn new([clipped, kept, noise, steps]: [f64; 4]) -> Self {
        Self {
            clipped,
            kept,
            coarseness: if kept > 0.0 { noise / kept } else { 0.0 },
            steps,
        }
    }

    /// A reference that allows what either of the two does.
    pub(super) fn or(self, other: Self) -> Self {
        Self {
            clipped: self.clipped.max(other.clipped),
            kept: self.kept.min(other.kept),
            coarseness: self.coarseness.max(other.coarseness),
            steps: other.steps,
        }
    }

    /// A reference that allows every value to have moved by `steps` grid steps towards 0.
    pub(super) fn drifted(self, steps: f64) -> Self {
        let norm = (self.kept.sqrt() - steps * self.steps.sqrt()).max(0.0);
        Self {
            kept: norm * norm,
            ..self
        }
    }

    /// None for a weight with NaN, which has an error of its own.
    pub(super) fn misfit(self, reference: Self, tolerance: Tolerance) -> Option<Misfit> {
        let negligible = tolerance.negligible.powi(2);
        let allowed = tolerance.clipping * reference.clipped
            + (tolerance.beside_rounding * self.coarseness + negligible) * self.kept;
        if self.clipped > allowed {
            let (clipped, kept) = (self.clipped.sqrt(), self.kept.sqrt());
            return Some(Misfit::Clips(1.0 / (1.0 + kept / clipped)));
        }
        // Pruning shrinks a weight too, but its zeros round without error.
        let is_coarse = self.kept * tolerance.shrinking < reference.kept
            && self.coarseness > tolerance.shrinking * reference.coarseness + negligible;
        is_coarse.then(|| Misfit::TooCoarse(self.coarseness.sqrt()))
    }
}

impl std::fmt::Display for Misfit {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (fault, error) = match self {
            Self::Clips(error) => ("clip it", error),
            Self::TooCoarse(error) => ("are too coarse for it", error),
        };
        write!(f, "{fault}, for an error of about {:.0}%", 100.0 * error)
    }
}
