//! How much the inputs of a linear layer use each column of its weight.
//!
//! In a trained transformer a few input channels can be hundreds of times as strong as the rest, and
//! their weights are then small. Weighed in full, they pull a scale down to suit themselves. A grid
//! of four levels then clips all the other weights of the group, and the layer loses its signal.

use crate::kernel::layer::rowwise::add_up;

/// The most levels of a grid that is coarse in that way.
const COARSE: i32 = 4;
/// Up to this length, a strong channel harms too few weights to outweigh its gain.
const SMALL_GROUP: usize = 64;
/// The share of all importance with which a hundredth of the columns dominate.
const DOMINANT: f32 = 0.15;

#[derive(Debug, Default)]
pub(in crate::quant) struct Importance(Option<Vec<f32>>);

impl Importance {
    /// Takes in finite rows of `columns` values.
    pub(in crate::quant) fn add(&mut self, values: &[f32], columns: usize) {
        let totals = self.0.get_or_insert_with(|| vec![0.0; columns]);
        for row in values.chunks(columns) {
            // A row counts by its size, not its square, or a few huge ones would decide for all.
            let size = row.iter().map(|x| x * x).sum::<f32>().sqrt();
            if size.is_normal() {
                totals
                    .iter_mut()
                    .zip(row)
                    .for_each(|(total, x)| *total += x * x / size);
            }
        }
    }

    /// The sum for each column, or nothing if no input was seen.
    pub(in crate::quant) fn totals(&self) -> Vec<f32> {
        self.0.clone().unwrap_or_default()
    }

    /// Replaces its own totals by the sum of several [`totals`](Self::totals).
    pub(in crate::quant) fn pool(&mut self, all: &[&[f32]]) {
        self.0 = all
            .first()
            .map(|first| add_up(all.iter().copied(), first.len()));
    }

    /// The weight of each column's squared error, for groups of `group_size` values on a grid of `levels`.
    /// None if no input was seen, or if the columns are best weighed alike.
    pub(in crate::quant) fn columns(self, levels: i32, group_size: usize) -> Option<Vec<f32>> {
        let mut columns = self.0?;
        let (total, is_coarse) = (columns.iter().sum::<f32>().max(1e-20), levels <= COARSE);
        if is_coarse && group_size > SMALL_GROUP && top_share(&columns) > DOMINANT * total {
            return None;
        }
        // A column that calibration never used still counts a little, and on a coarse grid much.
        let floor = if is_coarse { 1.0 } else { 1e-3 } * total / columns.len() as f32;
        columns.iter_mut().for_each(|column| *column += floor);
        Some(columns)
    }
}

/// The sum of the largest hundredth.
fn top_share(columns: &[f32]) -> f32 {
    let mut sorted = columns.to_vec();
    sorted.sort_unstable_by(|a, b| b.total_cmp(a));
    sorted[..columns.len().div_ceil(100)].iter().sum()
}
