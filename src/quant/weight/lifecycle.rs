//! Measures a weight, tells its [state](super::state) what happens to it, and acts on the answer.

use std::sync::Arc;

use candle_core::{Result, Tensor, bail};

use super::coverage::{Coverage, GRACE};
use super::latent::{Latent, Rounded, finite};
use super::sketch::Sketch;
use super::state::{Event, WeightState};
use crate::error::Locate;
use crate::ops::data::{is_finite, to_vec};
use crate::ops::device::is_host;
use crate::ops::rounding::Rounding;
use crate::ops::statistics::coverage;
use crate::quant::control::{Phase, lock};
use crate::quant::grid::codes::Codes;
use crate::quant::grid::fit::Entry;
use crate::quant::grid::recover::grid_for;

/// Adam moves a weight by at most this many times its rate, in the root mean square.
const ADAM_REACH: f64 = 4.0;

impl Latent {
    /// One pass over the whole weight. An adapter's change is left out: it is no part of the
    /// variable that a user can replace.
    fn coverage(&self) -> Result<Coverage> {
        let (grid, [low, high]) =
            self.grid_in_steps(self.learns_input_scale() && !self.has_adapter())?;
        let span = [low - GRACE, high + GRACE];
        coverage(&self.master.fixed, self.group_size, &grid, span).map(Coverage::new)
    }

    fn apply(&self, event: Event) {
        let mut state = lock(&self.state);
        *state = state.after(event);
    }

    /// Whether a look at it in every step is both needed and cheap: the user can write to it, and
    /// no device has to be waited for.
    fn is_watched(&self) -> bool {
        self.master.is_shared() && is_host(self.master.var.device())
    }

    /// Refuses a weight that its scales do not fit, or that was computed from outdated tensors.
    /// Dynamic scales always fit.
    pub(crate) fn check(&self) -> Result<()> {
        self.check_sources()?;
        match self.is_dynamic() {
            true => Ok(()),
            false => self.check_fit(),
        }
    }

    fn check_sources(&self) -> Result<()> {
        let state = lock(&self.state).clone();
        self.master
            .check_sources(state.has_stepped() || state.is_in_a_run())
    }

    /// Refuses a weight that the scales of its last calibration, as trained since, do not fit.
    pub(in crate::quant) fn check_fit(&self) -> Result<()> {
        // The lock keeps an update on another thread from starting while the weight is read.
        let state = lock(&self.state);
        let may_misfit = match (&*state, state.trail()) {
            (WeightState::Uncalibrated | WeightState::Loaded, _) => false,
            (_, Some(trail)) => !trail.leads_to(&Sketch::of(&self.master.fixed)?),
            (WeightState::Training { .. }, None) => false,
            _ => true,
        };
        match may_misfit {
            true => refuse_misfit(&state, self.coverage()?),
            false => Ok(()),
        }
    }

    /// Refuses to train a weight whose range is a guess, which it could never leave.
    pub(in crate::quant) fn check_range(&self) -> Result<()> {
        if !self.is_dynamic()
            && self.trains()
            && !self.is_trained()?
            && self.finite_values()?.iter().all(|&x| x == 0.0)
        {
            bail!(
                "the weight is all zeros, which gives it no range to train in; name it in Config::freeze to keep the zeros, \
                 or in Config::exclude to train it in float first"
            )
        }
        Ok(())
    }

    /// Whether its codes or scales hold anything that a new search would lose.
    pub(crate) fn is_trained(&self) -> Result<bool> {
        let state = lock(&self.state).clone();
        Ok(state.has_stepped()
            || self.has_learned()?
            || state.is_in_a_run() && !state.is_unchanged(self.coverage()?))
    }

