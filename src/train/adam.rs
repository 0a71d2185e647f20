//! Adam with parameter groups and a state that can be saved.

use std::collections::{BTreeSet, HashMap};

use candle_core::backprop::GradStore;
use candle_core::{DType, Device, Result, Tensor, Var, bail};
use candle_nn::{Optimizer, ParamsAdamW};

use crate::error::listing;
use crate::kernel::layer::adam::Step;
use crate::ops::adam::{Limits, update};
use crate::ops::data::first_not_finite;

/// Variables that share Adam's settings.
#[derive(Clone, Debug)]
pub struct ParamGroup {
    vars: Vec<(String, Var)>,
    params: ParamsAdamW,
}

impl ParamGroup {
    /// The names label the saved state and errors, and must differ across all groups.
    pub fn new(vars: impl IntoIterator<Item = (String, Var)>, params: ParamsAdamW) -> Self {
        Self {
            vars: vars
                .into_iter()
                .filter(|(_, var)| var.dtype().is_float())
                .collect(),
            params,
        }
    }
}

#[derive(Debug)]
struct Slot {
    name: String,
    group: usize,
    /// What it takes of its group's learning rate.
    share: f64,
    var: Var,
    mean: Var,
    variance: Var,
    /// The number of updates so far.
    count: Var,
}

/// AdamW with parameter groups, `f32` moments and a fused update. Unlike candle's, its state can
/// be saved. [`Trainer`](crate::Trainer) sets one up for a quantized model.
///
/// ```
/// use candle_core::{Device, Var};
/// use candle_nn::{Optimizer, ParamsAdamW};
/// use candle_qat::{Adam, ParamGroup};
///
/// let w = Var::new(1f32, &Device::Cpu)?;
/// let params = ParamsAdamW { lr: 0.25, weight_decay: 0.0, ..Default::default() };
/// let mut adam = Adam::with_groups([ParamGroup::new([("w".into(), w.clone())], params)])?;
/// adam.backward_step(&w.sqr()?)?;
/// assert!((w.to_scalar::<f32>()? - 0.75).abs() < 1e-6);
/// assert!(adam.state()?.contains_key("w/adam_mean"));
/// # Ok::<(), candle_core::Error>(())
/// ```
#[derive(Debug)]
pub struct Adam {
    groups: Vec<ParamsAdamW>,
    slots: Vec<Slot>,
}

impl Adam {
    /// An optimizer with these groups, numbered in order.
    pub fn with_groups(groups: impl IntoIterator<Item = ParamGroup>) -> Result<Self> {
        let (mut adam, mut names) = (
            Self {
                groups: Vec::new(),
                slots: Vec::new(),
            },
            BTreeSet::new(),
        );
        for (group, ParamGroup { vars, params }) in groups.into_iter().enumerate() {
            let betas_fit = [params.beta1, params.beta2]
                .iter()
                .all(|beta| (0.0..1.0).contains(&(*beta as f32)));
            if !betas_fit
                || ![params.lr, params.eps, params.weight_decay]
                    .iter()
                    .all(|x| (0.0..f64::INFINITY).contains(x))
            {
                bail!(
                    "Adam: group {group} has {params:?}; betas must lie in [0, 1), and the rest be finite and not negative"
                )
            }
            adam.groups.push(params);
            for (name, var) in vars {
                if !names.insert(name.clone()) {
                    bail!(
                        "Adam: `{name}` is given twice; put each variable in one group, under a name of its own"
                    )
                }
                let moment = || Var::zeros(var.shape(), DType::F32, var.device());
                let count = Var::zeros((), DType::U32, &Device::Cpu)?;
                adam.slots.push(Slot {
                    mean: moment()?,
                    variance: moment()?,
                    count,
                    name,
                    group,
                    share: 1.0,
                    var,
                });
            }
        }
        Ok(adam)
    }

    /// Sets one group's learning rate.
    pub fn set_group_rate(&mut self, group: usize, rate: f64) -> Result<()> {
        let count = self.groups.len();
        match self.groups.get_mut(group) {
            Some(params) => params.lr = rate,
            None => bail!("Adam: there is no group {group}; there are {count}, numbered from 0"),
        }
        Ok(())
    }

    /// Copies of the moments and step counts, for `candle_core::safetensors::save`.
    pub fn state(&self) -> Result<HashMap<String, Tensor>> {
        self.state_vars()
            .map(|(name, var)| Ok((name, var.detach().force_contiguous()?)))
            .collect()
    }

    /// Takes back what [`state`](Self::state) gave. If anything does not fit, nothing changes.
    pub fn load_state(&mut self, state: &HashMap<String, Tensor>) -> Result<()> {
        let fits = |name: &String, var: &Var| {
            state
                .get(name)
                .is_some_and(|t| t.shape() == var.shape() && t.dtype() == var.dtype())
        };
        let misfits: Vec<_> = self
            .state_vars()
            .filter(|(name, var)| !fits(name, var))
            .map(|(name, _)| name)
            .collect();
        if !misfits.is_empty() {
            bail!(
                "Adam: the state lacks these, or has them in another shape or dtype: {}",
                listing(misfits)
            )
        }
        self.state_vars()
            .try_for_each(|(name, var)| var.set(&state[&name].to_device(var.device())?))
    }

