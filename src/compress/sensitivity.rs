//! What each grid would add to the loss, from how much an error in each weight counts.

use candle_core::{Device, Result, Tensor};

use crate::ops::data::to_vec;
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::Scheme;

/// The rows of a matrix that each grid is tried on.
const TRIAL_ROWS: usize = 64;

/// A grid that can be tried on some rows.
pub(crate) trait Trial: Copy {
    /// The nearest values on it. `importance` weighs the columns.
    fn rounded(self, rows: &[f32], importance: &[f32]) -> Result<Vec<f32>>;
}

impl Trial for Scheme {
    fn rounded(self, rows: &[f32], importance: &[f32]) -> Result<Vec<f32>> {
        to_vec(
            &Codes::nearest(self, rows, importance.len(), Some(importance))?
                .dequantize(&Device::Cpu)?,
        )
    }
}

/// How much an error in each weight of a matrix counts, as the product of a row's and a column's factor.
pub(crate) struct Sensitivity {
    rows: Vec<f32>,
    columns: Vec<f32>,
}

impl Sensitivity {
    pub(crate) fn new(rows: Vec<f32>, columns: Vec<f32>) -> Self {
        Self { rows, columns }
    }

    /// For one of so many `samples`, whose gradients it sums.
    #[cfg(feature = "llm")]
    pub(crate) fn per(mut self, samples: usize) -> Self {
        self.rows.iter_mut().for_each(|row| *row /= samples as f32);
        self
    }

    /// So many rows of a matrix that is too large to hold, picked by how much they count, and the
    /// sensitivity with which they stand for all.
    #[cfg(feature = "llm")]
    pub(crate) fn sampled(self, count: usize) -> (Vec<usize>, Self) {
        let (total, mut passed, mut picks) = (
            self.rows.iter().map(|&row| f64::from(row)).sum::<f64>(),
            0.0,
            Vec::new(),
        );
        for (place, &row) in self.rows.iter().enumerate() {
            passed += f64::from(row) / total * count as f64;
            while picks.len() as f64 + 0.5 < passed {
                picks.push(place);
            }
        }
        picks.resize(count, 0);
        (
            picks,
            Self {
                rows: vec![(total / count as f64) as f32; count],
                ..self
            },
        )
    }

    fn energy(&self, row: &[f32]) -> f64 {
        let weighed = row.iter().zip(&self.columns).map(|(x, c)| x * x * c);
        f64::from(weighed.sum::<f32>())
    }

    fn stakes(&self, values: &[f32]) -> Vec<f64> {
        let rows = values.chunks(self.columns.len()).zip(&self.rows);
        rows.map(|(row, &factor)| self.energy(row) * f64::from(factor))
            .collect()
    }

    /// For each row, the weighted squared error of losing it.
    pub(super) fn row_stakes(&self, matrix: &Tensor) -> Result<Vec<f64>> {
        Ok(self.stakes(&to_vec(matrix)?))
    }

    /// Half the weighted squared error of each option, from rows that are picked by how much they
    /// count. An option without a grid leaves the matrix as it is.
    pub(crate) fn costs<T: Trial>(
        &self,
        matrix: &Tensor,
        options: &[Option<T>],
    ) -> Result<Vec<f64>> {
        let (values, width) = (to_vec(matrix)?, self.columns.len());
        let stakes = self.stakes(&values);
        let (total, mut passed, mut trial) = (stakes.iter().sum::<f64>(), 0.0, Vec::new());
        for (row, stake) in values.chunks(width).zip(stakes) {
            passed += stake / total * TRIAL_ROWS as f64;
            while (trial.len() / width) as f64 + 0.5 < passed {
                trial.extend(row);
            }
        }
        let cost = |option: &Option<T>| {
            let Some(grid) = *option else {
                return Ok(0.0);
            };
            if trial.is_empty() {
                return Ok(total);
            }
            let rounded = grid.rounded(&trial, &self.columns)?;
            let errors = Vec::from_iter(rounded.iter().zip(&trial).map(|(rounded, x)| rounded - x));
            let shares = errors
                .chunks(width)
                .zip(trial.chunks(width))
                .map(|(errors, row)| self.energy(errors) / self.energy(row));
            Ok(0.5 * total * shares.sum::<f64>() / TRIAL_ROWS as f64)
        };
        options.iter().map(cost).collect()
    }
}
