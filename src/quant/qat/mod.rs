//! The one handle on all of a model's quantizers and parameters.

mod build;
mod origin;
mod state;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use candle_core::Result;

use super::config::Config;
use super::control::{Control, Phase, lock};
use super::quantizer::Quantizer;
use super::store::Store;
use super::weight::Weight;
use crate::error::Locate;
use crate::ops::rounding::Rounding;
use origin::Origin;

/// Builds a model's quantized layers, and then controls them all. Clones share one model.
///
/// | Step | Call |
/// |---|---|
/// | Build | [`prepare`](Self::prepare), then [`linear`](Self::linear) and its kin inside it |
/// | Find activation ranges | [`calibrate`](Self::calibrate) |
/// | Train | [`Trainer`](crate::Trainer), or [`vars`](Self::vars) and [`anneal`](Self::anneal) |
/// | Inspect | [`evaluate`](Self::evaluate), [`summary`](Self::summary), [`rounding_gap`](Self::rounding_gap) |
/// | Ship | [`export`](Self::export), [`load`](Self::load) |
#[derive(Clone, Debug)]
pub struct Qat(Arc<Shared>);

/// Where the scales of a model's weights come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    /// They are searched for as each layer is built.
    Search,
    /// [`Qat::calibrate`] comes next, and finds them.
    #[cfg(feature = "llm")]
    Calibration,
    /// An exported file has them, and no BatchNorm is left to fold.
    File,
}

#[derive(Debug)]
struct Shared {
    config: Config,
    start: Start,
    control: Arc<Control>,
    store: Arc<Mutex<Store>>,
    layers: Mutex<Layers>,
}

#[derive(Debug, Default)]
struct Layers {
    /// By the tensor's name.
    weights: BTreeMap<String, Weight>,
    /// The layer that each of those was first made for.
    owners: BTreeMap<String, String>,
    activations: BTreeMap<String, Quantizer>,
    origins: Vec<Origin>,
}

impl Qat {
    /// Finds all scales anew: those of activations from the batches that `run` sends through the
    /// model, and those of weights from their present values. The model computes in float meanwhile.
    ///
    /// If `run` fails, as it does on a batch with NaN or an infinity, no scale changes.
    pub fn calibrate(&self, run: impl FnOnce() -> Result<()>) -> Result<()> {
        let outcome = self.0.control.during(Phase::Calibrating, run);
        // Concluding also empties the observers, so all of it happens before any error returns.
        let (latents, activations) = (self.latents(), self.activations());
        let grids: Vec<_> = latents
            .iter()
            .map(|latent| latent.conclude().in_layer(&latent.name))
            .collect();
        let ranges: Vec<_> = activations
            .iter()
            .map(|activation| activation.conclude())
            .collect();
        outcome?;
        let grids = grids.into_iter().collect::<Result<Vec<_>>>()?;
        let ranges = ranges.into_iter().collect::<Result<Vec<_>>>()?;
        Origin::renew(&mut lock(&self.0.layers).origins)?;
        for (latent, entries) in latents.iter().zip(grids) {
            latent.scales.reset(&entries)?;
        }
        for (activation, calibrated) in activations.iter().zip(ranges) {
            calibrated.map_or(Ok(()), |calibrated| activation.adopt(calibrated))?;
        }
        Ok(())
    }

    /// Runs `body` with hard rounding, as the exported model computes, and changes no state.
    pub fn evaluate<R>(&self, body: impl FnOnce() -> R) -> R {
        self.0.control.during(Phase::Evaluating, body)
    }

    /// Sets the rounding of all quantizers. A new model has [`Rounding::Ste`].
    pub fn set_rounding(&self, rounding: Rounding) -> Result<()> {
        rounding.rule(None)?;
        // Whoever sets a rounding is about to change the weights on purpose.
        lock(&self.0.layers).origins.clear();
        *lock(&self.0.control.rounding) = rounding;
        Ok(())
    }

    /// The rounding in force outside [`evaluate`](Self::evaluate).
    pub fn rounding(&self) -> Rounding {
        *lock(&self.0.control.rounding)
    }

    /// Refuses a model whose weights were replaced after its scales were found.
    pub(crate) fn check_origins(&self) -> Result<()> {
        lock(&self.0.layers)
            .origins
            .iter()
            .try_for_each(Origin::check)
    }
}
