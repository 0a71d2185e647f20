//! Sharpness and learning rates over a run.

use std::f64::consts::PI;

use candle_core::{Result, bail};
use serde::{Deserialize, Serialize};

use crate::ops::rounding::Rounding;
use crate::quant::config::Method;
use crate::quant::grid::scales::Role;
use crate::quant::qat::handle::Qat;
use crate::quant::qat::tensors::Piece;

/// Rate times final k. With much less, weights settle on the boundaries and imitate fractions,
/// which hard rounding then takes away.
const RATE_TIMES_K: f64 = 10.0;
/// With less than this and no hard finish, a schedule is refused.
const LEAST_RATE_TIMES_K: f64 = 2.0;
/// A run of fewer steps starts at a higher k.
const SHORT_RUN: usize = 1000;
const FIRST_K: f64 = 5.0;
const FIRST_K_IF_SHORT: f64 = 15.0;
/// The default rate of a float matrix in a quantized model, over the root mean square of its values.
const FLOAT_RATE_OVER_SIZE: f64 = 0.003;

/// How the sharpness moves from its first value to its last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Ramp {
    /// By an equal factor each step. The default.
    Geometric,
    /// By an equal amount each step.
    Linear,
    /// Along half a cosine wave.
    Cosine,
    /// Through these values of k, evenly spaced in time and joined geometrically. They replace the
    /// first and last sharpness.
    Custom(Vec<f64>),
}

/// The plan of a run. Only the number of steps is needed.
///
/// For a smooth rounding, k rises while the weights' rate stays constant, and the run ends with a
/// few straight-through steps on the hard model. For [`Method::Ste`] the rate falls to zero. The
/// rates of scales and float parameters fall to zero either way.
///
/// ```
/// use candle_qat::{Ramp, Schedule};
///
/// let schedule = Schedule::new(2000).grid_rate(0.02).ramp(Ramp::Cosine);
/// assert_eq!(schedule.steps(), 2000);
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    steps: usize,
    ramp: Ramp,
    sharpness: Option<[f64; 2]>,
    hard_finish: f64,
    grid_rate: f64,
    scale_rate: f64,
    float_rate: f64,
    pub(super) betas: [f64; 2],
    #[serde(skip)]
    float_rate_is_default: Hint,
    /// Whether the weights' rate falls under a smooth rounding too. No such run has checkpoints.
    #[serde(skip)]
    falls: bool,
}

/// A flag that is no part of a plan's identity: a checkpoint holds what came of it.
#[derive(Clone, Copy, Debug, Default)]
struct Hint(bool);

impl PartialEq for Hint {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// What turns a k of the sigmoid into one of `method`. The normalized rounding is twice as sharp.
pub(crate) fn sharpness_factor(method: Method) -> f64 {
    match method {
        Method::Normalized => 0.5,
        _ => 1.0,
    }
}

impl Schedule {
    /// The default plan for this many optimizer steps.
    pub fn new(steps: usize) -> Self {
        Self {
            steps,
            ramp: Ramp::Geometric,
            sharpness: None,
            hard_finish: 0.1,
            grid_rate: 0.01,
            scale_rate: 0.003,
            float_rate: 0.001,
            betas: [0.9, 0.999],
            float_rate_is_default: Hint(true),
            falls: false,
        }
    }

    /// The number of optimizer steps.
    pub fn steps(&self) -> usize {
        self.steps
    }

    /// Sets how k moves.
    pub fn ramp(self, ramp: Ramp) -> Self {
        Self { ramp, ..self }
    }

    /// Sets the first and last k. By default they are 5 and `10 / grid_rate`, and a
    /// [`Trainer`](crate::Trainer) of under 1,000 steps starts at 15. The normalized rounding is
    /// twice as sharp, and has half of those.
    pub fn sharpness(self, first: f64, last: f64) -> Self {
        Self {
            sharpness: Some([first, last]),
            ..self
        }
    }

