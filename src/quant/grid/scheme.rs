//! The description of a grid: its levels, which values share a scale, and how scales are found.

use std::fmt;

use candle_core::{DType, Result};
use half::{bf16, f16};
use serde::{Deserialize, Serialize};

use super::super_block::SuperBlock;
use super::table::{Checked, NF4};
use crate::kernel::quantize::search::Levels;
use crate::kernel::quantize::table::Table;

/// Which values share a scale.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Granularity {
    /// The whole tensor. The default for activations.
    Tensor,
    /// One output channel of a weight. The default for weights.
    Channel,
    /// This many neighbours within an output channel, or along an activation's last dimension.
    Group(usize),
    /// One vector along an activation's last dimension.
    Token,
}

/// The float type that a file stores scales in. Training sees scales rounded to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Precision {
    /// 32 bits, the default.
    F32,
    /// IEEE half precision, as in GGUF.
    F16,
    /// bfloat16.
    Bf16,
}

impl Precision {
    pub(crate) fn dtype(self) -> DType {
        match self {
            Self::F32 => DType::F32,
            Self::F16 => DType::F16,
            Self::Bf16 => DType::BF16,
        }
    }

    /// The smallest and the largest size of a scale.
    pub(crate) fn limits(self) -> (f32, f32) {
        match self {
            Self::F16 => (f16::MIN_POSITIVE_SUBNORMAL.into(), f16::MAX.into()),
            Self::F32 | Self::Bf16 => (2f32.powi(-100), 2f32.powi(126)),
        }
    }

    pub(crate) fn round(self, value: f32) -> f32 {
        match self {
            Self::F32 => value,
            Self::F16 => f16::from_f32(value).into(),
            Self::Bf16 => bf16::from_f32(value).into(),
        }
    }
}

/// How a scale is found from values.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Calibration {
    /// Cover the smallest and the largest value. The default for dynamic and tracked scales.
    MinMax,
    /// Cover a moving average of each call's extremes. The number, in `(0, 1]`, is the share of
    /// the newest call. For a weight this is `MinMax`.
    MovingAverage(f64),
    /// Cover this percentile, in `(50, 100]`, and its mirror image at the low end.
    Percentile(f64),
    /// Search for the scale with the least squared error. The default otherwise.
    LeastError,
}

/// What happens to a scale during training.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Scaling {
    /// It stays as calibrated.
    Fixed,
    /// It is found anew at each call. The default for activations by token or group.
    Dynamic,
    /// For activations: it follows a moving average of each step's extremes, over all the calls
    /// that its loss came from. The number, in `(0, 1]`, is the share of the newest step.
    Tracked(f64),
    /// It is learned, with the zero point, as in LSQ. The default for activations by tensor.
    Learned,
    /// For weights, and their default: the scale that turns codes into values is learned, while
    /// the one that turns weights into codes stays. Learning it moves no weight across a boundary.
    LearnedOutput,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Zero {
    /// Code 0 stands for 0.
    Symmetric,
    /// The same, and a scale may be negative.
    SignedScale,
    /// An integer zero point.
    Point,
    /// `code * scale + offset` with a float offset, as in GGUF's Q4_1.
    Offset,
}

/// A grid for weights or activations. [`Qat::prepare`](crate::Qat::prepare) checks it against
/// each layer that uses it.
///
/// ```
/// use candle_qat::{Granularity, Precision, Scheme};
///
/// let scheme = Scheme::int(4).granularity(Granularity::Group(32)).precision(Precision::F16);
/// assert_eq!(scheme.to_string(), "int4, groups of 32");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scheme {
    pub(crate) bits: u8,
    pub(super) signed: bool,
    pub(super) narrow: bool,
    pub(crate) zero: Zero,
    pub(crate) precision: Precision,
    pub(super) granularity: Option<Granularity>,
    calibration: Option<Calibration>,
    pub(super) scaling: Option<Scaling>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    table: Option<Checked>,
    /// Only GGUF's types have one, and they go into no file that holds a scheme.
    #[serde(skip)]
    pub(crate) super_block: Option<SuperBlock>,
}

impl Scheme {
    /// Signed levels of 2 to 8 bits: `-8..=7` for 4.
    pub fn int(bits: u8) -> Self {
        Self {
            bits,
            signed: true,
            narrow: false,
            zero: Zero::Symmetric,
            precision: Precision::F32,
            granularity: None,
            calibration: None,
            scaling: None,
            table: None,
            super_block: None,
        }
    }

    /// Unsigned levels of 2 to 8 bits: `0..=15` for 4.
    ///
    /// Unless the grid is [`asymmetric`](Self::asymmetric), an activation's starts at 0, as suits
    /// the output of a ReLU, and a weight's has its zero point in the middle.
    pub fn uint(bits: u8) -> Self {
        Self {
            signed: false,
            ..Self::int(bits)
        }
    }

    /// The levels -1, 0 and 1.
    pub fn ternary() -> Self {
        Self::int(2).narrow()
    }

