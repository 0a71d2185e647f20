//! Repeatable initial weights and batches. candle's CPU generator cannot be seeded.

use candle_core::{DType, Device, Result, Shape, Tensor, bail};
use candle_nn::init::NormalOrUniform;
use candle_nn::var_builder::SimpleBackend;
use candle_nn::{Init, VarBuilder};
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

fn generator(seed: u64, stream: u64) -> ChaCha8Rng {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    rng.set_stream(stream);
    rng
}

/// A `VarBuilder` of fresh `f32` tensors, drawn as each layer asks, that depend only on `seed` and
/// their names. Give it to [`Qat::prepare`](crate::Qat::prepare) to train from scratch.
pub fn seeded_var_builder(seed: u64, device: &Device) -> VarBuilder<'static> {
    VarBuilder::from_backend(Box::new(Seeded(seed)), DType::F32, device.clone())
}

struct Seeded(u64);

impl SimpleBackend for Seeded {
    fn get(
        &self,
        shape: Shape,
        name: &str,
        init: Init,
        dtype: DType,
        device: &Device,
    ) -> Result<Tensor> {
        // FNV-1a, which unlike the standard hasher is the same in every Rust release.
        let stream = name.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        });
        let mut rng = generator(self.0, stream);
        let (kind, centre, deviation) = match init {
            Init::Const(value) => (NormalOrUniform::Uniform, value, 0.0),
            Init::Randn { mean, stdev } => (NormalOrUniform::Normal, mean, stdev),
            Init::Uniform { lo, up } => (
                NormalOrUniform::Uniform,
                (lo + up) / 2.0,
                (up - lo) / 12f64.sqrt(),
            ),
            Init::Kaiming {
                dist,
                fan,
                non_linearity,
            } => (
                dist,
                0.0,
                non_linearity.gain() / (fan.for_shape(&shape) as f64).sqrt(),
            ),
        };
        let mut unit = || match kind {
            NormalOrUniform::Normal => rng.sample(StandardNormal),
            NormalOrUniform::Uniform => (rng.random::<f64>() - 0.5) * 12f64.sqrt(),
        };
        let values: Vec<f32> = (0..shape.elem_count())
            .map(|_| (centre + deviation * unit()) as f32)
            .collect();
        Tensor::from_vec(values, shape, device)?.to_dtype(dtype)
    }

    fn get_unchecked(&self, name: &str, _: DType, _: &Device) -> Result<Tensor> {
        bail!("`{name}` cannot be drawn without a shape; read it with get or get_with_hints")
    }

    fn contains_tensor(&self, _: &str) -> bool {
        false
    }
}

/// Shuffled minibatches that depend only on a seed and the step, so a resumed run sees the same.
#[derive(Clone, Debug)]
pub struct Batches {
    size: usize,
    seed: u64,
    /// The epoch that `order` is shuffled for.
    epoch: Option<usize>,
    order: Vec<u32>,
}

impl Batches {
    /// Batches of `size` out of `examples`. Each epoch leaves out what does not fill a batch.
    pub fn new(examples: usize, size: usize, seed: u64) -> Result<Self> {
        let Some(count) = u32::try_from(examples)
            .ok()
            .filter(|_| (1..=examples).contains(&size))
        else {
            bail!(
                "batches of {size} cannot be drawn from {examples} examples; the size must be 1 to the number of examples, and that below 2^32"
            )
        };
        Ok(Self {
            size,
            seed,
            epoch: None,
            order: (0..count).collect(),
        })
    }

    /// The examples for a step, as indices for `Tensor::index_select`.
    pub fn indices(&mut self, step: usize, device: &Device) -> Result<Tensor> {
        let per_epoch = self.order.len() / self.size;
        let epoch = step / per_epoch;
        if self.epoch.replace(epoch) != Some(epoch) {
            self.order.sort_unstable();
            self.order.shuffle(&mut generator(self.seed, epoch as u64));
        }
        Tensor::new(
            &self.order[step % per_epoch * self.size..][..self.size],
            device,
        )
    }
}
