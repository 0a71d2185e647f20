//! The rotary position tables of a model.

use candle_core::{Device, Result, Tensor};

use super::architecture::Architecture;

/// The cosines and sines of each position's angles.
pub(crate) struct Rope {
    full: [Tensor; 2],
    /// For the blocks with a sliding window, if theirs differ.
    sliding: Option<[Tensor; 2]>,
}

impl Rope {
    pub(crate) fn new(a: &Architecture, positions: usize, device: &Device) -> Result<Self> {
        let positions = Tensor::from_iter((0..positions).map(|position| position as f32), device)?;
        let tables = |frequencies: Vec<f32>| -> Result<_> {
            let angles = positions
                .unsqueeze(1)?
                .broadcast_mul(&Tensor::new(frequencies, device)?)?;
            Ok([angles.cos()?, angles.sin()?])
        };
        let divisor = |i: usize| a.rope_divisors.as_ref().map_or(1.0, |divisors| divisors[i]);
        let scaled =
            |(i, frequency): (usize, f64)| frequency as f32 / divisor(i) / a.rope_factor as f32;
        let plain = |theta| {
            tables(
                a.frequencies(theta)
                    .map(|frequency| frequency as f32)
                    .collect(),
            )
        };
        Ok(Self {
            full: tables(a.frequencies(a.theta).enumerate().map(scaled).collect())?,
            sliding: a.sliding_theta().map(plain).transpose()?,
        })
    }

    pub(super) fn of_block(&self, a: &Architecture, block: usize) -> [Tensor; 2] {
        a.window(block)
            .and(self.sliding.as_ref())
            .unwrap_or(&self.full)
            .clone()
    }
}
