//! Second moments of vectors, which lie along the last dimension. Nothing here has a gradient.

use candle_core::{D, Result, Tensor};

use super::data::{fusable, with_mut, with_slices};
use super::products::multiplier;
use crate::kernel::layer::moments;

fn add(sum: &Tensor, [a, b]: [&Tensor; 2], the_same: bool) -> Result<()> {
    let [a, b] = [a, b].map(|all| all.detach().reshape(((), all.dim(D::Minus1)?)));
    let (a, b) = (a?, b?);
    if !fusable(&[sum, &a, &b]) {
        return sum.slice_set(&(sum + a.t()?.matmul(&b)?)?, 0, 0);
    }
    let count = a.dim(0)?;
    with_mut(sum, |sum| {
        with_slices([&a, &b], |both| {
            moments::add_products(multiplier(), sum, both, count, the_same)
        })
    })
}

/// Adds each `a bᵀ` to `sum`, in place.
#[cfg(any(feature = "llm", test))]
pub(crate) fn add_products(sum: &Tensor, a: &Tensor, b: &Tensor) -> Result<()> {
    add(sum, [a, b], false)
}

/// Adds each `x xᵀ` to `sum`, in place. That is whole only after [`complete`].
pub(crate) fn add_squares(sum: &Tensor, x: &Tensor) -> Result<()> {
    add(sum, [x, x], true)
}

/// Fills in what [`add_squares`] has left out.
pub(crate) fn complete(sum: &Tensor) -> Result<()> {
    let size = sum.dim(0)?;
    match fusable(&[sum]) {
        true => with_mut(sum, |square| {
            moments::mirror(square, size);
            Ok(())
        }),
        false => Ok(()),
    }
}

/// The sum of each `x xᵀ`.
#[cfg(any(feature = "llm", test))]
pub(crate) fn outer_squares(x: &Tensor) -> Result<Tensor> {
    let size = x.dim(D::Minus1)?;
    let sum = Tensor::zeros((size, size), x.dtype(), x.device())?;
    add_squares(&sum, x)?;
    complete(&sum).map(|()| sum)
}

/// The gradient by the logarithm of a factor on each `run` of a `weight`, from the `[tokens, _]` inputs `x` of
/// its layer and the gradients `g` of its outputs.
#[cfg(feature = "llm")]
pub(crate) fn gain_gradients([x, g]: [&Tensor; 2], weight: &Tensor, run: usize) -> Result<Tensor> {
    if !fusable(&[x, g, weight]) {
        return (g.t()?.matmul(x)? * weight)?.reshape(((), run))?.sum(1);
    }
    let count = x.dim(0)?;
    let dots = with_slices([g, x, weight], |all| {
        moments::run_dots(multiplier(), all, count, run)
    })?;
    Tensor::new(dots, x.device())
}

/// The sums of a matrix's squares along each row, and along each column.
pub(crate) fn square_margins(matrix: &Tensor) -> Result<[Tensor; 2]> {
    let [rows, columns] = match (fusable(&[matrix]), matrix.dim(1)?) {
        (true, width) => with_slices([matrix], |[values]| moments::square_margins(values, width))?
            .map(|sums| Tensor::new(sums, matrix.device())),
        (false, _) => [1, 0].map(|along| matrix.detach().sqr()?.sum(along)),
    };
    Ok([rows?, columns?])
}

#[cfg(test)]
mod tests {
    use candle_core::{DType, Device};

    use super::*;

    #[test]
    #[cfg(feature = "llm")]
    fn the_gradients_of_gains_are_those_of_autograd() -> Result<()> {
        let vb = crate::train::seeded::seeded_var_builder(0, &Device::Cpu);
        let random = |shape: (usize, usize), name| {
            vb.get_with_hints(shape, name, candle_nn::Init::Uniform { lo: -1.0, up: 1.0 })
        };
        let (x, g, weight) = (
            random((40, 1600), "x")?,
            random((40, 530), "g")?,
            random((530, 1600), "weight")?,
        );
        let gains = candle_core::Var::zeros((530 * 16, 1), DType::F32, &Device::Cpu)?;
        let amplified = weight
            .reshape(((), 100))?
            .broadcast_mul(&gains.exp()?)?
            .reshape(weight.shape())?;
        let grads = (x.matmul(&amplified.t()?)? * &g)?.sum_all()?.backward()?;
        let compare = || -> Result<()> {
            let error = (gain_gradients([&x, &g], &weight, 100)?
                - grads.get(&gains).unwrap().squeeze(1)?)?;
            assert!(error.abs()?.max_all()?.to_scalar::<f32>()? < 1e-3);
            Ok(())
        };
        compare()?;
        crate::ops::device::pretence::on_a_device(compare)
    }

    #[test]
    fn the_sums_are_those_of_candles_ops() -> Result<()> {
        let vb = crate::train::seeded::seeded_var_builder(0, &Device::Cpu);
        let random = |width: usize, name| {
            vb.get_with_hints(
                (70, width),
                name,
                candle_nn::Init::Uniform { lo: -1.0, up: 1.0 },
            )
        };
        let (a, b) = (random(300, "a")?, random(41, "b")?);
        let compare = || -> Result<()> {
            let (sum, [rows, columns]) = (
                Tensor::ones((300, 41), DType::F32, &Device::Cpu)?,
                square_margins(&a.t()?)?,
            );
            add_products(&sum, &a, &b)?;
            for (found, expected) in [
                (sum, (a.t()?.matmul(&b)? + 1.0)?),
                (outer_squares(&a)?, a.t()?.matmul(&a)?),
                (rows, a.sqr()?.sum(0)?),
                (columns, a.sqr()?.sum(1)?),
            ] {
                assert!((found - expected)?.abs()?.max_all()?.to_scalar::<f32>()? < 1e-3);
            }
            Ok(())
        };
        compare()?;
        crate::ops::device::pretence::on_a_device(compare)
    }
}
