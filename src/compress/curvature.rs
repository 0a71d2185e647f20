//! How the loss rises with an error in each weight.
//!
//! Near the float model, an error `E` in a matrix adds about `tr(G E H Eᵀ)` to the loss, where `H`
//! weighs its inputs and `G` its outputs. Both follow from gradients `D` of random changes of the
//! model's outputs: `H` from the mean of `Dᵀ D`, and `G` from that of `D Dᵀ`, as in YAQA (Tseng et
//! al., 2025). So they need no look inside a layer, and a position that the outputs do not depend
//! on counts for nothing.

use std::ops::Range;

use candle_core::{Result, Tensor};

use super::feedback::{Metric, Sides};
use super::sensitivity::Sensitivity;

/// A longer side is cut into stretches, and what joins two of them is left out. That bounds the time
/// and the memory for each weight.
const LONGEST: usize = 2048;
/// A matrix with more rows than this for each column, and than that in all, is a table, such as a vocabulary's. Samples
/// show few of its rows, so each is rounded on its own.
const TABLE_ROWS: [usize; 2] = [16, 1536];

pub(super) fn is_table(rows: usize, columns: usize) -> bool {
    rows > TABLE_ROWS[1].max(TABLE_ROWS[0] * columns)
}

pub(crate) fn stretches(len: usize) -> impl Iterator<Item = Range<usize>> {
    let each = len.div_ceil(len.div_ceil(LONGEST));
    (0..len)
        .step_by(each)
        .map(move |start| start..len.min(start + each))
}

/// A weight as `[channels, columns]`.
pub(super) fn as_matrix(weight: &Tensor) -> Result<Tensor> {
    weight.detach().reshape((weight.dim(0)?, ()))
}

/// The loss as a function of one weight's error.
pub(crate) struct Curvature {
    /// `H`, by stretches of columns.
    pub(super) inputs: Vec<Metric>,
    /// `G`, by stretches of rows; none for a table.
    pub(super) outputs: Vec<Metric>,
    /// How much each row counts, against those of other weights too.
    pub(super) rows: Vec<f32>,
}

impl Curvature {
    pub(super) fn is_table(&self) -> bool {
        self.outputs.is_empty()
    }

    pub(super) fn sides(&self) -> Sides<'_> {
        Sides {
            inputs: &self.inputs,
            outputs: &self.outputs,
        }
    }

    /// What the errors cost that are left after error feedback.
    pub(crate) fn sensitivity(&self) -> Sensitivity {
        let columns = self.inputs.iter().flat_map(Metric::column_costs);
        Sensitivity::new(self.rows.clone(), columns.copied().collect())
    }

    /// The multiplications in one call of [`Sides::slope`], for each value of the weight.
    pub(super) fn work(&self) -> usize {
        let outputs = self.outputs.first().map_or(0, Metric::size);
        self.inputs[0].size() + outputs
    }
}
