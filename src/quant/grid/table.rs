//! The table of a scheme: what it must be like, and its form in a file.

use candle_core::{Error, Result, bail};
use serde::{Deserialize, Serialize};

use crate::kernel::quantize::table::{MOST_LEVELS, Table};

/// The quantiles of a normal distribution that Dettmers et al. chose for QLoRA (2023).
#[rustfmt::skip]
pub(super) const NF4: [f32; 16] = [
    -1.0, -0.696_192_8, -0.525_073_05, -0.394_917_5, -0.284_441_38, -0.184_773_43, -0.091_050_036, 0.0,
    0.079_580_3, 0.160_930_2, 0.246_112_3, 0.337_915_24, 0.440_709_83, 0.562_617, 0.722_956_84, 1.0,
];

/// A table with levels on both sides of 0, so that a scale alone covers any values.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<f32>", into = "Vec<f32>")]
pub(super) struct Checked(pub(super) Table);

impl TryFrom<Vec<f32>> for Checked {
    type Error = Error;

    fn try_from(levels: Vec<f32>) -> Result<Self> {
        if !(2..=MOST_LEVELS).contains(&levels.len()) {
            bail!(
                "the table has {} levels; give 2 to {MOST_LEVELS}",
                levels.len()
            )
        }
        match Table::new(&levels) {
            Some(table) if table.ends()[0] < 0.0 && table.ends()[1] > 0.0 => Ok(Self(table)),
            _ => bail!(
                "the levels are {levels:?}; they must be finite, and rise from below 0 to above it"
            ),
        }
    }
}

impl From<Checked> for Vec<f32> {
    fn from(table: Checked) -> Self {
        table.0.levels().to_vec()
    }
}
