//! What a linear layer sees of a model whose earlier layers are quantized: how its inputs go together,
//! and how much of the error so far its weights could take back.

use candle_core::{DType, Device, Result, Tensor};

use super::feedback::{Metric, damped};
use crate::ops::data::to_vec;
use crate::ops::moments::{add_products, add_squares, complete};
use crate::ops::products::multiplier;
use crate::parallel::team::Team;

/// Few samples make up correlations. So each input counts a share more on its own: this one, and that
/// one for each input that there is to a token.
const SHRINKAGE: [f32; 2] = [0.05, 1.0];
/// An input that the samples did not show still counts this share of the median one.
const FLOOR: f32 = 0.02;

/// The metric for the `sum` of `x xᵀ` over so many `tokens`, with columns `together` in runs.
pub(crate) fn shrunk(sum: Tensor, tokens: f32, together: usize) -> Result<Metric> {
    let matrix = damped(
        &sum,
        SHRINKAGE[0] + SHRINKAGE[1] * sum.dim(0)? as f32 / tokens.max(1.0),
        FLOOR,
    )?;
    drop(sum);
    Metric::in_runs(matrix, together)
}

pub(crate) struct Moments {
    /// The sum of `x xᵀ`.
    inputs: Tensor,
    /// The sums of `e xᵀ`, over two halves of the samples.
    errors: [Tensor; 2],
    tokens: usize,
}

impl Moments {
    pub(crate) fn new(inputs: usize, errors: usize, device: &Device) -> Result<Self> {
        let zeros = |rows: usize| Tensor::zeros((rows, inputs), DType::F32, device);
        Ok(Self {
            inputs: zeros(inputs)?,
            errors: [zeros(errors)?, zeros(errors)?],
            tokens: 0,
        })
    }

    /// Takes `[samples, tokens, channels]` inputs and errors. A sample's half follows from the ones
    /// in its number, so that each half gets both kinds of samples that alternate.
    pub(crate) fn add(
        &mut self,
        inputs: &Tensor,
        errors: &Tensor,
        numbers: impl Iterator<Item = usize>,
    ) -> Result<()> {
        let (samples, tokens, _) = inputs.dims3()?;
        self.tokens += samples * tokens;
        let numbered = Vec::from_iter((0..samples as u32).zip(numbers));
        for (half, sum) in self.errors.iter().enumerate() {
            let own = numbered
                .iter()
                .filter(|(_, number)| number.count_ones() as usize % 2 == half);
            let own = Tensor::from_iter(own.map(|pair| pair.0), inputs.device())?;
            if own.elem_count() > 0 {
                add_products(
                    sum,
                    &errors.contiguous()?.index_select(&own, 0)?,
                    &inputs.contiguous()?.index_select(&own, 0)?,
                )?;
            }
        }
        add_squares(&self.inputs, inputs)
    }

    /// Over all ranks: the metric of the inputs, with columns `together` in runs, and the matrix that
    /// best gives the errors from the inputs.
    pub(crate) fn finish(self, team: &Team, together: usize) -> Result<(Metric, Tensor)> {
        complete(&self.inputs)?;
        let ([first, second], device) = (self.errors, self.inputs.device().clone());
        let mut sums = [
            self.inputs,
            first,
            second,
            Tensor::new(self.tokens as f32, &device)?,
        ];
        team.sum("the moments of a layer's inputs", &mut sums)?;
        let [inputs, first, second, tokens] = sums;
        let metric = shrunk(inputs, tokens.to_scalar()?, together)?;
        let solution = metric
            .feedback
            .regress(multiplier(), [&to_vec(&first)?, &to_vec(&second)?]);
        Ok((metric, Tensor::from_vec(solution, first.shape(), &device)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_that_only_every_other_sample_shows_is_taken_back() -> Result<()> {
        // The even samples use the first input, and the odd ones the second.
        let inputs = Tensor::eye(2, DType::F32, &Device::Cpu)?
            .unsqueeze(1)?
            .repeat((4, 50, 1))?;
        let mut moments = Moments::new(2, 2, &Device::Cpu)?;
        moments.add(&inputs, &inputs, 0..)?;
        let found = to_vec(&moments.finish(&Team::default(), 1)?.1)?;
        let shrunk = 1.0 / (1.0 + SHRINKAGE[0] + SHRINKAGE[1] * 2.0 / 400.0 + FLOOR);
        for (value, expected) in found.iter().zip([shrunk, 0.0, 0.0, shrunk]) {
            assert!((value - expected).abs() < 1e-5, "{found:?}");
        }
        Ok(())
    }
}
