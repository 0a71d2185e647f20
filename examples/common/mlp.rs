//! A small classifier, and its training loop.

use candle_core::{Module, Result, Tensor};
use candle_nn::{Init, VarBuilder, loss::cross_entropy};
use candle_qat::{Batches, Qat, Schedule, Trainer, nn::Linear, seeded_var_builder};

use super::data::Images;

/// Two hidden layers of one width.
pub struct Mlp([Linear; 3]);

impl Mlp {
    /// The function that builds it for images of this many pixels.
    pub fn builder(
        pixels: usize,
        width: usize,
    ) -> impl Fn(&Qat, VarBuilder) -> Result<Self> + Copy {
        move |qat, vb| {
            Ok(Self([
                qat.linear(pixels, width, vb.pp("fc1"))?,
                qat.linear(width, width, vb.pp("fc2"))?,
                qat.linear(width, 10, vb.pp("fc3"))?,
            ]))
        }
    }

    /// `noise` is the deviation of what is added to each pixel, to make more of a small data set.
    pub fn train(
        &self,
        qat: &Qat,
        schedule: Schedule,
        images: &Images,
        noise: f64,
        seed: u64,
        on_step: impl Fn(),
    ) -> Result<()> {
        let mut trainer = Trainer::new(qat, schedule)?;
        let mut batches = Batches::new(images.count(), 128, seed)?;
        while !trainer.is_finished() {
            let mut batch =
                images.select(&batches.indices(trainer.steps_done(), images.pixels.device())?)?;
            if noise > 0.0 {
                let (name, normal) = (
                    trainer.steps_done().to_string(),
                    Init::Randn {
                        mean: 0.0,
                        stdev: noise,
                    },
                );
                let source = seeded_var_builder(seed, images.pixels.device());
                batch.pixels =
                    (source.get_with_hints(batch.pixels.shape(), &name, normal)? + batch.pixels)?;
            }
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
