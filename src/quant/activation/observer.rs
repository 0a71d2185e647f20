//! What calibration gathers about an activation.

use candle_core::{Result, bail};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::kernel::quantize::nearest::extremes;
use crate::quant::grid::fit::{Entry, fit, fit_range, percentiles};
use crate::quant::grid::scheme::{Calibration, Scheme};

/// Percentiles and errors are estimated from an even sample of this many values.
const SAMPLE: usize = 1 << 17;
/// The relative error up to which cutting off negative values is taken to be meant.
const NEGLIGIBLE_LOSS: f64 = 0.05;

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

/// Refuses values that a grid from 0 upwards loses more of by their sign than by rounding.
pub(super) fn check_sign(scheme: &Scheme, values: &[f32]) -> Result<()> {
    let [low, high] = scheme.levels();
    if low < 0 || scheme.has_zero_point() {
        return Ok(());
    }
    let energy = |part: fn(f32) -> f32| {
        values
            .iter()
            .map(|&x| f64::from(part(x)).powi(2))
            .sum::<f64>()
    };
    let lost = (energy(|x| x.min(0.0)) / energy(|x| x)).sqrt();
    if lost > f64::from(high).recip().max(NEGLIGIBLE_LOSS) {
        bail!(
            "its input has negative values, which {scheme} turns into 0, for an error of {:.0}%; use Scheme::int or asymmetric() for it",
            100.0 * lost
        )
    }
    Ok(())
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
        if range == [0.0; 2] {
            bail!(
                "its input was all zeros, which gives no range; calibrate on batches that excite it, or give it Scaling::Dynamic with Config::activations_for"
            )
        }
        check_sign(scheme, &self.sample)?;
        let entries = match scheme.method() {
            // Of sparse values a percentile may see only zeros.
            Calibration::Percentile(percent) if percentiles(&self.sample, percent) == [0.0; 2] => {
                fit_range(scheme, range)?
            }
            Calibration::MinMax
            | Calibration::MovingAverage(_)
            | Calibration::Percentile(100.0) => fit_range(scheme, range)?,
            _ => fit(scheme, &self.sample, self.sample.len(), None)?,
        };
        Ok(Some((entries[0], range)))
    }

    /// Its range, the number of values seen and its sample, or nothing if it has seen none.
    pub(super) fn summary(&self) -> Vec<f32> {
        self.range.map_or(Vec::new(), |range| {
            [&range[..], &[self.seen as f32], &self.sample].concat()
        })
    }

    /// One that has seen all that is behind these [summaries](Self::summary). Moving averages count alike.
    pub(super) fn pooled(scheme: &Scheme, all: &[&[f32]]) -> Self {
        let (mut pooled, total) = (
            Self::new(),
            all.iter().map(|one| f64::from(one[2])).sum::<f64>(),
        );
        for (count, one) in (1..).zip(all) {
            let (new, sample) = ([one[0], one[1]], &one[3..]);
            pooled.range = Some(match (pooled.range, scheme.method()) {
                (None, _) => new,
                (Some(old), Calibration::MovingAverage(_)) => {
                    blend(old, new, 1.0 / f64::from(count))
                }
                (Some(old), _) => [old[0].min(new[0]), old[1].max(new[1])],
            });
            let share =
                ((SAMPLE as f64 * f64::from(one[2]) / total).ceil() as usize).min(sample.len());
            pooled
                .sample
                .extend((0..share).map(|i| sample[i * sample.len() / share]));
        }
        pooled
    }

    pub(super) fn sample(&self) -> &[f32] {
        &self.sample
    }
}
