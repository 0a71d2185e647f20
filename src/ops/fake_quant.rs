//! Fake quantization: scale, zero point, clamp, rounding and back, as one op.

use std::ops::RangeInclusive;

use candle_core::{Result, Shape, Tensor, bail};

use super::data::{Lane, in_lanes, require_float, store, with_slices};
use super::fused::Fused;
use super::record::record;
use super::round::{scalar, smooth};
use super::twin;
use crate::kernel::curve::Curve;
use crate::kernel::fake_quant::Rule;

/// What takes the place of `round` in [`fake_quantize`], forward and backward.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Rounding {
    /// [`round_sigmoid`](crate::round_sigmoid) and its exact gradient.
    Sigmoid {
        /// The sharpness, above 0.
        k: f64,
    },
    /// [`round_normalized`](crate::round_normalized) and its exact gradient.
    Normalized {
        /// The sharpness, above 0.
        k: f64,
    },
    /// Hard rounding forward, the slope of `Sigmoid` backward.
    SigmoidSlope {
        /// The sharpness, above 0.
        k: f64,
    },
    /// Hard rounding forward, the slope of `Normalized` backward.
    NormalizedSlope {
        /// The sharpness, above 0.
        k: f64,
    },
    /// Hard rounding forward, slope 1 backward: the straight-through estimator.
    Ste,
    /// Hard rounding, ties to even, with its true slope of 0.
    Hard,
}

impl Rounding {
    /// The sharpness, if this rounding has one.
    pub fn sharpness(self) -> Option<f64> {
        match self {
            Self::Sigmoid { k }
            | Self::Normalized { k }
            | Self::SigmoidSlope { k }
            | Self::NormalizedSlope { k } => Some(k),
            Self::Ste | Self::Hard => None,
        }
    }

    /// Checks the sharpness. `learned` replaces it.
    pub(crate) fn rule(self, learned: Option<&Tensor>) -> Result<Rule> {
        let at = |curve, k| smooth(curve, learned.map_or(Ok(k), scalar)?);
        Ok(match self {
            Self::Sigmoid { k } => Rule::Soft(at(Curve::Sigmoid, k)?),
            Self::Normalized { k } => Rule::Soft(at(Curve::Normalized, k)?),
            Self::SigmoidSlope { k } => Rule::Surrogate(at(Curve::Sigmoid, k)?),
            Self::NormalizedSlope { k } => Rule::Surrogate(at(Curve::Normalized, k)?),
            Self::Ste => Rule::Straight,
            Self::Hard => Rule::Hard,
        })
    }
}

/// `(round(clamp(x / scale + zero_point, levels)) - zero_point) * scale`, with gradients for `x`,
/// `scale` and `zero_point`.
///
/// `scale` and `zero_point` broadcast against `x`, and the result has the dtype of `x`. A scale
/// may be negative, but not zero. The clamp passes the gradient on its bounds and stops it beyond.
///
/// ```
/// use candle_core::{Device, Tensor};
/// use candle_qat::{Rounding, fake_quantize};
///
/// let x = Tensor::new(&[[0.3f32, -9.0], [0.3, 2.6]], &Device::Cpu)?;
/// let scale = Tensor::new(&[[0.25f32], [1.0]], &Device::Cpu)?;
/// let y = fake_quantize(&x, &scale, None, -8..=7, Rounding::Ste)?;
/// assert_eq!(y.to_vec2::<f32>()?, [[0.25, -2.0], [0.0, 3.0]]);
/// # Ok::<(), candle_core::Error>(())
/// ```
pub fn fake_quantize(
    x: &Tensor,
    scale: &Tensor,
    zero_point: Option<&Tensor>,
    levels: RangeInclusive<i32>,
    rounding: Rounding,
) -> Result<Tensor> {
    if levels.is_empty() {
        bail!("fake_quantize: the levels {levels:?} are empty; put the lowest first, as in -8..=7")
    }
    let mut shape = x.shape().clone();
    for (role, tensor) in [
        ("x", Some(x)),
        ("scale", Some(scale)),
        ("zero_point", zero_point),
    ] {
        let Some(tensor) = tensor else { continue };
        require_float("fake_quantize", role, tensor)?;
        let Ok(joint) = shape.broadcast_shape_binary_op(tensor.shape(), "fake_quantize") else {
            bail!(
                "fake_quantize: {role} has shape {:?}, which does not broadcast against {shape:?}",
                tensor.dims()
            )
        };
        shape = joint;
    }
    let grid = Grid {
        scale: scale.clone(),
        zero_point: zero_point.cloned(),
    };
    grid.check()?;
    let (grid, run) = grid.tile(&shape)?;
    let levels = [*levels.start(), *levels.end()];
    Quantization {
        grid,
        anchor: None,
        run,
        levels,
        rounding,
        k: None,
    }
    .apply(&expand(x, &shape)?)
}

fn expand(tensor: &Tensor, shape: &Shape) -> Result<Tensor> {
    // Even a broadcast that changes nothing would add an edge to the graph.
    if tensor.shape() == shape {
        Ok(tensor.clone())
    } else {
        tensor.broadcast_as(shape)
    }
}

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
            with_slices(
                [&values.detach().to_device(&candle_core::Device::Cpu)?],
                |[values]| {
                    // The first scan has no early exit, so it vectorizes.
                    let any = values.iter().fold(false, |any, &x| any | bad(x));
                    any.then(|| values.iter().find(|&&x| bad(x)))
                        .flatten()
                        .map(|x| x.wide())
                },
            )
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
    /// Element `i` then uses entry `i / run % entries`; returns that run.
    fn tile(&self, shape: &Shape) -> Result<(Self, usize)> {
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

/// Fake quantization with one grid entry for each run of elements, so that groups need no reshape.
#[derive(Clone)]
pub(crate) struct Quantization {
    pub(crate) grid: Grid,
    /// A constant grid that takes the place of `grid` inside the rounding.
    pub(crate) anchor: Option<Grid>,
    pub(crate) run: usize,
    pub(crate) levels: [i32; 2],
    pub(crate) rounding: Rounding,
    /// A learned sharpness that replaces the rounding's own.
    pub(crate) k: Option<Tensor>,
}

impl Quantization {
    pub(super) fn rule(&self) -> Result<Rule> {
        self.rounding.rule(self.k.as_ref())
    }

    pub(crate) fn apply(&self, x: &Tensor) -> Result<Tensor> {
        require_float("fake_quantize", "x", x)?;
        match x.device().is_cpu() {
            true => in_lanes!(x.dtype(), fused(self, x)),
            false => twin::fake_quantize(self, self.rule()?, x),
        }
    }

    /// The integer codes, as floats: the same op with an outer scale of 1 and no outer zero point.
    pub(crate) fn codes(&self, x: &Tensor) -> Result<Tensor> {
        let anchor = self
            .anchor
            .as_ref()
            .unwrap_or(&self.grid)
            .map(|t| Ok(t.detach()))?;
        let grid = Grid {
            scale: anchor.scale.ones_like()?,
            zero_point: None,
        };
        Self {
            grid,
            anchor: Some(anchor),
            rounding: Rounding::Hard,
            k: None,
            ..*self
        }
        .apply(&x.detach())
    }
}

fn fused<T: Lane>(spec: &Quantization, x: &Tensor) -> Result<Tensor> {
    let op = Fused::new(spec, x)?;
    let output = (store(op.forward::<T>()?, x.dtype()), x.shape().clone());
    record(
        "fake-quantize",
        op.inputs().each_ref(),
        output,
        move |_, grad| with_slices([grad], |[grad]| op.backward::<T>(grad))?,
    )
}
