//! One call a step: backward pass, checks, update and annealing.

use candle_core::{Result, Tensor, bail};
use candle_nn::ParamsAdamW;

use super::adam::{Adam, ParamGroup};
use super::gradients::check_gradients;
use super::schedule::Schedule;
use crate::ops::data::is_finite;
use crate::quant::qat::Qat;
use crate::quant::scales::Role;

/// Trains a prepared model along a [`Schedule`].
///
/// Quantized weights move at a rate counted in their own grid steps and stay within their levels.
/// After the last step the model rounds hard. See the [crate's example](crate).
#[derive(Debug)]
pub struct Trainer {
    pub(super) qat: Qat,
    pub(super) schedule: Schedule,
    pub(super) adam: Adam,
    pub(super) step: usize,
}

impl Trainer {
    /// Starts a run, and sets the model's rounding for its first step.
    pub fn new(qat: &Qat, schedule: Schedule) -> Result<Self> {
        qat.check_origins()?;
        qat.anneal(&schedule, 0)?;
        let (trainable, [beta1, beta2]) = (qat.trainable(), schedule.betas);
        let group = |roles: &[Role], eps: f64| {
            let vars = trainable
                .iter()
                .filter(|(_, _, role)| roles.contains(role))
                .map(|(name, var, _)| (name.clone(), var.clone()));
            ParamGroup::new(
                vars,
                ParamsAdamW {
                    lr: 0.0,
                    beta1,
                    beta2,
                    eps,
                    weight_decay: 0.0,
                },
            )
        };
        // Scales come first, so that weights are clamped to the grid they will next be read on.
        // Away from a boundary a weight's gradient is exponentially small, hence the epsilon.
        let groups = [
            group(&[Role::Grid, Role::Sharpness], 1e-12),
            group(&[Role::Float], 1e-12),
            group(&[Role::Latent], 1e-20),
        ];
        Ok(Self {
            qat: qat.clone(),
            adam: Adam::with_groups(groups)?,
            schedule,
            step: 0,
        })
    }

    /// Takes one step down the gradient of `loss`.
    ///
    /// It fails, and changes nothing, if the loss or a gradient is not finite, or if at the first
    /// step the loss does not reach every weight.
    pub fn step(&mut self, loss: &Tensor) -> Result<()> {
        if self.is_finished() {
            bail!(
                "all {} steps of the schedule are done; make a new Trainer to go on",
                self.step
            )
        }
        if !is_finite(loss)? {
            bail!(
                "the loss at step {} is NaN or infinite, so nothing was updated; check the batch, or lower the learning rates",
                self.step
            )
        }
        let grads = loss.backward()?;
        if self.step == 0 {
            let needed = self
                .qat
                .trainable()
                .into_iter()
                .filter(|(_, _, role)| *role != Role::Sharpness);
            check_gradients(needed.map(|(name, var, _)| (name, var)), &grads)?;
        }
        for (group, rate) in self
            .schedule
            .rates(self.qat.config().method, self.step)
            .into_iter()
            .enumerate()
        {
            self.adam.set_group_rate(group, rate)?;
        }
        let latents = self.qat.latents();
        self.adam.step_within(&grads, |name| {
            latents
                .iter()
                .find(|latent| latent.name == name)
                .map(|latent| latent.limits())
                .transpose()
        })?;
        self.step += 1;
        self.qat.anneal(&self.schedule, self.step)
    }

    /// The number of steps taken, which is also the index of the next.
    pub fn steps_done(&self) -> usize {
        self.step
    }

    /// Whether the schedule has ended.
    pub fn is_finished(&self) -> bool {
        self.step >= self.schedule.steps()
    }
}