    /// For weights: 2 to 16 uneven levels, which rise from below 0 to above it. A value is a level
    /// times its scale, and a code is the level's index.
    ///
    /// It trains through [`round_table`](crate::round_table) or STE, and takes no zero point.
    ///
    /// ```
    /// let scheme = candle_qat::Scheme::table(&[-1.5, -0.45, 0.45, 1.5])?;
    /// assert_eq!(scheme.to_string(), "a table of 4 levels");
    /// # Ok::<(), candle_core::Error>(())
    /// ```
    pub fn table(levels: &[f32]) -> Result<Self> {
        Ok(Self {
            table: Some(levels.to_vec().try_into()?),
            ..Self::int(Self::bits_of(levels))
        })
    }

    /// The [`table`](Self::table) NF4, of Dettmers et al. (QLoRA, 2023).
    pub fn nf4() -> Self {
        Self {
            table: Table::new(&NF4).map(Checked),
            ..Self::int(4)
        }
    }

    pub(super) fn bits_of(levels: &[f32]) -> u8 {
        levels.len().next_power_of_two().ilog2().max(2) as u8
    }

    /// Leaves out one level, so that signed ones mirror each other: `-127..=127` for 8 bits.
    pub fn narrow(self) -> Self {
        Self {
            narrow: true,
            ..self
        }
    }

    /// Gives each scale an integer zero point. Replaces [`signed_scales`](Self::signed_scales).
    pub fn asymmetric(self) -> Self {
        Self {
            zero: Zero::Point,
            ..self
        }
    }

    /// Lets a scale be negative, so that the extra negative level serves whichever side needs it,
    /// as in GGUF's Q4_0. Replaces [`asymmetric`](Self::asymmetric).
    pub fn signed_scales(self) -> Self {
        Self {
            zero: Zero::SignedScale,
            ..self
        }
    }

    #[cfg(feature = "llm")]
    pub(crate) fn float_offset(self) -> Self {
        Self {
            zero: Zero::Offset,
            ..self
        }
    }

    /// Two-level scales with these factors, for groups that divide a block of them.
    #[cfg(feature = "llm")]
    pub(crate) fn super_blocks(self, factors: [i16; 2]) -> Self {
        Self {
            super_block: Some(SuperBlock { factors }),
            ..self
        }
    }

    /// Sets which values share a scale.
    pub fn granularity(self, granularity: Granularity) -> Self {
        Self {
            granularity: Some(granularity),
            ..self
        }
    }

    /// Sets the float type that scales are held to.
    pub fn precision(self, precision: Precision) -> Self {
        Self { precision, ..self }
    }

    /// Sets how scales are found.
    pub fn calibration(self, calibration: Calibration) -> Self {
        Self {
            calibration: Some(calibration),
            ..self
        }
    }

    /// Sets what happens to scales during training.
    pub fn scaling(self, scaling: Scaling) -> Self {
        Self {
            scaling: Some(scaling),
            ..self
        }
    }

    pub(crate) fn uneven(&self) -> Option<&Table> {
        self.table.as_ref().map(|table| &table.0)
    }

    /// What the lowest and the highest code stand for, over the scale.
    pub(crate) fn ends(&self) -> [f32; 2] {
        self.uneven()
            .map_or(self.levels().map(|level| level as f32), Table::ends)
    }

    /// The mean distance between neighbouring levels, over the scale.
    pub(crate) fn mean_gap(&self) -> f32 {
        let ([low, high], [first, last]) = (self.ends(), self.levels());
        (high - low) / (last - first) as f32
    }

    pub(crate) fn rounder(&self) -> Levels {
        self.uneven().map_or(Levels::Even(self.ends()), |table| {
            Levels::Table(table.ladder())
        })
    }

    /// The lowest and the highest code.
    pub(crate) fn levels(&self) -> [i32; 2] {
        if let Some(table) = self.uneven() {
            return [0, table.levels().len() as i32 - 1];
        }
        let (half, narrow) = (1 << (self.bits.clamp(2, 8) - 1), i32::from(self.narrow));
        if self.signed {
            [narrow - half, half - 1]
        } else {
            [0, 2 * half - 1 - narrow]
        }
    }

    pub(crate) fn is_ternary(&self) -> bool {
        self.narrow && self.bits == 2
    }

    pub(in crate::quant) fn has_zero_point(&self) -> bool {
        matches!(self.zero, Zero::Point | Zero::Offset)
    }

    pub(in crate::quant) fn method(&self) -> Calibration {
        self.calibration.unwrap_or(match self.scaling {
            Some(Scaling::Dynamic | Scaling::Tracked(_)) => Calibration::MinMax,
            _ => Calibration::LeastError,
        })
    }

    pub(crate) fn policy(&self) -> Scaling {
        self.scaling.unwrap_or(Scaling::LearnedOutput)
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (self.signed, self.narrow, self.bits) {
            _ if self.table.is_some() => write!(f, "a table of {} levels", self.levels()[1] + 1)?,
            (true, true, 2) => write!(f, "ternary")?,
            (true, _, bits) => write!(f, "int{bits}")?,
            (false, _, bits) => write!(f, "uint{bits}")?,
        }
        if self.has_zero_point() {
            write!(f, ", asymmetric")?;
        }
        match self.granularity {
            Some(Granularity::Tensor) => write!(f, ", per tensor"),
            Some(Granularity::Channel) => write!(f, ", per channel"),
            Some(Granularity::Group(size)) => write!(f, ", groups of {size}"),
            Some(Granularity::Token) => write!(f, ", per token"),
            None => Ok(()),
        }
    }
}
