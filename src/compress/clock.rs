//! Shares a run's time among its stages, and tells the caller how far it is.

use std::time::{Duration, Instant};

use candle_core::Result;

use super::progress::{Progress, Stage};
use super::settings::{Compress, Effort, Listener, MAX_STEPS};
use crate::parallel::team::Team;

const DEFAULT_STEPS: usize = 128;
const DEFAULT_SECONDS: f64 = 450.0;

/// The shares of the run that are done when a stage starts, and when it ends.
fn span(stage: Stage) -> [f64; 2] {
    match stage {
        Stage::Sensitivity => [0.0, 0.3],
        Stage::Blocks => [0.3, 0.55],
        Stage::WholeModel => [0.55, 0.93],
        Stage::Report => [0.93, 1.0],
    }
}

pub(super) struct Clock {
    start: Instant,
    /// The most steps that a stage takes.
    pub(super) steps: usize,
    /// The seconds that the run may take, if they are limited.
    limit: Option<f64>,
    team: Team,
    listener: Listener,
}

impl Clock {
    pub(super) fn start(settings: &Compress) -> Self {
        let (steps, limit) = match settings.effort {
            Effort::Default => (DEFAULT_STEPS, Some(DEFAULT_SECONDS)),
            Effort::Steps(steps) => (steps, None),
            Effort::Time(time) => (MAX_STEPS, Some(time.as_secs_f64())),
        };
        Self {
            start: Instant::now(),
            steps,
            limit,
            team: settings.team.clone(),
            listener: settings.listener.clone(),
        }
    }

    /// The seconds until a stage should end. It is infinite if only steps count.
    pub(super) fn left_for(&self, stage: Stage) -> f64 {
        let end = self
            .limit
            .map_or(f64::INFINITY, |limit| limit * span(stage)[1]);
        end - self.start.elapsed().as_secs_f64()
    }

    /// The steps of so many `seconds` each that a stage still has room for on every rank.
    pub(super) fn agreed_steps(&self, stage: Stage, seconds: f64) -> Result<usize> {
        let steps = ((self.left_for(stage) / seconds.max(1e-9)) as usize).min(self.steps);
        let mine = vec![vec![steps as f32]];
        let all = self.team.gather_lists("counting steps", Ok(mine))?;
        Ok(all.concat().concat().into_iter().fold(f32::MAX, f32::min) as usize)
    }

    /// A share of a stage is done.
    pub(super) fn tell(&self, stage: Stage, share: f64) {
        let ([from, to], elapsed) = (span(stage), self.start.elapsed().as_secs_f64());
        let done = from + (to - from) * share.clamp(0.0, 1.0);
        let at_this_pace = elapsed * (1.0 - done) / done.max(1e-3);
        let left = match self.limit {
            Some(limit) if limit > elapsed => at_this_pace.min(limit - elapsed),
            _ => at_this_pace,
        };
        (self.listener.0)(Progress {
            stage,
            done,
            left: Duration::from_secs_f64(left),
        });
    }
}
