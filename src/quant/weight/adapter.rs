//! LoRA (Hu et al., 2021): a weight learns as `base + step · up · down`, and that sum is rounded.

use candle_core::{DType, Result, Tensor, Var, bail};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use crate::ops::data::to_vec;
use crate::ops::linear::linear;

#[derive(Debug)]
pub(super) struct Adapter {
    /// `[channels, rank]`, zeros at first.
    pub(super) up: Var,
    /// `[columns, rank]`. Its rows have length 1 on average, so that a change of `up` at some rate
    /// moves the weight at that rate.
    pub(super) down: Var,
}

impl Adapter {
    pub(super) fn new(base: &Tensor, rank: usize) -> Result<Self> {
        let (channels, columns) = (base.dim(0)?, base.elem_count() / base.dim(0)?);
        if !(1..=channels.max(columns)).contains(&rank) {
            bail!(
                "a LoRA rank of {rank} does not suit a weight of shape {:?}; choose 1 to {}",
                base.dims(),
                channels.max(columns)
            )
        }
        let (mut rng, deviation) = (ChaCha8Rng::seed_from_u64(0), (rank as f32).sqrt().recip());
        let down = (0..columns * rank).map(|_| rng.sample::<f32, _>(StandardNormal) * deviation);
        Ok(Self {
            up: Var::zeros((channels, rank), DType::F32, base.device())?,
            down: Var::from_vec(down.collect(), (columns, rank), base.device())?,
        })
    }

    pub(super) fn has_learned(&self) -> Result<bool> {
        Ok(to_vec(&self.up)?.iter().any(|&value| value != 0.0))
    }

    /// The merged weight. The change is counted in the mean size of `scales`.
    pub(super) fn merged(&self, base: &Tensor, scales: &Tensor, learns: bool) -> Result<Tensor> {
        let [up, down] = [&self.up, &self.down].map(|var| {
            if learns {
                var.as_tensor().clone()
            } else {
                var.detach()
            }
        });
        let up = up.broadcast_mul(&scales.abs()?.mean_all()?)?;
        base + linear(&up, &down, None)?.reshape(base.shape())?
    }
}