    /// Sets the share of the steps, at the end, that train the hard model. The default is 0.1.
    pub fn hard_finish(self, share: f64) -> Self {
        Self {
            hard_finish: share,
            ..self
        }
    }

    /// Sets the learning rate of quantized weights, in grid steps. The default is 0.01.
    pub fn grid_rate(self, rate: f64) -> Self {
        Self {
            grid_rate: rate,
            ..self
        }
    }

    /// Sets the learning rate of the logarithms of scales and sharpness, and of zero points. The
    /// default is 0.003.
    pub fn scale_rate(self, rate: f64) -> Self {
        Self {
            scale_rate: rate,
            ..self
        }
    }

    /// Sets the learning rate of biases, norms and excluded layers.
    ///
    /// The default is 0.001. Where float matrices train beside quantized ones, it is at most 0.003
    /// times the typical size of their values, so that it does not undo their pretraining.
    pub fn float_rate(self, rate: f64) -> Self {
        Self {
            float_rate: rate,
            float_rate_is_default: Hint(false),
            ..self
        }
    }

    /// Sets Adam's two betas. The defaults are 0.9 and 0.999.
    pub fn betas(self, first: f64, second: f64) -> Self {
        Self {
            betas: [first, second],
            ..self
        }
    }

    #[cfg(feature = "llm")]
    pub(crate) fn falling(self) -> Self {
        Self {
            falls: true,
            ..self
        }
    }

    /// This plan, with its defaults settled for the variables that train.
    pub(super) fn fitted(mut self, method: Method, trainable: &[Piece]) -> Result<Self> {
        // A short run has no steps to spend on a curve that is nearly a line.
        if self.steps < SHORT_RUN {
            self.sharpness = self
                .sharpness
                .or(Some(self.default_ends(method, FIRST_K_IF_SHORT)));
        }
        let is_quantized = trainable
            .iter()
            .any(|piece| matches!(piece.role, Role::Latent | Role::Adapter));
        if !self.float_rate_is_default.0 || !is_quantized {
            return Ok(self);
        }
        // A tensor such as a class token has one row, and is a bias in all but shape.
        let is_matrix =
            |piece: &&Piece| piece.var.dims().iter().filter(|&&side| side > 1).count() > 1;
        for piece in trainable
            .iter()
            .filter(|piece| piece.role == Role::Float)
            .filter(is_matrix)
        {
            let size = f64::from(piece.var.detach().sqr()?.mean_all()?.to_scalar::<f32>()?).sqrt();
            if size > 0.0 {
                self.float_rate = self.float_rate.min(FLOAT_RATE_OVER_SIZE * size);
            }
        }
        Ok(self)
    }

    fn soft_steps(&self) -> usize {
        self.steps - (self.steps as f64 * self.hard_finish).round() as usize
    }

    fn default_ends(&self, method: Method, first: f64) -> [f64; 2] {
        let factor = sharpness_factor(method);
        [first, (RATE_TIMES_K / self.grid_rate).clamp(50.0, 1e6)].map(|k| k * factor)
    }

    fn ends(&self, method: Method) -> [f64; 2] {
        match &self.ramp {
            Ramp::Custom(values) => {
                [values.first(), values.last()].map(|k| k.copied().unwrap_or(f64::NAN))
            }
            _ => self.sharpness.unwrap_or(self.default_ends(method, FIRST_K)),
        }
    }

