//! What gradients add up to, from which a weight's [curvature](super::curvature) follows.

use std::ops::Range;

use candle_core::{DType, Device, Result, Tensor, bail};

use super::curvature::{Curvature, as_matrix, is_table, stretches};
use super::feedback::{Metric, damped};
use crate::ops::data::to_vec;
use crate::ops::linear::linear;
use crate::ops::moments::{add_squares, complete, square_margins};
use crate::parallel::team::Team;

/// Inputs from another source use other rows of a table. Beyond what the samples suggest, this share of its
/// use is taken to fall on all rows alike.
const OTHER_ROWS: f32 = 0.15;
/// The shares by which each input and each output counts more on its own.
const INPUT_SHRINKAGE: f32 = 0.1;
pub(crate) const OUTPUT_SHRINKAGE: f32 = 0.3;
/// A channel that the samples did not show still counts this share of the median one.
const FLOOR: f32 = 0.05;

/// The sums over the gradients of one weight. A gradient counts by its size, not its square, or a
/// few samples would decide for all.
pub(crate) struct Sums {
    /// For each stretch of columns.
    inputs: Vec<Tensor>,
    /// For each stretch of rows, or none.
    outputs: Vec<Tensor>,
    /// The squares in each row, which do count in full.
    rows: Tensor,
    /// For a table, the sums of their roots, which tell a row that one sample alone has met.
    roots: Option<Tensor>,
}

impl Sums {
    /// For a matrix of this shape, whose rows are each on their own unless they `are_joined`.
    pub(crate) fn new(
        [rows, columns]: [usize; 2],
        are_joined: bool,
        device: &Device,
    ) -> Result<Self> {
        let zeros = |len| {
            let square =
                |part: Range<usize>| Tensor::zeros((part.len(), part.len()), DType::F32, device);
            stretches(len).map(square).collect::<Result<Vec<_>>>()
        };
        Ok(Self {
            inputs: zeros(columns)?,
            outputs: match are_joined {
                true => zeros(rows)?,
                false => Vec::new(),
            },
            rows: Tensor::zeros(rows, DType::F32, device)?,
            roots: None,
        })
    }

    /// For a weight that may be a table.
    pub(super) fn of(weight: &Tensor) -> Result<Self> {
        let (rows, columns) = as_matrix(weight)?.dims2()?;
        let mut sums = Self::new([rows, columns], !is_table(rows, columns), weight.device())?;
        sums.roots = is_table(rows, columns)
            .then(|| sums.rows.zeros_like())
            .transpose()?;
        Ok(sums)
    }

    /// Takes the gradient of one sample.
    pub(super) fn add(&mut self, gradient: &Tensor) -> Result<()> {
        let mut gradient = as_matrix(gradient)?;
        let [squares, _] = square_margins(&gradient)?;
        let by_row = to_vec(&squares)?;
        let size = by_row
            .iter()
            .map(|&square| f64::from(square))
            .sum::<f64>()
            .sqrt();
        if !size.is_finite() {
            bail!("its gradient holds NaN or an infinity; drop or repair this sample")
        }
        if size == 0.0 {
            return Ok(());
        }
        self.rows = (&self.rows + &squares)?;
        if let Some(roots) = &mut self.roots {
            *roots = (&*roots + squares.sqrt()?)?;
            // Most rows of a table are not met at all, or hardly.
            let least = (size * size * 1e-2 / by_row.len() as f64) as f32;
            let met = (0u32..).zip(&by_row).filter(|(_, square)| **square > least);
            gradient = gradient.index_select(
                &Tensor::from_iter(met.map(|(row, _)| row), gradient.device())?,
                0,
            )?;
        }
        let gradient = (gradient * size.powf(-0.5))?;
        add_by_stretches(&self.inputs, &gradient)?;
        // Transposing the gradient would take longer than the half of these products that it spares.
        for (sum, part) in self.outputs.iter_mut().zip(stretches(gradient.dim(0)?)) {
            let part = gradient.narrow(0, part.start, part.len())?;
            *sum = (&*sum + linear(&part, &part, None)?)?;
        }
        Ok(())
    }

    /// Takes each token of a linear layer as a sample, whose gradient is `g xᵀ`. That needs no gradient of the
    /// weight's size. `x` and `g` are `[tokens, _]`, and `g` is that of the outputs from the `first` row on.
    #[cfg(any(feature = "llm", test))]
    pub(crate) fn add_tokens(&mut self, first: usize, [x, g]: [&Tensor; 2]) -> Result<()> {
        let [of_x, of_g] = [x, g].map(|all| square_margins(all)?[0].sqrt()?.unsqueeze(1));
        let (of_x, of_g) = (of_x?, of_g?);
        let [_, squares] = square_margins(&g.broadcast_mul(&of_x)?)?;
        self.rows.slice_set(
            &(self.rows.narrow(0, first, g.dim(1)?)? + squares)?,
            0,
            first,
        )?;
        let weighed = |all: &Tensor, own: &Tensor, other: &Tensor| {
            all.broadcast_mul(&(other.sqrt()? / own.maximum(f32::MIN_POSITIVE)?.sqrt()?)?)
        };
        add_by_stretches(&self.inputs, &weighed(x, &of_x, &of_g)?)?;
        match self.outputs.is_empty() {
            true => Ok(()),
            false => add_by_stretches(&self.outputs, &weighed(g, &of_g, &of_x)?),
        }
    }

