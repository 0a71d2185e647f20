//! The checkpoint: all the state of a run in one file. See docs/formats.md.

use std::collections::BTreeMap;
use std::path::Path;

use candle_core::{Result, Var, bail};
use serde::{Deserialize, Serialize};

use super::schedule::Schedule;
use super::trainer::Trainer;
use crate::error::{Locate, listing};
use crate::export::container::{Container, Entry, require_finite};
use crate::export::manifest;
use crate::export::manifest::Manifest;
use crate::ops::quantization::Grid;
use crate::quant::config::Config;
use crate::quant::grid::scales::Role;

#[derive(Serialize, Deserialize)]
struct Progress {
    config: Config,
    schedule: Schedule,
    step: usize,
}

impl Manifest for Progress {
    const FORMAT: &'static str = "checkpoint";
    const VERSION: u64 = 2;

    fn version(&self) -> u64 {
        1 + u64::from(self.config.has_tables())
    }
}

impl Trainer {
    fn state(&self) -> Result<BTreeMap<String, (Var, Role)>> {
        let optimizer = self
            .adam
            .state_vars()
            .map(|(name, var)| (name, var.clone(), Role::Buffer));
        let model = self
            .qat
            .state()
            .into_iter()
            .map(|piece| (piece.name, piece.var, piece.role));
        let mut state = BTreeMap::new();
        for (name, var, role) in model.chain(optimizer) {
            if state.insert(name.clone(), (var, role)).is_some() {
                bail!(
                    "a checkpoint needs the name `{name}` for another purpose; rename that tensor"
                )
            }
        }
        Ok(state)
    }

    /// Writes weights, scales, observers, schedule and optimizer to one safetensors file.
    ///
    /// If this is interrupted, an earlier file at `path` stays whole.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        if self.accumulated.is_some() {
            bail!(
                "gradients are being accumulated, which a checkpoint does not hold; save after the next Trainer::step"
            )
        }
        self.qat.check_scales()?;
        let entry = |(name, (var, _)): (String, (Var, Role))| {
            require_finite(&name, &var).map(|()| Entry::tensor(name, var.into_inner()))
        };
        let progress = Progress {
            config: self.qat.config().clone(),
            schedule: self.schedule.clone(),
            step: self.step,
        };
        manifest::write(
            path.as_ref(),
            progress,
            self.state()?
                .into_iter()
                .map(entry)
                .collect::<Result<_>>()?,
        )
    }

    /// Goes on from a file that [`save`](Self::save) wrote, with the schedule in it. Given the same
    /// batches, the run ends bit for bit like one that was not stopped.
    ///
    /// The model must be built the same way, with the same [`Config`]; its present values do not
    /// matter. If this fails, nothing has changed.
    ///
    /// In a team, one rank saves and all load, on any number of ranks. If it fails on another rank,
    /// this one may have loaded.
    pub fn load(&mut self, path: impl AsRef<Path>) -> Result<()> {
        let outcome = Container::open(path.as_ref())
            .and_then(|file| self.restore(&file).in_file(path.as_ref()));
        let Some(team) = self.qat.peers() else {
            return outcome;
        };
        team.gather("loading a checkpoint", outcome.map(|()| Vec::new()))?;
        self.qat.require_same(&team)
    }

    fn restore(&mut self, file: &Container) -> Result<()> {
        let Progress {
            config,
            schedule,
            step,
        } = manifest::read(file)?;
        if &config != self.qat.config() {
            bail!("it was saved with another configuration; prepare the model with {config:?}")
        }
        schedule.check(config.method)?;
        if step > schedule.steps() {
            bail!(
                "it is damaged: it is at step {step} of {}",
                schedule.steps()
            )
        }
        let state = self.state()?;
        let extra: Vec<_> = file
            .header
            .offset_keys()
            .into_iter()
            .filter(|name| !state.contains_key(name))
            .collect();
        if !extra.is_empty() {
            bail!(
                "the model has no place for {}; build the model that was saved",
                listing(extra)
            )
        }
        let mut values = Vec::new();
        for (name, (var, role)) in &state {
            let value = file.tensor(name, var.dtype(), var.dims())?;
            if *role == Role::Scale {
                Grid {
                    scale: value.clone(),
                    zero_point: None,
                }
                .check()
                .at(format_args!("`{name}`"))?;
            }
            values.push((var, value.to_device(var.device())?));
        }
        values.iter().try_for_each(|(var, value)| var.set(value))?;
        for latent in self.qat.latents() {
            latent.note_restored(step)?;
        }
        for master in self.qat.masters() {
            master.renew_sources()?;
        }
        self.constants.forget_values();
        for activation in self.qat.activations() {
            activation.forget_batch();
            activation.note_trained(step > 0);
        }
        self.accumulated = None;
        self.adam.set_betas(schedule.betas);
        (self.schedule, self.step) = (schedule, step);
        self.qat.resume(&self.schedule, step)
    }
}
