//! Puts a table of uneven levels on an even grid of 8 bits, for the integer product.

use crate::kernel::quantize::table::{MOST_LEVELS, Table};

/// Level `i` is near `(steps[i] + low) * unit`: within 1/508 of the table's range, and exactly
/// there if it is 0.
#[derive(Clone, Copy)]
pub(super) struct ByteLevels {
    pub(super) exact: Table,
    pub(super) steps: [u8; MOST_LEVELS],
    pub(super) low: f32,
    pub(super) unit: f32,
}

impl ByteLevels {
    /// Tries each way to cut the range into 128 to 255 units, and takes the one whose worst level
    /// is nearest. So a table of whole numbers that fit a byte loses nothing.
    pub(super) fn new(table: &Table) -> Self {
        let (levels, [lowest, highest]) = (table.wide(), table.ends().map(f64::from));
        let code = |level: f64, unit: f64| (level / unit).round();
        let worst = |unit: f64| {
            let error = |&level: &f64| (code(level, unit) * unit - level).abs();
            levels.iter().map(error).fold(0.0, f64::max)
        };
        // Rounding moves each end by at most half a unit, so 254 units always fit.
        let mut unit = (highest - lowest) / 254.0;
        for other in (128..=255).map(|units| (highest - lowest) / f64::from(units)) {
            if code(highest, other) - code(lowest, other) <= 255.0 && worst(other) < worst(unit) {
                unit = other;
            }
        }
        let (low, mut steps) = (code(lowest, unit), [0; MOST_LEVELS]);
        for (step, &level) in steps.iter_mut().zip(&levels) {
            *step = (code(level, unit) - low) as u8;
        }
        Self {
            exact: *table,
            steps,
            low: low as f32,
            unit: unit as f32,
        }
    }
}