    /// Sums over the ranks. This comes after the last sample.
    pub(crate) fn pool(&mut self, team: &Team, name: &str) -> Result<()> {
        self.inputs
            .iter()
            .chain(&self.outputs)
            .try_for_each(complete)?;
        let purpose = format!("the sensitivity of `{name}`");
        team.sum(&purpose, &mut self.inputs)?;
        team.sum(&purpose, &mut self.outputs)?;
        team.sum(&purpose, self.roots.as_mut_slice())?;
        team.sum(&purpose, std::slice::from_mut(&mut self.rows))
    }

    /// The stretches of `G`, for a model that keeps them out of memory. There are none if no gradient has come.
    #[cfg(feature = "llm")]
    pub(crate) fn take_outputs(&mut self) -> Result<Vec<Tensor>> {
        shrunk(std::mem::take(&mut self.outputs), OUTPUT_SHRINKAGE)
    }

    /// None for a weight that no gradient has reached.
    pub(crate) fn finish(self) -> Result<Option<Curvature>> {
        let mut rows = to_vec(&self.rows)?;
        if rows.iter().all(|&row| row == 0.0) {
            return Ok(None);
        }
        if let Some(roots) = &self.roots {
            allow_for_unmet(&mut rows, &to_vec(roots)?);
        }
        let factored = |sums, share| {
            shrunk(sums, share)?
                .into_iter()
                .map(Metric::new)
                .collect::<Result<_>>()
        };
        Ok(Some(Curvature {
            inputs: factored(self.inputs, INPUT_SHRINKAGE)?,
            outputs: factored(self.outputs, OUTPUT_SHRINKAGE)?,
            rows,
        }))
    }
}

/// Adds each `v vᵀ` of some `[count, _]` vectors to the sums of their stretches.
fn add_by_stretches(sums: &[Tensor], vectors: &Tensor) -> Result<()> {
    for (sum, part) in sums.iter().zip(stretches(vectors.dim(1)?)) {
        add_squares(
            sum,
            &vectors.narrow(1, part.start, part.len())?.contiguous()?,
        )?;
    }
    Ok(())
}

/// Spreads a share of what a table's `rows` count over all of them. As in the estimate of Good (1953), new
/// samples put as much on rows that none has met as these put on rows that only one has.
fn allow_for_unmet(rows: &mut [f32], roots: &[f32]) {
    let total: f32 = rows.iter().sum();
    let met_once = rows
        .iter()
        .zip(roots)
        .filter(|&(row, root)| root * root < 1.5 * row);
    let unmet = met_once.map(|(row, _)| row).sum::<f32>() / total;
    let (share, mean) = (
        OTHER_ROWS + (1.0 - OTHER_ROWS) * unmet,
        total / rows.len() as f32,
    );
    rows.iter_mut()
        .for_each(|row| *row += share * (mean - *row));
}

/// The stretches of one side, with a diagonal that sums to about 1. Few samples make up correlations, so
/// each channel counts a `share` more on its own.
fn shrunk(sums: Vec<Tensor>, share: f32) -> Result<Vec<Tensor>> {
    let mut trace = 0.0;
    for sum in &sums {
        trace += to_vec(sum)?
            .iter()
            .step_by(sum.dim(0)? + 1)
            .map(|&x| f64::from(x))
            .sum::<f64>();
    }
    sums.into_iter()
        .filter(|_| trace != 0.0)
        .map(|sum| damped(&(sum / trace)?, share, FLOOR))
        .collect()
}

#[cfg(test)]
mod tests {
    use candle_nn::Init;

    use super::*;

    #[test]
    fn tokens_give_the_curvature_of_their_own_gradients() -> Result<()> {
        let vb = crate::train::seeded::seeded_var_builder(0, &Device::Cpu);
        let random = |width: usize, name| {
            vb.get_with_hints((9, width), name, Init::Uniform { lo: -1.0, up: 2.0 })
        };
        // One token has no gradient, and another no input.
        let without = |token| {
            Tensor::from_iter((0..9).map(|at| f32::from(at != token)), &Device::Cpu)?.unsqueeze(1)
        };
        let (x, g) = (
            random(40, "x")?.broadcast_mul(&without(2)?)?,
            random(24, "g")?.broadcast_mul(&without(5)?)?,
        );
        let (mut by_tokens, mut by_gradients) = (
            Sums::new([24, 40], true, &Device::Cpu)?,
            Sums::new([24, 40], true, &Device::Cpu)?,
        );
        by_tokens.add_tokens(0, [&x, &g])?;
        for token in 0..9 {
            by_gradients.add(
                &g.narrow(0, token, 1)?
                    .t()?
                    .matmul(&x.narrow(0, token, 1)?)?,
            )?;
        }
        let parts = |mut sums: Sums| -> Result<_> {
            sums.pool(&Team::alone(), "weight")?;
            let found = sums.finish()?.unwrap();
            Ok([
                to_vec(found.inputs[0].matrix())?,
                to_vec(found.outputs[0].matrix())?,
                found.rows,
            ]
            .concat())
        };
        for (found, expected) in parts(by_tokens)?.into_iter().zip(parts(by_gradients)?) {
            assert!(
                (found - expected).abs() < 1e-6 + 1e-4 * expected.abs(),
                "{found} is not {expected}"
            );
        }
        Ok(())
    }
}
