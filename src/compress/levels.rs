//! Uneven levels for weights that are about normally distributed.
//!
//! They are close to those of Max (1960), which leave a sixth to a quarter less error than even ones.
//! None is 0, so a scale can put a level on a small weight that meets a very large input.

use candle_core::Result;

use crate::quant::grid::scheme::Scheme;

/// The levels above 0 for 2, 3 and 4 bits. Whole numbers up to 127 multiply as bytes with no error.
const UPPER_HALVES: [&[u8]; 3] = [
    &[37, 127],
    &[14, 43, 78, 127],
    &[6, 18, 30, 43, 57, 74, 95, 127],
];

/// One table for each bit width. Its levels are about 1 apart, so that it trains at the rates of an even grid.
pub(super) fn normal_tables() -> Result<Vec<Scheme>> {
    let table = |half: &[u8]| {
        let upper = half
            .iter()
            .map(|&level| f32::from(level) * half.len() as f32 / 128.0);
        let lower = upper.clone().rev().map(|level| -level);
        Scheme::table(&Vec::from_iter(lower.chain(upper)))
    };
    UPPER_HALVES.into_iter().map(table).collect()
}
