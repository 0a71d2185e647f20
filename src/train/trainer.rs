//! One call a step: backward pass, checks, update and annealing.

use candle_core::backprop::GradStore;
use candle_core::{DType, Result, Tensor, Var, bail};
use candle_nn::ParamsAdamW;

use super::adam::{Adam, ParamGroup};
use super::combine::combine;
use super::constants::{Constants, refuse_dropped};
use super::gradients::Audit;
use super::schedule::Schedule;
use crate::error::Locate;
use crate::ops::record::backward;
use crate::quant::grid::scales::Role;
use crate::quant::qat::handle::Qat;
use crate::quant::qat::tensors::Piece;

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
    /// The sum of the gradients that wait for the next step, and the number of their losses.
    pub(super) accumulated: Option<(GradStore, usize)>,
    vars: Vec<(String, Var)>,
    audit: Audit,
    pub(super) constants: Constants,
    max_norm: Option<f64>,
    /// Whether the model has yet to be checked for its ranges.
    is_unchecked: bool,
}

impl Trainer {
    /// Starts a run, and sets the model's rounding for its first step.
    pub fn new(qat: &Qat, schedule: Schedule) -> Result<Self> {
        schedule.check(qat.config().method)?;
        qat.wake()?;
        Self::of(qat, schedule, qat.trainable())
    }

    /// Trains only some `pieces`, each at a share of its rate, and lets it pass that one gets no gradient.
    pub(crate) fn of_some(
        qat: &Qat,
        schedule: Schedule,
        pieces: Vec<(Piece, f64)>,
    ) -> Result<Self> {
        let mut trainer = Self::of(
            qat,
            schedule,
            pieces.iter().map(|pair| pair.0.clone()).collect(),
        )?;
        for (piece, share) in pieces {
            trainer.adam.set_share(&piece.name, share);
        }
        trainer.audit = Audit::new(Vec::new());
        Ok(trainer)
    }