    /// The weight for a forward pass on this thread, or none if the master serves as it is.
    ///
    /// A weight that does not learn rounds hard, so that the others adapt to what is exported.
    pub(crate) fn active(self: &Arc<Self>) -> Result<Option<Rounded>> {
        let (mode, learns) = (self.master.mode(), self.learns());
        let rounding = match (mode.rounding, mode.phase) {
            _ if mode.loaded => return Ok(None),
            (Some(rounding), _) if learns => rounding,
            (Some(_), _) => Rounding::Hard,
            (None, Some(Phase::Calibrating)) if lock(&self.calibration).keeps_scales => {
                return self.rounded(Rounding::Hard, false).map(Some);
            }
            (None, _) => return Ok(None),
        };
        // A training step checks its weights once, when their gradients arrive.
        let is_a_step = mode.phase.is_none() && (mode.midway || lock(&self.state).is_in_a_run());
        if self.master.is_shared() && !is_a_step {
            self.check()?;
        }
        let mut rounded = self.rounded(rounding, learns)?;
        if learns {
            self.master.usage.mark();
            let (latent, thread) = (self.clone(), std::thread::current().id());
            rounded.op.on_gradient = Some(Arc::new(move || {
                match latent.master.control.note_gradient(thread) {
                    true => Ok(()),
                    false => latent.note_gradient().in_layer(latent.name()),
                }
            }));
        }
        Ok(Some(rounded))
    }

    /// Notes a gradient that an optimizer will follow without clamping. It fails as
    /// [`check`](Self::check) does.
    fn note_gradient(&self) -> Result<()> {
        if !self.is_watched() {
            self.apply(Event::Gradient(None));
            return Ok(());
        }
        let sketch = Sketch::of(&self.master.fixed)?;
        let follows = |state: &WeightState| state.trail().is_some_and(|t| t.leads_to(&sketch));
        if !follows(&lock(&self.state)) {
            self.check()?;
        }
        self.apply(Event::Gradient(Some(sketch)));
        Ok(())
    }

    /// Whether a `Trainer` leaves it in the state `Clamped`.
    fn is_clamped_by_trainer(&self) -> bool {
        !self.is_dynamic() && is_host(self.master.var.device())
    }

    /// For a `Trainer` that has its gradient: refuses values that the update's clamp would destroy.
    pub(crate) fn check_before_update(&self) -> Result<()> {
        if !self.is_clamped_by_trainer() {
            return self.note_gradient();
        }
        if !self.is_watched() {
            return Ok(());
        }
        let mut state = lock(&self.state);
        if !matches!(*state, WeightState::Clamped { .. }) {
            drop(state);
            self.check()?;
            self.apply(Event::Checked(self.coverage()?));
            return Ok(());
        }
        let now = self.coverage()?;
        refuse_misfit(&state, now)?;
        *state = state.after(Event::Checked(now));
        Ok(())
    }

    /// Notes that a `Trainer` starts to update it. The gradient may have come from another rank.
    pub(crate) fn begin_update(&self) {
        let mut state = lock(&self.state);
        if self.is_clamped_by_trainer() || !state.is_in_a_run() {
            *state = state.after(Event::Gradient(None));
        }
    }

    /// Notes that a `Trainer` has updated it, at `rate` grid steps.
    pub(crate) fn end_update(&self, rate: f64) {
        let was_measured = self.is_watched();
        self.apply(match self.is_clamped_by_trainer() {
            true if was_measured => Event::Clamped {
                drift: ADAM_REACH * rate,
            },
            true => Event::Clamped {
                drift: f64::INFINITY,
            },
            false => Event::Stepped,
        });
    }

    /// Notes that a schedule has advanced by a step, or has ended.
    pub(in crate::quant) fn note_step(&self, is_last: bool) -> Result<()> {
        let is_in_a_run = lock(&self.state).is_in_a_run();
        self.apply(match is_last && is_in_a_run {
            true => Event::Finished(self.coverage()?),
            false => Event::Stepped,
        });
        Ok(())
    }

    /// Notes that its values and scales were set together, after `step` steps of training.
    pub(crate) fn note_restored(&self, step: usize) -> Result<()> {
        self.apply(Event::Restored {
            now: self.coverage()?,
            is_trained: step > 0 && (self.trains() || self.is_loaded()),
        });
        Ok(())
    }

