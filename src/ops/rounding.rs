//! The choice of a rounding, and the check of its sharpness.

use candle_core::{DType, Result, Tensor, bail};

use super::data::require_float;
use super::device::to_host;
use crate::kernel::curve::definition::{Curve, Smooth};
use crate::kernel::quantize::fake_quant::Rule;

/// What takes the place of `round` in [`fake_quantize`](crate::fake_quantize), forward and backward.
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

/// A curve whose sharpness has been checked.
pub(super) fn smooth(curve: Curve, k: f64) -> Result<Smooth> {
    if k.is_nan() || k <= 0.0 {
        bail!("smooth rounding: the sharpness k must be positive, but is {k}")
    }
    Ok(Smooth {
        curve,
        k,
        neighbours: None,
    })
}

pub(super) fn scalar(k: &Tensor) -> Result<f64> {
    require_float("smooth rounding", "k", k)?;
    if k.elem_count() != 1 {
        bail!(
            "smooth rounding: k must be a scalar, but has shape {:?}",
            k.dims()
        )
    }
    to_host(k)?.to_dtype(DType::F64)?.reshape(())?.to_scalar()
}
