//! Finds scales from the batches that a model sees.

use candle_core::{Result, bail};

use super::handle::Qat;
use crate::error::{Locate, listing};

impl Qat {
    /// Finds scales: those of activations from the batches that `run` sends through the model, and
    /// those of weights from their present values. Meanwhile the model computes in float.
    ///
    /// What was trained or loaded keeps its codes and scales, and rounds hard meanwhile. A weight
    /// with new values, which its scales fit less well, starts anew, and so do all activations then.
    ///
    /// It fails, naming the layer, where the batches give an activation no range or one that its
    /// grid cannot hold, and on a weight of zeros that is to train. Then no scale changes, nor
    /// does one if `run` fails, as it does on a batch with NaN or an infinity.
    pub fn calibrate(&self, run: impl FnOnce() -> Result<()>) -> Result<()> {
        self.check_weight_ranges()?;
        self.find_scales(run)
    }

    /// [`calibrate`](Self::calibrate) for a model that is to match its float self, in which a
    /// weight of zeros is right as it is.
    pub(crate) fn find_scales(&self, run: impl FnOnce() -> Result<()>) -> Result<()> {
        if matches!(self.0.start, super::handle::Start::Packed(_)) {
            return self.wake();
        }
        let (latents, activations) = (self.latents(), self.activations());
        let mut replaced = false;
        for latent in &latents {
            replaced |= latent.begin_calibration().in_layer(latent.name())?;
        }
        self.check_computed_floats()?;
        if replaced {
            // What was loaded into the model must have reached all of it.
            for master in self.masters() {
                master.check_sources(false).in_layer(&master.name)?;
            }
        }
        let outcome = self.pool_calibration(self.0.control.calibrating(run));
        // Concluding also empties the observers, so all of it happens before any error returns.
        let grids: Vec<_> = latents
            .iter()
            .map(|latent| latent.search_scales().in_layer(latent.name()))
            .collect();
        let ranges: Vec<_> = activations
            .iter()
            .map(|a| a.conclude(replaced).in_layer(&a.name))
            .collect();
        outcome?;
        let grids = grids.into_iter().collect::<Result<Vec<_>>>()?;
        let ranges = ranges.into_iter().collect::<Result<Vec<_>>>()?;
        let missed = activations
            .iter()
            .zip(&ranges)
            .filter(|(a, range)| range.is_none() && a.require_range().is_err());
        let missed: Vec<_> = missed.map(|(a, _)| format!("`{}`", a.name)).collect();
        if !missed.is_empty() && ranges.iter().any(Option::is_some) {
            bail!(
                "calibration did not reach {}, which would be left without a range; within one Qat::calibrate, add a batch that does, \
                 or give them Scaling::Dynamic with Config::activations_for",
                listing(missed)
            )
        }
        for (latent, entries) in latents.iter().zip(grids) {
            entries.map_or(Ok(()), |entries| latent.set_scales(&entries))?;
        }
        for (activation, calibrated) in activations.iter().zip(ranges) {
            calibrated.map_or(Ok(()), |calibrated| activation.adopt(calibrated))?;
        }
        Ok(())
    }
}
