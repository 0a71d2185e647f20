//! Gives a finer grid to the rows of a table that count the most. A few tokens of a vocabulary make up most
//! of any text, so their rows are worth more bits than the rest.

use candle_core::{Result, Tensor};

use super::feedback::{Metric, Sides, round};
use crate::ops::data::to_vec;
use crate::quant::grid::codes::{Codes, FineRows};
use crate::quant::grid::scheme::Scheme;

/// One in so many rows may be fine.
const ONE_IN: [usize; 4] = [64, 32, 16, 8];
/// The bits by which they may be finer.
const MORE_BITS: [u8; 2] = [2, 3];
/// About the bytes that they add to a file's header.
const HEADER: u64 = 700;

/// The grid of a table's fine rows, and their share.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Finer {
    pub(super) scheme: Scheme,
    one_in: usize,
}

impl Finer {
    /// The ways to mix two of the `grids` in a table of so many `rows`. Each grid and each mix has its bytes.
    pub(super) fn mixes(grids: &[(Scheme, u64)], rows: usize) -> Vec<(Scheme, Self, u64)> {
        let mut mixes = Vec::new();
        for &(coarse, coarse_bytes) in grids {
            let is_finer = |(scheme, _): &&(Scheme, u64)| {
                MORE_BITS.contains(&scheme.bits.saturating_sub(coarse.bits))
            };
            for &(scheme, fine_bytes) in grids.iter().filter(is_finer) {
                mixes.extend(ONE_IN.map(|one_in| {
                    let finer = Self { scheme, one_in };
                    let (rows, count) = (rows as u64, finer.count(rows) as u64);
                    let bytes = (coarse_bytes * (rows - count) + fine_bytes * count) / rows;
                    (coarse, finer, bytes + 4 * count + HEADER)
                }));
            }
        }
        mixes
    }

    pub(super) fn count(self, rows: usize) -> usize {
        rows / self.one_in
    }
}

/// These `rows` of a float `table` on a grid: with error feedback if there are `metrics`.
pub(super) fn rounded(
    table: &Tensor,
    mut rows: Vec<u32>,
    scheme: Scheme,
    metrics: Option<&[Metric]>,
) -> Result<FineRows> {
    rows.sort_unstable();
    let values = to_vec(
        &table
            .detach()
            .index_select(&Tensor::new(&rows[..], table.device())?, 0)?,
    )?;
    let codes = match metrics {
        Some(metrics) => round(scheme, &values, Sides::of_inputs(metrics))?.codes,
        None => Codes::nearest(scheme, &values, table.dim(1)?, None)?,
    };
    FineRows::new(rows, codes, table.dims())
}
