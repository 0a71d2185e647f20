//! What a fake quantization needs besides its input: the grid, the levels and the rounding.

use std::sync::Arc;

use candle_core::{Result, Shape, Tensor, bail};

use super::data::{Lane, in_lanes, with_slices};
use super::device::to_host;
use super::rounding::Rounding;
use crate::kernel::curve::definition::Curve;
use crate::kernel::quantize::fake_quant::Rule;
use crate::kernel::quantize::table::Table;

pub(crate) const NO_NORMALIZED_TABLE: &str =
    "the normalized rounding has no form for uneven levels; choose the sigmoid rounding or STE";

/// Scales, and perhaps as many zero points.
#[derive(Clone, Debug)]
pub(crate) struct Grid {
    pub(crate) scale: Tensor,
    pub(crate) zero_point: Option<Tensor>,
}

impl Grid {
    pub(crate) fn map(&self, change: impl Fn(&Tensor) -> Result<Tensor>) -> Result<Self> {
        let zero_point = self.zero_point.as_ref().map(&change).transpose()?;
        Ok(Self {
            scale: change(&self.scale)?,
            zero_point,
        })
    }

    pub(crate) fn check(&self) -> Result<()> {
        fn first_bad<T: Lane>(values: &Tensor, zero_is_bad: bool) -> Result<Option<f64>> {
            let bad = |x: T| !x.wide().is_finite() | (zero_is_bad & (x == T::ZERO));
            with_slices([&to_host(values)?], |[values]| {
                // The first scan has no early exit, so it vectorizes.
                let any = values.iter().fold(false, |any, &x| any | bad(x));
                any.then(|| values.iter().find(|&&x| bad(x)))
                    .flatten()
                    .map(|x| x.wide())
            })
        }
        if let Some(scale) = in_lanes!(self.scale.dtype(), first_bad(&self.scale, true))? {
            bail!("a scale is {scale}; scales must be finite and not zero")
        }
        let Some(zero) = &self.zero_point else {
            return Ok(());
        };
        match in_lanes!(zero.dtype(), first_bad(zero, false))? {
            Some(zero) => bail!("a zero point is {zero}; zero points must be finite"),
            None => Ok(()),
        }
    }

    /// Expands to every axis of `shape` from the first to the last that the grid varies along.
    /// Element `i` then uses entry `i / group_size % entries`; returns that size.
    pub(super) fn tile(&self, shape: &Shape) -> Result<(Self, usize)> {
        let dims = shape.dims();
        let varies = |axis: &usize| {
            let along = |t: &Tensor| {
                (axis + t.rank())
                    .checked_sub(dims.len())
                    .is_some_and(|a| t.dims()[a] != 1)
            };
            along(&self.scale) || self.zero_point.as_ref().is_some_and(along)
        };
        let first = (0..dims.len()).find(varies).unwrap_or(0);
        let end = (0..dims.len()).rfind(varies).map_or(0, |last| last + 1);
        let kept = |axis| {
            if (first..end).contains(&axis) {
                dims[axis]
            } else {
                1
            }
        };
        let target = Shape::from((0..dims.len()).map(kept).collect::<Vec<_>>());
        let grid = self.map(|t| match t.elem_count() == target.elem_count() {
            true => Ok(t.clone()),
            false => t.broadcast_as(&target),
        })?;
        Ok((grid, dims[end..].iter().product::<usize>().max(1)))
    }
}

/// Fake quantization with one grid entry for each group of consecutive elements, with no reshape.
#[derive(Clone)]
pub(crate) struct Quantization {
    pub(crate) grid: Grid,
    /// A constant grid that takes the place of `grid` inside the rounding.
    pub(crate) anchor: Option<Grid>,
    pub(crate) group_size: usize,
    pub(crate) levels: [i32; 2],
    /// Uneven levels in place of those integers. The grid then has no zero points.
    pub(crate) table: Option<Table>,
    pub(crate) rounding: Rounding,
    /// A learned sharpness that replaces the rounding's own.
    pub(crate) k: Option<Tensor>,
    /// Called as each backward pass through the op begins, which its error ends.
    pub(crate) on_gradient: Option<Arc<dyn Fn() -> Result<()> + Send + Sync>>,
}

impl Quantization {
    pub(super) fn announce_gradient(&self) -> Result<()> {
        self.on_gradient.as_ref().map_or(Ok(()), |notice| notice())
    }

    /// Whether the grid or the sharpness wants a gradient.
    pub(super) fn is_tracked(&self) -> bool {
        let inputs = [&self.grid.zero_point, &self.k].into_iter().flatten();
        inputs.chain([&self.grid.scale]).any(Tensor::track_op)
    }

    /// `x`, the scales, the zero points and k. An untracked tensor stands in for what is absent.
    pub(super) fn inputs(&self, x: &Tensor) -> [Tensor; 4] {
        let scale = &self.grid.scale;
        let given = |input: &Option<Tensor>| input.clone().unwrap_or_else(|| scale.detach());
        [
            x.clone(),
            scale.clone(),
            given(&self.grid.zero_point),
            given(&self.k),
        ]
    }

    pub(super) fn rule(&self) -> Result<Rule> {
        match self.rounding.rule(self.k.as_ref())? {
            Rule::Soft(smooth) | Rule::Surrogate(smooth)
                if self.table.is_some() && smooth.curve != Curve::Sigmoid =>
            {
                bail!("{NO_NORMALIZED_TABLE}")
            }
            rule => Ok(rule),
        }
    }
}