    fn of(qat: &Qat, schedule: Schedule, trainable: Vec<Piece>) -> Result<Self> {
        let [beta1, beta2] = schedule.betas;
        let schedule = schedule.fitted(qat.config().method, &trainable)?;
        if let Some(team) = qat.peers() {
            let names = Vec::from_iter(trainable.iter().map(|piece| &piece.name));
            team.require_same(
                "the schedule, or what trains",
                &format!("{schedule:?} {names:?}"),
            )?;
        }
        qat.advance(&schedule, 0)?;
        if trainable.is_empty() {
            bail!("the model has nothing to train; take a rule out of Config::freeze")
        }
        let group = |roles: &[Role], eps: f64| {
            let members = trainable.iter().filter(|piece| roles.contains(&piece.role));
            ParamGroup::new(
                members.map(|piece| (piece.name.clone(), piece.var.clone())),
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
            group(&[Role::Latent, Role::Adapter], 1e-20),
        ];
        Ok(Self {
            qat: qat.clone(),
            adam: Adam::with_groups(groups)?,
            schedule,
            step: 0,
            accumulated: None,
            vars: trainable
                .iter()
                .map(|piece| (piece.name.clone(), piece.var.clone()))
                .collect(),
            constants: Constants::new(qat, &trainable),
            audit: Audit::new(trainable),
            max_norm: None,
            is_unchecked: true,
        })
    }

    /// For a model that is to match its float self, in which a weight of zeros is right as it is.
    pub(crate) fn matching(self) -> Self {
        Self {
            is_unchecked: false,
            ..self
        }
    }

    /// Scales each step's gradients down, all alike, where their joint norm is above `max_norm`.
    /// A checkpoint does not hold this setting.
    pub fn clip_norm(self, max_norm: f64) -> Result<Self> {
        if !(max_norm > 0.0 && max_norm.is_finite()) {
            bail!("the gradients' largest norm is {max_norm}; it must be positive and finite")
        }
        if let Some(team) = self.qat.peers() {
            team.require_same("the largest norm", &max_norm.to_string())?;
        }
        Ok(Self {
            max_norm: Some(max_norm),
            ..self
        })
    }

    /// Keeps the gradient of `loss` for the next [`step`](Self::step), which then goes down the mean
    /// of all the losses. It fails as `step` does, and then keeps nothing of this one. Other ranks take no
    /// part in it.
    pub fn accumulate(&mut self, loss: &Tensor) -> Result<()> {
        let grads = self.gradients(loss)?;
        self.accumulated = Some(self.with_accumulated(grads, 1)?);
        Ok(())
    }

    /// Takes one step down the gradient of `loss`. Layers that the batch did not reach, such as
    /// experts, stay as they are.
    ///
    /// It fails, and changes nothing, if the loss or a gradient is not finite, if a layer runs and
    /// the loss gives it no gradient, or if a weight was given values that its scales do not fit.
    ///
    /// After [`Qat::join`], the step goes down the mean of all ranks' losses, and fails on all if it
    /// does on one. They may then go on with another batch.
    pub fn step(&mut self, loss: &Tensor) -> Result<()> {
        self.step_on_sum(Some(loss), 1)
    }

    /// [`step`](Self::step) for a loss that is the sum of `count` of them. A rank with none only follows the others.
    pub(super) fn step_on_sum(&mut self, loss: Option<&Tensor>, count: usize) -> Result<()> {
        let grads = loss.map_or(Ok(GradStore::default()), |loss| self.gradients(loss));
        let mine = grads.and_then(|grads| self.with_accumulated(grads, count));
        let (mut grads, count) = match self.qat.peers() {
            Some(team) => combine(
                (&self.qat, &team),
                &self.vars,
                &mut self.constants,
                self.step,
                mine,
            )?,
            None => mine?,
        };
        if count > 1 {
            // A sum of finite gradients may overflow.
            self.adam.check(&grads, None)?;
        }
        self.constants.before_update(&mut grads, &self.adam)?;
        self.rescale(&mut grads, count)?;
        let rates = self.schedule.rates(self.qat.config().method, self.step);
        for (group, rate) in rates.into_iter().enumerate() {
            self.adam.set_group_rate(group, rate)?;
        }
        let (mut latents, [.., grid_rate]) = (self.qat.latents(), rates);
        latents.retain(|latent| latent.is_reached_by(&grads));
        latents.iter().for_each(|latent| latent.begin_update());
        self.adam.step_within(&grads, |name| {
            latents
                .iter()
                .find(|latent| latent.name() == name)
                .map(|latent| latent.limits())
                .transpose()
        })?;
        latents
            .iter()
            .for_each(|latent| latent.end_update(grid_rate));
        (self.step, self.accumulated) = (self.step + 1, None);
        self.qat.advance(&self.schedule, self.step)
    }

    /// The gradients of the variables that train, and no others.
    fn gradients(&mut self, loss: &Tensor) -> Result<GradStore> {
        if self.is_finished() {
            bail!(
                "all {} steps of the schedule are done; make a new Trainer to go on",
                self.step
            )
        }
        if self.is_unchecked {
            self.qat.check_weight_ranges()?;
            self.qat.check_activation_ranges()?;
            self.is_unchecked = false;
        }
        let remedy = "the backward pass failed; if candle lacks one for an op, name the tensors before that op in Config::freeze";
        let mut all = self
            .qat
            .control()
            .for_trainer(|| backward(loss))
            .at(remedy)?;
        let mut grads = GradStore::default();
        self.adam.check(&all, Some((loss, self.step)))?;
        if self.audit.review(&all)? {
            refuse_dropped(&self.qat, loss)?;
        }
        let is_last = self.step + 1 == self.schedule.steps();
        self.constants.review(loss, &mut all, self.step, is_last);
        for (_, var) in &self.vars {
            all.remove(var).map(|grad| grads.insert(var, grad.detach()));
        }
        if !loss.track_op() {
            bail!(
                "the loss at step {} has no gradient; compute it outside Qat::evaluate, from the model that is trained",
                self.step
            )
        }
        for latent in self.qat.latents() {
            if latent.is_reached_by(&grads) {
                latent.check_before_update().in_layer(latent.name())?;
            }
        }
        Ok(grads)
    }

    fn with_accumulated(&self, mut grads: GradStore, added: usize) -> Result<(GradStore, usize)> {
        let Some((earlier, count)) = &self.accumulated else {
            return Ok((grads, added));
        };
        for (var, earlier) in self
            .vars
            .iter()
            .filter_map(|(_, var)| Some((var, earlier.get(var)?)))
        {
            let sum = grads
                .get(var)
                .map_or(Ok(earlier.clone()), |grad| earlier + grad)?;
            grads.insert(var, sum);
        }
        Ok((grads, count + added))
    }

    /// Turns the sum of `count` gradients into their mean, and clips it.
    fn rescale(&self, grads: &mut GradStore, count: usize) -> Result<()> {
        let (mut factor, vars) = ((count as f64).recip(), || {
            self.vars.iter().map(|(_, var)| var)
        });
        if let Some(max_norm) = self.max_norm {
            let squares = vars()
                .filter_map(|var| grads.get(var))
                .map(|grad| grad.sqr()?.sum_all());
            let squares = squares.collect::<Result<Vec<_>>>()?;
            if !squares.is_empty() {
                let squares = Tensor::stack(&squares, 0)?
                    .to_dtype(DType::F32)?
                    .to_vec1::<f32>()?;
                factor =
                    factor.min(max_norm / squares.into_iter().map(f64::from).sum::<f64>().sqrt());
            }
        }
        for var in vars().filter(|_| factor != 1.0) {
            if let Some(grad) = grads.remove(var) {
                grads.insert(var, (grad * factor)?);
            }
        }
        Ok(())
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
