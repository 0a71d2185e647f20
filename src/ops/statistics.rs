//! Sums over a whole weight, on any device.

use candle_core::{Result, Tensor};

use super::data::{to_vec, with_slices};
use super::device::{is_host, to_host};
use super::quantization::Grid;
use crate::kernel::quantize::{grid, statistics};

/// See [`statistics::coverage`]. It reads from a device once.
pub(crate) fn coverage(
    weight: &Tensor,
    group_size: usize,
    grid: &Grid,
    span: [f32; 2],
) -> Result<[f64; 4]> {
    if !is_host(weight.device()) {
        return coverage_fallback(weight, group_size, grid, span);
    }
    let zero = grid.zero_point.as_ref();
    with_slices(
        [weight, &grid.scale, zero.unwrap_or(&grid.scale)],
        |[values, scale, zeros]| {
            let zero_point = zero.map(|_| zeros);
            statistics::coverage(values, group_size, grid::Grid { scale, zero_point }, span)
        },
    )
}

fn coverage_fallback(
    weight: &Tensor,
    group_size: usize,
    grid: &Grid,
    span: [f32; 2],
) -> Result<[f64; 4]> {
    let Grid { scale, zero_point } = grid.map(|t| t.detach().reshape(((), 1)))?;
    let [a, b] = span.map(|position| match &zero_point {
        Some(zero) => zero.affine(-1.0, position.into())? * &scale,
        None => &scale * f64::from(position),
    });
    let (a, b, values) = (a?, b?, weight.detach().reshape(((), group_size))?);
    let kept = values
        .broadcast_maximum(&a.minimum(&b)?)?
        .broadcast_minimum(&a.maximum(&b)?)?;
    let (squares, steps) = (kept.sqr()?, scale.sqr()?);
    let sums = [
        (values - kept)?.sqr()?.sum_all()?,
        squares.sum_all()?,
        squares.broadcast_minimum(&(&steps / 12.0)?)?.sum_all()?,
        (steps.sum_all()? * group_size as f64)?,
    ];
    let sums = to_vec(&Tensor::stack(&sums, 0)?)?;
    Ok(std::array::from_fn(|sum| sums[sum].into()))
}

/// See [`statistics::sketch`]. It copies the tensor from a device.
pub(crate) fn sketch(tensor: &Tensor) -> Result<Vec<f32>> {
    with_slices([&to_host(tensor)?], |[values]| {
        statistics::sketch(values).to_vec()
    })
}

#[cfg(test)]
mod tests {
    use candle_core::Device;

    use super::*;

    fn waves(len: usize, pace: f32) -> Result<Tensor> {
        Tensor::from_iter((0..len).map(|i| (i as f32 * pace).sin()), &Device::Cpu)
    }

    #[test]
    fn the_kernel_and_the_fallback_give_the_same_coverage() -> Result<()> {
        for group_size in [3, 8, 45, 40_000] {
            let groups = 80_000 / group_size;
            let weight = waves(groups * group_size, 0.7)?;
            let grid = Grid {
                scale: (waves(groups, 1.3)? * 0.2)?,
                zero_point: Some(waves(groups, 2.1)?),
            };
            let found = coverage(&weight, group_size, &grid, [-4.0, 3.0])?;
            let expected = coverage_fallback(&weight, group_size, &grid, [-4.0, 3.0])?;
            for (found, expected) in found.into_iter().zip(expected) {
                assert!((found / expected - 1.0).abs() < 1e-3, "{found}, {expected}");
            }
        }
        Ok(())
    }

    #[test]
    fn a_sketch_keeps_norms_and_inner_products() -> Result<()> {
        let len = 100_000;
        let ones = Tensor::ones(len, candle_core::DType::F32, &Device::Cpu)?;
        let (a, b) = (sketch(&ones)?, sketch(&waves(len, 0.7)?)?);
        let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
        for (found, expected) in [(dot(&a, &a), 1.0), (dot(&b, &b), 0.5), (dot(&a, &b), 0.0)] {
            assert!((found / len as f32 - expected).abs() < 0.25, "{found}");
        }
        Ok(())
    }
}
