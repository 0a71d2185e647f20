//! Tells a weight that training has moved from one that was replaced behind its scales.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{LazyLock, Mutex};

use candle_core::{Result, Tensor, TensorId, bail};

use crate::ops::data::to_vec;
use crate::quant::control::lock;

/// The values that are compared, spread over the whole tensor.
const SAMPLE: usize = 256;
/// Fewer values may seem unrelated by chance.
const TELLING: usize = 64;
/// A smaller relative change leaves the scales as good as they were.
const TOLERATED: f64 = 0.01;

fn sample(tensor: &Tensor) -> Result<Vec<f32>> {
    let (values, len) = (tensor.detach().flatten_all()?, tensor.elem_count());
    if len <= SAMPLE {
        return to_vec(&values);
    }
    // The offsets keep the picks from falling into one column.
    let stride = len / SAMPLE;
    let picks = (0..SAMPLE).map(|i| (i * stride + i * i % stride) as i64);
    to_vec(&values.index_select(&Tensor::from_iter(picks, tensor.device())?, 0)?)
}

/// A tensor, and some of its values at one time.
#[derive(Debug)]
pub(in crate::quant) struct Snapshot(Tensor, Vec<f32>);

impl Snapshot {
    pub(in crate::quant) fn of(tensor: &Tensor) -> Result<Self> {
        Ok(Self(tensor.detach(), sample(tensor)?))
    }

    /// How the tensor has changed since, and its values now.
    fn change(&self) -> Result<(Change, Vec<f32>)> {
        let now = sample(&self.0)?;
        let dot = |a: &[f32], b: &[f32]| {
            a.iter()
                .zip(b)
                .map(|(&a, &b)| f64::from(a) * f64::from(b))
                .sum::<f64>()
        };
        let [old, new, shared] = [dot(&self.1, &self.1), dot(&now, &now), dot(&now, &self.1)];
        let change = if now == self.1 {
            Change::None
        } else if old + new - 2.0 * shared <= TOLERATED * TOLERATED * old {
            Change::Slight
        } else if now.len() >= TELLING && old > 1e-2 * new && shared < 0.5 * (old * new).sqrt() {
            Change::Unrelated
        } else {
            Change::Marked
        };
        Ok((change, now))
    }
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Change {
    None,
    Slight,
    Marked,
    /// So little is left of the old values that no optimizer's step explains it.
    Unrelated,
}

#[derive(Debug, Default)]
pub(in crate::quant) struct History {
    /// The weight when its scales were last known to fit it.
    settled: Option<Snapshot>,
    /// What the weight was computed from.
    sources: Vec<Snapshot>,
    /// Whether a gradient has reached it, so that it is expected to change.
    pub(in crate::quant) open: bool,
    pub(in crate::quant) trained: bool,
}

impl History {
    pub(in crate::quant) fn from_sources(sources: Vec<Snapshot>) -> Self {
        Self {
            sources,
            ..Self::default()
        }
    }

    /// Notes that the scales fit the weight as it is now, and that it is to stay so.
    pub(in crate::quant) fn settle(&mut self, weight: &Tensor) -> Result<()> {
        (self.settled, self.open) = (Some(Snapshot::of(weight)?), false);
        Ok(())
    }

    /// Notes that the weight's steps go unwatched.
    pub(in crate::quant) fn look_away(&mut self) {
        self.settled.take_if(|_| self.open);
    }

    /// Notes that what the sources were until now no longer matters.
    pub(in crate::quant) fn renew_sources(&mut self) -> Result<()> {
        self.sources
            .iter_mut()
            .try_for_each(|source| sample(&source.0).map(|now| source.1 = now))
    }

    /// Whether the weight was replaced. Otherwise, any change since the last look was training.
    pub(in crate::quant) fn is_replaced(&mut self) -> Result<bool> {
        let Some(settled) = &mut self.settled else {
            return Ok(false);
        };
        let (change, now) = settled.change()?;
        if !self.open || change == Change::Unrelated {
            return Ok(change >= Change::Marked);
        }
        settled.1 = now;
        self.trained |= change != Change::None;
        Ok(false)
    }

    pub(in crate::quant) fn check_sources(&self) -> Result<()> {
        // A float model may well go on training beside one that has left its sources behind.
        let limit = if self.open || self.trained {
            Change::Unrelated
        } else {
            Change::Marked
        };
        for source in &self.sources {
            if source.change()?.0 >= limit {
                bail!(
                    "it was computed, as by a BatchNorm's fold, from tensors that were loaded only later; load them before Qat::prepare"
                )
            }
        }
        Ok(())
    }

    pub(in crate::quant) fn check(&mut self) -> Result<()> {
        self.check_sources()?;
        if self.is_replaced()? {
            bail!(
                "the weight has changed since its scales were found; call Qat::calibrate after loading weights"
            )
        }
        Ok(())
    }
}

/// Trained weights that have left their model unrounded, each with a hash of its grid and values.
/// Nothing in such a tensor says that its codes depend on scales that stayed behind.
static ORPHANS: LazyLock<Mutex<HashMap<TensorId, u64>>> = LazyLock::new(Mutex::default);

fn signature(tensor: &Tensor, grid: impl Hash) -> Result<u64> {
    let mut hasher = DefaultHasher::new();
    grid.hash(&mut hasher);
    sample(tensor)?
        .iter()
        .for_each(|value| hasher.write_u32(value.to_bits()));
    Ok(hasher.finish())
}

pub(in crate::quant) fn note_orphan(tensor: &Tensor, grid: impl Hash) -> Result<()> {
    let signature = signature(tensor, grid)?;
    lock(&ORPHANS).insert(tensor.id(), signature);
    Ok(())
}

/// Refuses to find scales anew for `values`, read from `source`, if they were trained on this grid.
pub(in crate::quant) fn refuse_orphan(
    source: TensorId,
    values: &Tensor,
    grid: impl Hash,
) -> Result<()> {
    let known = lock(&ORPHANS).get(&source).copied();
    if known.is_some() && known == Some(signature(values, grid)?) {
        bail!(
            "its weight was trained on scales that it does not carry, so the training would be lost; \
             carry the model over with Qat::export and Qat::load, or Trainer::save and Trainer::load"
        )
    }
    Ok(())
}
