//! What calibration gathers about an activation.

use candle_core::Result;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::fit::{Entry, extremes, fit, fit_range};
use super::scheme::{Calibration, Scheme};

/// Percentiles and errors are estimated from an even sample of this many values.
const SAMPLE: usize = 1 << 17;

#[derive(Debug)]
pub(super) struct Observer {
    range: Option<[f32; 2]>,
    sample: Vec<f32>,
    seen: u64,
    rng: ChaCha8Rng,
}

/// A moving average in which the newest range has `share`.
pub(super) fn blend(old: [f32; 2], new: [f32; 2], share: f64) -> [f32; 2] {
    [0, 1].map(|end| old[end] * (1.0 - share as f32) + new[end] * share as f32)
}

impl Observer {
    pub(super) fn new() -> Self {
        Self {
            range: None,
            sample: Vec::new(),
            seen: 0,
            rng: ChaCha8Rng::seed_from_u64(0),
        }
    }

    /// Takes in a batch of finite values.
    pub(super) fn add(&mut self, scheme: &Scheme, values: &[f32]) {
        let new = extremes(values);
        self.range = Some(match (self.range, scheme.method()) {
            (None, _) => new,
            (Some(old), Calibration::MovingAverage(share)) => blend(old, new, share),
            (Some(old), _) => [old[0].min(new[0]), old[1].max(new[1])],
        });
        for &value in values {
            self.seen += 1;
            if self.sample.len() < SAMPLE {
                self.sample.push(value);
            } else if let Some(slot) = self
                .sample
                .get_mut(self.rng.random_range(0..self.seen) as usize)
            {
                *slot = value;
            }
        }
    }

    /// The grid for all that was seen, and the range that a moving average goes on from.
    pub(super) fn finish(&self, scheme: &Scheme) -> Result<Option<(Entry, [f32; 2])>> {
        let Some(range) = self.range else {
            return Ok(None);
        };
        let entries = match scheme.method() {
            Calibration::MinMax
            | Calibration::MovingAverage(_)
            | Calibration::Percentile(100.0) => fit_range(scheme, range)?,
            _ => fit(scheme, &self.sample, self.sample.len(), None)?,
        };
        Ok(Some((entries[0], range)))
    }

    pub(super) fn sample(&self) -> &[f32] {
        &self.sample
    }
}
