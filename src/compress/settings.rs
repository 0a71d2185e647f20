//! The settings of a run.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use candle_core::{Result, bail};

use super::loss::Loss;
use super::progress::Progress;
use super::target::Target;
use crate::parallel::team::Team;
use crate::quant::config::{Config, Method};

/// The limit on the steps of a stage.
pub(super) const MAX_STEPS: usize = 1_000_000;

/// What decides the layers' grids.
#[derive(Clone, Debug)]
pub(super) enum Goal {
    Size(u64),
    Bits(f64),
    Config(Box<Config>),
}

/// What the tuning may spend.
#[derive(Clone, Copy, Debug)]
pub(super) enum Effort {
    Default,
    Steps(usize),
    Time(Duration),
}

#[derive(Clone)]
pub(super) struct Listener(pub(super) Arc<dyn Fn(Progress)>);

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Listener")
    }
}

/// Makes a pretrained model small, so that its outputs change the least. See the [module](super).
#[derive(Clone, Debug)]
#[must_use = "it does nothing until `run` is called"]
pub struct Compress {
    pub(super) goal: Goal,
    pub(super) loss: Loss,
    pub(super) target: Target,
    method: Option<Method>,
    pub(super) effort: Effort,
    pub(super) seed: u64,
    pub(super) team: Team,
    pub(super) listener: Listener,
}

impl Compress {
    fn new(goal: Goal) -> Self {
        Self {
            goal,
            loss: Loss::SquaredError,
            target: Target::Packed,
            method: None,
            effort: Effort::Default,
            seed: 0,
            team: Team::alone(),
            listener: Listener(Arc::new(|_| {})),
        }
    }

    /// Chooses each layer's grid for the least error in a file of at most this many bytes.
    pub fn size(bytes: u64) -> Self {
        Self::new(Goal::Size(bytes))
    }

    /// The same for a file of this many bits for each of the model's values. Scales, the tensors
    /// that stay in float and the file's header all count.
    pub fn bits(bits: f64) -> Self {
        Self::new(Goal::Bits(bits))
    }

    /// Keeps the grids and the rules of a configuration, those of activations too, and only tunes.
    pub fn config(config: Config) -> Self {
        Self::new(Goal::Config(Box::new(config)))
    }

    /// Sets how the outputs are compared. The default is [`Loss::SquaredError`].
    pub fn loss(self, loss: Loss) -> Self {
        Self { loss, ..self }
    }

    /// Sets the file that the size is of, and whose grids are chosen from. The default is [`Target::Packed`].
    pub fn target(self, target: Target) -> Self {
        Self { target, ..self }
    }

    /// Sets the rounding to tune through. The default is the configuration's, or else the sigmoid.
    pub fn method(self, method: Method) -> Self {
        Self {
            method: Some(method),
            ..self
        }
    }

    /// Measures on at most this many samples, and takes as many steps on the whole model. Each weight
    /// gets four times as many, which are far cheaper. With the same seed, machine and threads, a run then repeats bit for bit.
    ///
    /// It replaces a [`time`](Self::time). With neither, a run takes 128 steps, or fewer to end in
    /// about seven and a half minutes.
    pub fn steps(self, steps: usize) -> Self {
        Self {
            effort: Effort::Steps(steps),
            ..self
        }
    }

    /// Takes as many steps as fit in about this time. It replaces a number of [`steps`](Self::steps).
    pub fn time(self, time: Duration) -> Self {
        Self {
            effort: Effort::Time(time),
            ..self
        }
    }

    /// Sets the seed that picks the samples to hold out, and the order of the rest.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Shares the work among the ranks of a team. All must make the same call, with all the samples,
    /// and all get the same model. It is [joined](crate::Qat::join) to the team.
    pub fn team(self, team: &Team) -> Self {
        Self {
            team: team.clone(),
            ..self
        }
    }

    /// Calls `listener` after each piece of work.
    pub fn progress(self, listener: impl Fn(Progress) + 'static) -> Self {
        Self {
            listener: Listener(Arc::new(listener)),
            ..self
        }
    }

    pub(super) fn rounding(&self) -> Method {
        match (self.method, &self.goal) {
            (Some(method), _) => method,
            (None, Goal::Config(config)) => config.method,
            (None, _) => Method::Sigmoid,
        }
    }

    /// Refuses settings that no run could follow, and ranks that differ in them or in their `samples`.
    pub(super) fn check(&self, samples: usize) -> Result<()> {
        let alone = self.clone().team(&Team::alone());
        self.team
            .require_same("their settings or samples", &format!("{alone:?} {samples}"))?;
        match (&self.goal, self.effort) {
            (Goal::Bits(bits), _) if !(bits.is_finite() && *bits > 0.0) => {
                bail!("{bits} bits a weight are impossible; ask for a positive number, such as 4")
            }
            (_, Effort::Steps(steps)) if !(1..=MAX_STEPS).contains(&steps) => {
                bail!("{steps} steps are beyond the limits; ask for 1 to {MAX_STEPS}")
            }
            _ => Ok(()),
        }
    }
}
