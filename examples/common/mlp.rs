//! A small classifier, and its training loop.

use candle_core::{Module, Result, Tensor};
use candle_nn::{VarBuilder, loss::cross_entropy};
use candle_qat::{Batches, Qat, Schedule, Trainer, nn::Linear};

use super::data::Images;

/// Two hidden layers of 32.
pub struct Mlp([Linear; 3]);

impl Mlp {
    /// The function that builds it for images of this many pixels.
    pub fn builder(pixels: usize) -> impl Fn(&Qat, VarBuilder) -> Result<Self> + Copy {
        move |qat, vb| {
            Ok(Self([
                qat.linear(pixels, 32, vb.pp("fc1"))?,
                qat.linear(32, 32, vb.pp("fc2"))?,
                qat.linear(32, 10, vb.pp("fc3"))?,
            ]))
        }
    }

    pub fn train(
        &self,
        qat: &Qat,
        schedule: Schedule,
        images: &Images,
        seed: u64,
        on_step: impl Fn(),
    ) -> Result<()> {
        let mut trainer = Trainer::new(qat, schedule)?;
        let mut batches = Batches::new(images.count(), 128, seed)?;
        while !trainer.is_finished() {
            let batch =
                images.select(&batches.indices(trainer.steps_done(), images.pixels.device())?)?;
            trainer.step(&cross_entropy(
                &self.forward(&batch.pixels)?,
                &batch.labels,
            )?)?;
            on_step();
        }
        Ok(())
    }
}

impl Module for Mlp {
    fn forward(&self, images: &Tensor) -> Result<Tensor> {
        let [fc1, fc2, fc3] = &self.0;
        images
            .flatten_from(1)?
            .apply(fc1)?
            .relu()?
            .apply(fc2)?
            .relu()?
            .apply(fc3)
    }
}
