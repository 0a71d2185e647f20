//! How much each weight's rows count, and so what each grid that it may have would add to the loss.

use candle_core::{Result, Tensor};

use super::curvature::{Curvature, as_matrix};
use super::fine_rows::Finer;
use super::sensitivity::Sensitivity;
use super::teacher::FloatWeight;
use crate::error::Locate;
use crate::quant::grid::scheme::Scheme;

/// The loss outgrows its curvature as errors grow. A relative squared error of this size, about that of
/// 3 bits, is taken to cost twice as much.
const DOUBLING_ERROR: f64 = 1.0 / 30.0;

/// What a weight may be rounded to.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Grid {
    /// None leaves it in float.
    pub(super) scheme: Option<Scheme>,
    pub(super) finer: Option<Finer>,
}

/// What is known of one weight's errors.
pub(super) struct Stakes {
    sensitivity: Sensitivity,
    /// The rows, each with the weighted squared error of losing it. The largest is first.
    rows: Vec<(u32, f64)>,
}

impl Stakes {
    fn new(sensitivity: Sensitivity, weight: &FloatWeight) -> Result<Self> {
        let mut rows = Vec::from_iter((0..).zip(sensitivity.row_stakes(&as_matrix(&weight.var)?)?));
        rows.sort_by(|a, b| b.1.total_cmp(&a.1));
        Ok(Self { sensitivity, rows })
    }

    /// For each of the weights. One that no gradient has reached may matter all the same, as a router does,
    /// or on other inputs. It is taken to matter as much, for its size, as the typical one.
    pub(super) fn of(
        weights: &[FloatWeight],
        curvatures: &[Option<Curvature>],
    ) -> Result<Vec<Self>> {
        let (mut known, mut each) = (Vec::new(), Vec::new());
        for (weight, curvature) in weights.iter().zip(curvatures) {
            let stakes = curvature
                .as_ref()
                .map(|curvature| Self::new(curvature.sensitivity(), weight))
                .transpose()?;
            each.extend(
                stakes
                    .as_ref()
                    .map(|stakes| stakes.total() / weight.var.elem_count() as f64),
            );
            known.push(stakes);
        }
        each.sort_unstable_by(f64::total_cmp);
        let typical = each.get(each.len() / 2).copied().unwrap_or(1.0);
        let guess =
            |weight: &FloatWeight| Self::new(evenly(&as_matrix(&weight.var)?, typical)?, weight);
        known
            .into_iter()
            .zip(weights)
            .map(|(known, weight)| known.map_or_else(|| guess(weight), Ok))
            .collect()
    }

    fn total(&self) -> f64 {
        self.rows.iter().map(|row| row.1).sum()
    }

    /// The rows that would be fine.
    pub(super) fn first(&self, finer: Finer) -> &[(u32, f64)] {
        &self.rows[..finer.count(self.rows.len())]
    }

    /// What each of the `options` adds to the loss.
    pub(super) fn costs(&self, weight: &FloatWeight, options: &[(Grid, u64)]) -> Result<Vec<f64>> {
        let plain = options.iter().filter(|(grid, _)| grid.finer.is_none());
        let (schemes, total) = (
            Vec::from_iter(plain.map(|(grid, _)| grid.scheme)),
            self.total().max(f64::MIN_POSITIVE),
        );
        let costs = self
            .sensitivity
            .costs(&as_matrix(&weight.var)?, &schemes)
            .in_layer(&weight.name)?;
        let cost_of = |scheme: Option<Scheme>| {
            let cost = schemes
                .iter()
                .position(|other| *other == scheme)
                .map_or(total, |at| costs[at]);
            cost * (1.0 + 2.0 * cost / total / DOUBLING_ERROR)
        };
        let mixed = |(grid, _): &(Grid, u64)| match grid.finer {
            None => cost_of(grid.scheme),
            Some(finer) => {
                let share = self.first(finer).iter().map(|row| row.1).sum::<f64>() / total;
                share * cost_of(Some(finer.scheme)) + (1.0 - share) * cost_of(grid.scheme)
            }
        };
        Ok(options.iter().map(mixed).collect())
    }
}

/// A sensitivity that is the same for all values of a matrix, and gives it this `stake` for each.
fn evenly(matrix: &Tensor, stake: f64) -> Result<Sensitivity> {
    let (rows, columns) = matrix.dims2()?;
    let mean_square = f64::from(matrix.sqr()?.mean_all()?.to_scalar::<f32>()?);
    let factor = if mean_square > 0.0 {
        stake / mean_square
    } else {
        0.0
    };
    Ok(Sensitivity::new(
        vec![factor as f32; rows],
        vec![1.0; columns],
    ))
}
