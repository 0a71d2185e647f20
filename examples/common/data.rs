//! The two data sets.

use std::path::Path;

use anyhow::{Result, ensure};
use candle_core::{DType, Device, Tensor};
use candle_qat::Batches;

use super::idx;

/// Images with pixels in `[0, 1]`, and their classes.
pub struct Images {
    pub pixels: Tensor,
    pub labels: Tensor,
}

impl Images {
    pub fn count(&self) -> usize {
        self.labels.elem_count()
    }

    pub fn select(&self, indices: &Tensor) -> candle_core::Result<Self> {
        Ok(Self {
            pixels: self.pixels.index_select(indices, 0)?,
            labels: self.labels.index_select(indices, 0)?,
        })
    }

    pub fn slice(&self, start: usize, count: usize) -> candle_core::Result<Self> {
        Ok(Self {
            pixels: self.pixels.narrow(0, start, count)?,
            labels: self.labels.narrow(0, start, count)?,
        })
    }

    /// All but the last `count`, and those.
    pub fn split(&self, count: usize) -> Result<(Self, Self)> {
        let rest = self.count() - count;
        Ok((self.slice(0, rest)?, self.slice(rest, count)?))
    }

    /// The share that `logits` classifies correctly, in percent.
    pub fn accuracy(&self, logits: impl Fn(&Tensor) -> candle_core::Result<Tensor>) -> Result<f64> {
        let mut right = 0;
        for start in (0..self.count()).step_by(500) {
            let batch = self.slice(start, 500.min(self.count() - start))?;
            right += logits(&batch.pixels)?
                .argmax(1)?
                .eq(&batch.labels)?
                .to_dtype(DType::U32)?
                .sum_all()?
                .to_scalar::<u32>()?;
        }
        Ok(100.0 * f64::from(right) / self.count() as f64)
    }
}

/// The UCI optical digits (Alpaydin and Kaynak), 8 x 8: 1,347 to train on and 450 to score on.
/// The split is the same for every seed.
pub fn digits(device: &Device) -> Result<(Images, Images)> {
    let set = smartcore::dataset::digits::load_dataset();
    let pixels = (Tensor::from_vec(set.data, (set.num_samples, set.num_features), device)? / 16.0)?;
    let labels = Tensor::from_iter(set.target.iter().map(|&label| label as u32), device)?;
    let order = Batches::new(set.num_samples, set.num_samples, 0)?.indices(0, device)?;
    Images { pixels, labels }.select(&order)?.split(450)
}

/// One part of Fashion-MNIST (Xiao, Rasul and Vollgraf), `train` or `t10k`, as `[n, 1, 28, 28]`.
pub fn fashion_mnist(folder: &Path, part: &str, device: &Device) -> Result<Images> {
    let (images, labels) = (
        idx::find(folder, &format!("{part}-images"), 3)?,
        idx::find(folder, &format!("{part}-labels"), 1)?,
    );
    let (pixels, classes) = (idx::read(&images, &[28, 28])?, idx::read(&labels, &[])?);
    let count = classes.len();
    ensure!(
        pixels.len() == count * 784,
        "{} has {} images, but {} has {count} labels",
        images.display(),
        pixels.len() / 784,
        labels.display()
    );
    ensure!(
        classes.iter().all(|&class| class < 10),
        "{}: a label is above 9",
        labels.display()
    );
    Ok(Images {
        pixels: (Tensor::from_vec(pixels, (count, 1, 28, 28), device)?.to_dtype(DType::F32)?
            / 255.0)?,
        labels: Tensor::from_vec(classes, count, device)?.to_dtype(DType::U32)?,
    })
}
