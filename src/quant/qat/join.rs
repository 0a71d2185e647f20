//! Makes a model one of several equal ones, and pools what they see in calibration.

use std::hash::{DefaultHasher, Hash, Hasher};

use candle_core::{DType, Result};

use super::handle::Qat;
use crate::ops::data::to_vec;
use crate::parallel::team::Team;
use crate::quant::control::lock;

impl Qat {
    /// Makes this model train together with those of the other ranks, which must all have the same
    /// configuration and values. Call it before [`calibrate`](Self::calibrate) and
    /// [`Trainer::new`](crate::Trainer::new).
    ///
    /// From then on, every rank gives its own share of the data to `calibrate`, a `Trainer` and a
    /// [`BlockTuner`](crate::BlockTuner). They combine what they see, and their gradients, so that all
    /// hold the same bits after each step. An error in one of those calls is an error on all ranks.
    pub fn join(&self, team: &Team) -> Result<()> {
        self.require_same(team)?;
        self.set_team(team);
        Ok(())
    }

    /// [`join`](Self::join) for models that are known to be the same.
    pub(crate) fn set_team(&self, team: &Team) {
        *lock(&self.0.team) = Some(team.clone());
    }

    pub(crate) fn team(&self) -> Option<Team> {
        lock(&self.0.team).clone()
    }

    /// Its team, if that has other ranks.
    pub(crate) fn peers(&self) -> Option<Team> {
        self.team().filter(|team| team.ranks() > 1)
    }

    pub(crate) fn require_same(&self, team: &Team) -> Result<()> {
        if team.ranks() == 1 {
            return Ok(());
        }
        team.require_same("the model's Config", &format!("{:?}", self.config()))?;
        let mut hasher = DefaultHasher::new();
        for piece in self.state() {
            (&piece.name, piece.var.dims()).hash(&mut hasher);
            let values = to_vec(&piece.var.detach().to_dtype(DType::F32)?)?;
            values
                .iter()
                .for_each(|value| hasher.write_u32(value.to_bits()));
        }
        team.require_same("the model's tensors", &hasher.finish().to_string())
    }

    /// Gives each layer what all ranks have seen of its input, if the `outcome` is good on all.
    pub(super) fn pool_calibration(&self, outcome: Result<()>) -> Result<()> {
        let Some(team) = self.peers() else {
            return outcome;
        };
        let (latents, activations) = (self.latents(), self.activations());
        let columns = latents
            .iter()
            .map(|latent| lock(&latent.calibration).importance.totals());
        let mine = outcome.map(|()| {
            columns
                .chain(activations.iter().map(|a| a.observed()))
                .collect()
        });
        let all = team.gather_lists("calibration", mine)?;
        let of = |index: usize| {
            Vec::from_iter(
                all.iter()
                    .map(|lists| &lists[index][..])
                    .filter(|list| !list.is_empty()),
            )
        };
        for (index, latent) in latents.iter().enumerate() {
            lock(&latent.calibration).importance.pool(&of(index));
        }
        for (index, activation) in activations.iter().enumerate() {
            activation.pool(&of(latents.len() + index));
        }
        Ok(())
    }
}
