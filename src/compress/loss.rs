//! How a model's outputs are compared with the float model's.

use candle_core::{D, DType, Result, Tensor, bail};
use candle_nn::ops::softmax_last_dim;
use rand::Rng;
use serde::Serialize;

use crate::ops::attach::with_gradient;
use crate::ops::data::is_finite;
use crate::train::loss::distillation_loss;

/// A prediction that is in less doubt than this counts for less in a probe.
const LEAST_DOUBT: f64 = 1e-3;

/// What is made small, and reported as the error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Loss {
    /// The sum of the squared differences, over the sum of the float outputs' squares.
    SquaredError,
    /// For logits along the last dimension: `KL(float ‖ quantized)` in nats, averaged over the other dimensions.
    Kl,
}

/// An error over some samples, as a fraction that further samples add to.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) sum: f64,
    pub(super) count: f64,
}

impl Tally {
    pub(super) fn add(&mut self, other: Self) {
        (self.sum, self.count) = (self.sum + other.sum, self.count + other.count);
    }

    pub(super) fn mean(self) -> f64 {
        self.sum / self.count.max(f64::MIN_POSITIVE)
    }
}

fn values(output: &Tensor) -> Result<Tensor> {
    output.detach().to_dtype(DType::F32)?.contiguous()
}

fn number(scalar: Tensor) -> Result<f64> {
    scalar.to_scalar::<f32>().map(f64::from)
}

/// A zero whose gradient by `output` is `slope`.
fn with_slope(output: &Tensor, slope: Tensor) -> Result<Tensor> {
    let slope = slope.to_dtype(output.dtype())?;
    let zero = Tensor::zeros((), DType::F32, output.device())?;
    with_gradient(zero, [output], move |_, _, _| Ok([slope.clone()]))
}

impl Loss {
    /// The float model's output as a target. A logit may be minus infinity.
    pub(super) fn target(self, output: &Tensor) -> Result<Tensor> {
        if !output.dtype().is_float() || output.elem_count() == 0 {
            bail!(
                "the forward pass gives {:?} of shape {:?}; have it return the model's float outputs, such as logits, and not choices made from them",
                output.dtype(),
                output.dims()
            )
        }
        let target = values(output)?;
        let is_sound = match self {
            Self::SquaredError => is_finite(&target)?,
            Self::Kl if target.dims().last().is_none_or(|&classes| classes < 2) => bail!(
                "the forward pass gives the shape {:?}, and KL needs at least two logits along the last dimension; use Loss::SquaredError",
                target.dims()
            ),
            Self::Kl => is_finite(&softmax_last_dim(&target)?)?,
        };
        if !is_sound {
            bail!("the float model's output holds NaN or an infinity; drop or repair this sample")
        }
        Ok(target)
    }

    pub(super) fn tally(self, output: &Tensor, target: &Tensor) -> Result<Tally> {
        let output = comparable(output, target)?;
        Ok(match self {
            Self::SquaredError => Tally {
                sum: number((output - target)?.sqr()?.sum_all()?)?,
                count: number(target.sqr()?.sum_all()?)?,
            },
            Self::Kl => {
                let count = (target.elem_count() / target.dim(D::Minus1)?) as f64;
                let mean = number(distillation_loss(&output, target, 1.0)?)?;
                Tally {
                    sum: mean * count,
                    count,
                }
            }
        })
    }

    /// Something with the gradient of a [tally](Self::tally)'s sum, though not its value.
    pub(super) fn descent(self, output: &Tensor, target: &Tensor) -> Result<Tensor> {
        let found = comparable(output, target)?;
        let slope = match self {
            Self::SquaredError => ((found - target)? * 2.0)?,
            Self::Kl => (softmax_last_dim(&found)? - softmax_last_dim(target)?)?,
        };
        with_slope(output, slope)
    }

    /// Something with a random gradient, whose covariance is the loss's second derivative at the float
    /// model's `output`, up to a factor.
    ///
    /// For KL the factor gives all predictions one weight. A confident one has hardly any curvature,
    /// and yet a coarse grid overturns it.
    pub(super) fn probe(self, output: &Tensor, rng: &mut impl Rng) -> Result<Tensor> {
        let signs = (0..output.elem_count()).map(|_| if rng.random() { 1f32 } else { -1.0 });
        let signs = Tensor::from_iter(signs, output.device())?.reshape(output.shape())?;
        let slope = match self {
            Self::SquaredError => signs,
            // The covariance of this is `diag(p) - p pᵀ`.
            Self::Kl => {
                let shares = softmax_last_dim(&values(output)?)?;
                let spread = (shares.sqrt()? * signs)?;
                let slope = (&spread - shares.broadcast_mul(&spread.sum_keepdim(D::Minus1)?)?)?;
                let doubt = (shares.affine(-1.0, 1.0)? * &shares)?.sum_keepdim(D::Minus1)?;
                slope.broadcast_mul(&(doubt + LEAST_DOUBT)?.powf(-0.5)?)?
            }
        };
        with_slope(output, slope)
    }
}

fn comparable(output: &Tensor, target: &Tensor) -> Result<Tensor> {
    if output.shape() != target.shape() {
        bail!(
            "the output has shape {:?}, and the float model's {:?}; the forward pass must clear any cache first, and take no turn that depends on its own results",
            output.dims(),
            target.dims()
        )
    }
    values(output)
}

#[cfg(test)]
mod tests {
    use candle_core::{Device, Var};
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn the_descent_is_the_gradient_of_the_tally_and_the_probe_has_its_curvature() -> Result<()> {
        let target = Tensor::new(&[[0.5f32, -1.0, 2.0], [2.0, 0.5, -1.0]], &Device::Cpu)?;
        let doubt = 1.0 - number(softmax_last_dim(&target)?.get(0)?.sqr()?.sum_all()?)?;
        let change = Tensor::new(&[[0.02f32, 0.05, -0.03], [-0.04, 0.0, 0.03]], &Device::Cpu)?;
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        for (loss, factor) in [(Loss::SquaredError, 1.0), (Loss::Kl, 0.5 * doubt)] {
            let along = |surrogate: Tensor, output: &Var| {
                number((surrogate.backward()?.get(output).unwrap() * &change)?.sum_all()?)
            };
            let (float, moved) = (
                Var::from_tensor(&target)?,
                Var::from_tensor(&(&target + &change)?)?,
            );
            let error = loss.tally(&moved, &target)?.sum;
            // Both losses are quadratic near the target.
            let slope = along(loss.descent(&moved, &target)?, &moved)?;
            assert!((slope / (2.0 * error) - 1.0).abs() < 0.03, "{loss:?}");
            let mut squares = 0.0;
            for _ in 0..4000 {
                squares += along(loss.probe(&float, &mut rng)?, &float)?.powi(2) / 4000.0;
            }
            assert!((factor * squares / error - 1.0).abs() < 0.08, "{loss:?}");
        }
        Ok(())
    }
}
