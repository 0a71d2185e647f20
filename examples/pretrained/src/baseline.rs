//! What `Compress` is compared with: 4 bits in groups of 32, calibrated and not tuned.

use anyhow::Result;
use candle_qat::{Config, Granularity, Precision, Qat, Scheme};
use serde::{Deserialize, Serialize};

use crate::score::Score;

const GROUP: usize = 32;
const SMALLEST_GROUP: usize = 8;
pub const CALIBRATION_SAMPLES: usize = 4;

/// The baseline's exported file.
#[derive(Serialize, Deserialize)]
pub struct Baseline {
    /// How many values the model has.
    pub values: usize,
    pub bytes: u64,
    pub score: Score,
}

/// The grid for a weight with this many values in an output channel.
fn scheme(columns: usize) -> Scheme {
    let group = (SMALLEST_GROUP..=GROUP).rfind(|&group| columns.is_multiple_of(group));
    group.map_or(Scheme::int(8), |group| {
        Scheme::int(4)
            .signed_scales()
            .granularity(Granularity::Group(group))
            .precision(Precision::F16)
    })
}

/// The baseline's grids and the number of values, for a model with any grids on all its layers.
pub fn plan(qat: &Qat) -> Result<(Config, usize)> {
    let summary = qat.summary()?;
    let (mut config, mut values) = (Config::new(scheme(GROUP)), 0);
    for row in summary.layers().iter().chain(summary.floats()) {
        if row.scheme.is_none() {
            values += row.bytes / size_of::<f32>();
            continue;
        }
        let codes = qat.codes(&row.name)?;
        let columns = codes.shape().iter().skip(1).product::<usize>();
        values += codes.shape().iter().product::<usize>();
        if !columns.is_multiple_of(GROUP) {
            let layer = row.name.strip_suffix(".weight").unwrap_or(&row.name);
            config = config.weights_for(layer, scheme(columns));
        }
    }
    Ok((config, values))
}