    pub(super) fn set_betas(&mut self, betas: [f64; 2]) {
        self.groups
            .iter_mut()
            .for_each(|params| [params.beta1, params.beta2] = betas);
    }

    /// Gives one variable a `share` of its group's learning rate.
    pub(super) fn set_share(&mut self, name: &str, share: f64) {
        let slots = self.slots.iter_mut().filter(|slot| slot.name == name);
        slots.for_each(|slot| slot.share = share);
    }

    /// Forgets the updates of one variable.
    pub(super) fn reset(&self, name: &str) -> Result<()> {
        let slots = self.slots.iter().filter(|slot| slot.name == name);
        slots
            .flat_map(|slot| [&slot.mean, &slot.variance, &slot.count])
            .try_for_each(|var| var.set(&var.zeros_like()?))
    }

    pub(super) fn state_vars(&self) -> impl Iterator<Item = (String, &Var)> {
        self.slots.iter().flat_map(|slot| {
            let parts = [
                ("mean", &slot.mean),
                ("variance", &slot.variance),
                ("count", &slot.count),
            ];
            parts.map(|(part, var)| (format!("{}/adam_{part}", slot.name), var))
        })
    }

    fn reached<'a>(&'a self, grads: &'a GradStore) -> impl Iterator<Item = (&'a Slot, &'a Tensor)> {
        self.slots
            .iter()
            .filter_map(|slot| Some((slot, grads.get(&slot.var)?)))
    }

    /// Refuses gradients that are not finite, and the loss of a step likewise. It reads from their
    /// device once.
    pub(super) fn check(&self, grads: &GradStore, loss: Option<(&Tensor, usize)>) -> Result<()> {
        let (slots, grads): (Vec<_>, Vec<_>) = self.reached(grads).unzip();
        let tensors: Vec<_> = loss.iter().map(|loss| loss.0).chain(grads).collect();
        match (first_not_finite(&tensors)?, loss) {
            (None, _) => Ok(()),
            (Some(0), Some((_, step))) => bail!(
                "the loss at step {step} is NaN or infinite, so nothing was updated; check the batch, or lower the learning rates"
            ),
            (Some(place), _) => bail!(
                "the gradient of `{}` holds NaN or an infinity, so nothing was updated; check the batch, or lower the learning rate",
                slots[place - usize::from(loss.is_some())].name
            ),
        }
    }

    /// Updates the variables in order, by gradients that have passed [`check`](Self::check).
    /// `limits` is asked just before each one's turn.
    pub(super) fn step_within(
        &mut self,
        grads: &GradStore,
        limits: impl Fn(&str) -> Result<Option<Limits>>,
    ) -> Result<()> {
        for (slot, grad) in self.reached(grads) {
            let count = slot.count.to_scalar::<u32>()?.saturating_add(1);
            slot.count.set(&Tensor::new(count, &Device::Cpu)?)?;
            let ParamsAdamW {
                lr,
                beta1,
                beta2,
                eps,
                weight_decay,
            } = self.groups[slot.group];
            let lr = lr * slot.share;
            // The corrections must undo the betas that the kernel uses, which are f32.
            let [beta1, beta2] = [beta1, beta2].map(|beta| f64::from(beta as f32));
            let step = Step {
                betas: [beta1 as f32, beta2 as f32],
                rate: (lr / (1.0 - beta1.powf(count.into()))) as f32,
                correction: (1.0 / (1.0 - beta2.powf(count.into()))) as f32,
                epsilon: eps as f32,
                keep: (1.0 - lr * weight_decay) as f32,
            };
            update(
                step,
                [&slot.var, &slot.mean, &slot.variance],
                grad,
                limits(&slot.name)?.as_ref(),
            )?;
        }
        Ok(())
    }
}

impl Optimizer for Adam {
    type Config = ParamsAdamW;

    /// One group, whose variables are named by position: keep their order to restore a state.
    fn new(vars: Vec<Var>, params: ParamsAdamW) -> Result<Self> {
        Self::with_groups([ParamGroup::new(
            vars.into_iter()
                .enumerate()
                .map(|(i, var)| (i.to_string(), var)),
            params,
        )])
    }

    fn step(&mut self, grads: &GradStore) -> Result<()> {
        self.check(grads, None)?;
        self.step_within(grads, |_| Ok(None))
    }

    /// The first group's rate.
    fn learning_rate(&self) -> f64 {
        self.groups.first().map_or(0.0, |params| params.lr)
    }

    /// Sets every group's rate.
    fn set_learning_rate(&mut self, rate: f64) {
        self.groups.iter_mut().for_each(|params| params.lr = rate);
    }
}