    pub(crate) fn check(&self, method: Method) -> Result<()> {
        if self.steps == 0 {
            bail!("the schedule has 0 steps; give it at least 1")
        }
        let rates = [
            ("grid_rate", self.grid_rate),
            ("scale_rate", self.scale_rate),
            ("float_rate", self.float_rate),
        ];
        if let Some((name, rate)) = rates
            .iter()
            .find(|(_, rate)| !(0.0..f64::INFINITY).contains(rate))
        {
            bail!("the schedule's {name} is {rate}; it must be finite and not negative")
        }
        let shares = [
            ("hard_finish", self.hard_finish),
            ("first beta", self.betas[0]),
            ("second beta", self.betas[1]),
        ];
        if let Some((name, share)) = shares.iter().find(|(_, share)| !(0.0..1.0).contains(share)) {
            bail!("the schedule's {name} is {share}; it must be at least 0 and below 1")
        }
        let [first, last] = self.ends(method);
        let custom = if let Ramp::Custom(values) = &self.ramp {
            &values[..]
        } else {
            &[]
        };
        if let Some(k) = custom
            .iter()
            .chain(&[first, last])
            .chain(self.sharpness.iter().flatten())
            .find(|k| !(k.is_finite() && **k > 0.0))
        {
            bail!(
                "the schedule has a sharpness of {k}; give at least one value, all positive and finite"
            )
        }
        let rate = self.grid_rate;
        if method != Method::Ste
            && self.soft_steps() == self.steps
            && rate > 0.0
            && rate * last < LEAST_RATE_TIMES_K
        {
            bail!(
                "a grid rate of {rate} with a last k of {last} leaves weights between levels, which hard rounding then ruins; \
                 raise the last k to {}, or keep a hard finish",
                RATE_TIMES_K / rate
            )
        }
        Ok(())
    }

    fn rounding(&self, method: Method, step: usize) -> Rounding {
        if step >= self.steps {
            return Rounding::Hard;
        }
        if step >= self.soft_steps() {
            return Rounding::Ste;
        }
        let (t, [first, last]) = (
            step as f64 / (self.soft_steps() - 1).max(1) as f64,
            self.ends(method),
        );
        let geometric = |from: f64, to: f64, t: f64| from * (to / from).powf(t);
        method.at(match &self.ramp {
            Ramp::Geometric => geometric(first, last, t),
            Ramp::Linear => first + (last - first) * t,
            Ramp::Cosine => first + (last - first) * (1.0 - (PI * t).cos()) / 2.0,
            Ramp::Custom(values) => {
                let at = t * (values.len() - 1) as f64;
                geometric(values[at as usize], values[at.ceil() as usize], at.fract())
            }
        })
    }

    /// The rates of scales, float parameters and quantized weights at a step before the end.
    pub(super) fn rates(&self, method: Method, step: usize) -> [f64; 3] {
        let left = |from: usize| (self.steps - step) as f64 / (self.steps - from) as f64;
        let grid = match method {
            Method::Ste => left(0),
            _ if self.falls => left(0),
            _ if step < self.soft_steps() => 1.0,
            // Weights that annealing has placed should seldom cross a boundary again.
            _ => 0.5 * left(self.soft_steps()),
        };
        [
            self.scale_rate * left(0),
            self.float_rate * left(0),
            self.grid_rate * grid,
        ]
    }
}

impl Qat {
    /// For a loop with an optimizer of your own: call this before each step, counted from 0, and
    /// with `schedule.steps()` after the last, which leaves the model hard.
    ///
    /// It sets the rounding, and takes the previous step into tracked scales. The schedule's
    /// learning rates are not applied: [`Trainer`](crate::Trainer) does that.
    pub fn anneal(&self, schedule: &Schedule, step: usize) -> Result<()> {
        match step {
            0 => self.check_weight_ranges()?,
            1 => self.check_activation_ranges()?,
            _ => {}
        }
        self.advance(schedule, step)
    }

    /// [`anneal`](Self::anneal) for a model whose ranges a checkpoint may yet bring.
    pub(super) fn advance(&self, schedule: &Schedule, step: usize) -> Result<()> {
        self.resume(schedule, step)?;
        match step {
            0 => Ok(()),
            _ => self.track_ranges(),
        }
    }

    /// Sets the model up for `step`, without tracking ranges, and so without the other ranks.
    pub(super) fn resume(&self, schedule: &Schedule, step: usize) -> Result<()> {
        schedule.check(self.config().method)?;
        if step == 0 || step >= schedule.steps {
            self.check_scales()?;
        }
        match step {
            0 => self.note_start()?,
            _ => self.note_step(step >= schedule.steps)?,
        }
        self.switch(schedule.rounding(self.config().method, step))
    }
}