    /// Takes values that were tuned elsewhere, with the scales and the zeros of their [`Codes`].
    pub(crate) fn start_from(
        &self,
        values: &Tensor,
        scales: &[f32],
        zeros: Option<&[f32]>,
    ) -> Result<()> {
        self.master.var.set(values)?;
        self.take_grid(scales, zeros)?;
        self.note_restored(1)
    }

    fn is_loaded(&self) -> bool {
        matches!(*lock(&self.state), WeightState::Loaded)
    }

    /// Takes the grid of the codes that the weight was dequantized from.
    pub(in crate::quant) fn load(&self, codes: &Codes) -> Result<()> {
        self.take_grid_of(codes)?;
        self.apply(Event::Loaded);
        Ok(())
    }

    /// Decides whether a calibration keeps its scales. Tells whether the weight has new values,
    /// which outdate the ranges of activations.
    pub(in crate::quant) fn begin_calibration(&self) -> Result<bool> {
        self.check_sources()?;
        let is_trained = self.is_trained()?;
        let state = lock(&self.state).clone();
        let is_new = match (&state, state.trail()) {
            (WeightState::Uncalibrated | WeightState::Loaded, _) => false,
            _ if !is_trained => !state.is_unchanged(self.coverage()?),
            (_, Some(trail)) => !trail.leads_to(&Sketch::of(&self.master.fixed)?),
            (WeightState::Training { .. }, None) => {
                self.master.is_shared() && state.misfit(self.coverage()?).is_some()
            }
            _ => {
                let now = self.coverage()?;
                !state.fits_closely(now) || state.misfit(now).is_some()
            }
        };
        lock(&self.calibration).keeps_scales = is_trained && !is_new;
        Ok(is_new)
    }

    /// While calibrating, notes which columns the input of a linear layer uses most.
    pub(crate) fn observe(&self, x: &Tensor) -> Result<()> {
        if self.master.mode().phase != Some(Phase::Calibrating) {
            return Ok(());
        }
        if !is_finite(x)? {
            bail!("the input holds NaN or an infinity; drop or repair this calibration batch")
        }
        let (values, columns) = (to_vec(x)?, self.master.var.dim(1)?);
        lock(&self.calibration).importance.add(&values, columns);
        Ok(())
    }

    /// Ends a calibration, and searches for scales unless it keeps the present ones.
    pub(in crate::quant) fn search_scales(&self) -> Result<Option<Vec<Entry>>> {
        let calibration = std::mem::take(&mut *lock(&self.calibration));
        if calibration.keeps_scales {
            return Ok(None);
        }
        let (scheme, values) = (&self.scales.scheme, finite(&self.master.fixed)?);
        let [low, high] = scheme.levels();
        let importance = calibration
            .importance
            .columns(high - low + 1, self.group_size);
        grid_for(scheme, &values, self.group_size, importance.as_deref()).map(Some)
    }

    /// Starts again from the scales that a search found.
    pub(in crate::quant) fn set_scales(&self, entries: &[Entry]) -> Result<()> {
        let mut state = lock(&self.state);
        self.reset(entries)?;
        *state = state.after(Event::Calibrated(self.coverage()?));
        Ok(())
    }

    /// A float copy for another model. Once training has ended it is rounded, so that its scales
    /// can be found again from it.
    pub(in crate::quant) fn copy(&self) -> Result<Tensor> {
        match self.master.control.rounding() == Rounding::Hard && self.is_trained()? {
            true => self.rounded(Rounding::Hard, false)?.tensor(),
            false => self.unrounded(),
        }
    }

    /// The codes and scales that hard evaluation uses.
    pub(crate) fn codes(&self) -> Result<Codes> {
        self.finite_values()?;
        self.check()?;
        self.hard_codes()
    }
}

fn refuse_misfit(state: &WeightState, now: Coverage) -> Result<()> {
    match state.misfit(now) {
        Some(misfit) => bail!(
            "the weight has values that its scales were not found for: they {misfit}; call Qat::calibrate after loading or rescaling weights"
        ),
        None => Ok(()),
    }
}
