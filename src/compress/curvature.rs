//! How the loss rises with an error in each weight.
//!
//! Near the float model, an error `E` in a matrix adds about `tr(G E H Eᵀ)` to the loss, where `H`
//! weighs its inputs and `G` its outputs. Both follow from gradients `D` of random changes of the
//! model's outputs: `H` from the mean of `Dᵀ D`, and `G` from that of `D Dᵀ`, as in YAQA (Tseng et
//! al., 2025). So they need no look inside a layer, and a position that the outputs do not depend
//! on counts for nothing.

use std::ops::Range;
use std::time::Instant;

use candle_core::{DType, Result, Tensor, bail};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::clock::Clock;
use super::feedback::{Metric, Sides, damped};
use super::progress::Stage;
use super::sensitivity::Sensitivity;
use super::teacher::Teacher;
use crate::error::Locate;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::data::to_vec;
use crate::ops::linear::linear;
use crate::ops::products::with_products;
use crate::parallel::team::Team;

/// A longer side is cut into stretches, and what joins two of them is left out. That bounds the time
/// and the memory for each weight.
const LONGEST: usize = 1536;
/// A matrix with more rows than this for each column is a table, such as a vocabulary's. Samples
/// show few of its rows, so each is rounded on its own.
const TABLE_ROWS: usize = 16;
/// Inputs from another source use other rows of a table. Beyond what the samples suggest, this share of its
/// use is taken to fall on all rows alike.
const OTHER_ROWS: f32 = 0.15;
/// The shares by which each input and each output counts more on its own.
const INPUT_SHRINKAGE: f32 = 0.1;
const OUTPUT_SHRINKAGE: f32 = 0.3;
/// A channel that the samples did not show still counts this share of the median one.
const FLOOR: f32 = 0.05;

pub(super) fn is_table(rows: usize, columns: usize) -> bool {
    rows > LONGEST.max(TABLE_ROWS * columns)
}

fn stretches(len: usize) -> impl Iterator<Item = Range<usize>> {
    let each = len.div_ceil(len.div_ceil(LONGEST));
    (0..len)
        .step_by(each)
        .map(move |start| start..len.min(start + each))
}

/// A weight as `[channels, columns]`.
pub(super) fn as_matrix(weight: &Tensor) -> Result<Tensor> {
    weight.detach().reshape((weight.dim(0)?, ()))
}

/// The sums over the gradients of one weight. A gradient counts by its size, not its square, or a
/// few samples would decide for all.
struct Sums {
    /// For each stretch of columns.
    inputs: Vec<Tensor>,
    /// For each stretch of rows; none for a table.
    outputs: Vec<Tensor>,
    /// The squares in each row, which do count in full.
    rows: Tensor,
    /// The sums of their roots, which tell a row that one sample alone has met.
    roots: Tensor,
}

impl Sums {
    fn new(weight: &Tensor) -> Result<Self> {
        let ((rows, columns), device) = (as_matrix(weight)?.dims2()?, weight.device());
        let zeros = |len| {
            let square =
                |part: Range<usize>| Tensor::zeros((part.len(), part.len()), DType::F32, device);
            stretches(len).map(square).collect::<Result<Vec<_>>>()
        };
        Ok(Self {
            inputs: zeros(columns)?,
            outputs: match is_table(rows, columns) {
                true => Vec::new(),
                false => zeros(rows)?,
            },
            rows: Tensor::zeros(rows, DType::F32, device)?,
            roots: Tensor::zeros(rows, DType::F32, device)?,
        })
    }

    fn add(&mut self, gradient: &Tensor) -> Result<()> {
        let mut gradient = as_matrix(gradient)?;
        let squares = gradient.sqr()?.sum(1)?;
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
        self.roots = (&self.roots + squares.sqrt()?)?;
        self.rows = (&self.rows + squares)?;
        if self.outputs.is_empty() {
            // Most rows of a table are not met at all, or hardly.
            let least = (size * size * 1e-2 / by_row.len() as f64) as f32;
            let met = (0u32..).zip(&by_row).filter(|(_, square)| **square > least);
            gradient = gradient.index_select(
                &Tensor::from_iter(met.map(|(row, _)| row), gradient.device())?,
                0,
            )?;
        }
        let gradient = (gradient * size.powf(-0.5))?;
        for (sums, vectors) in [
            (&mut self.inputs, gradient.t()?),
            (&mut self.outputs, gradient),
        ] {
            for (sum, part) in sums.iter_mut().zip(stretches(vectors.dim(0)?)) {
                let part = vectors.narrow(0, part.start, part.len())?.contiguous()?;
                *sum = (&*sum + linear(&part, &part, None)?)?;
            }
        }
        Ok(())
    }

    fn pool(&mut self, team: &Team, name: &str) -> Result<()> {
        let purpose = format!("the sensitivity of `{name}`");
        team.sum(&purpose, &mut self.inputs)?;
        team.sum(&purpose, &mut self.outputs)?;
        team.sum(&purpose, std::slice::from_mut(&mut self.roots))?;
        team.sum(&purpose, std::slice::from_mut(&mut self.rows))
    }

    /// None for a weight that no gradient has reached.
    fn finish(self) -> Result<Option<Curvature>> {
        let mut rows = to_vec(&self.rows)?;
        if rows.iter().all(|&row| row == 0.0) {
            return Ok(None);
        }
        if self.outputs.is_empty() {
            allow_for_unmet(&mut rows, &to_vec(&self.roots)?);
        }

        Ok(Some(Curvature {
            inputs: shrunk(self.inputs, INPUT_SHRINKAGE)?,
            outputs: shrunk(self.outputs, OUTPUT_SHRINKAGE)?,
            rows,
        }))
    }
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
fn shrunk(sums: Vec<Tensor>, share: f32) -> Result<Vec<Metric>> {
    let mut trace = 0.0;
    for sum in &sums {
        trace += to_vec(sum)?
            .iter()
            .step_by(sum.dim(0)? + 1)
            .map(|&x| f64::from(x))
            .sum::<f64>();
    }

    sums.into_iter()
        .map(|sum| Metric::new(damped(&(sum / trace)?, share, FLOOR)?))
        .collect()
}

/// The loss as a function of one weight's error.
pub(super) struct Curvature {
    /// `H`, by stretches of columns.
    inputs: Vec<Metric>,
    /// `G`, by stretches of rows; none for a table.
    outputs: Vec<Metric>,
    /// How much each row counts, against those of other weights too.
    rows: Vec<f32>,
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
    pub(super) fn sensitivity(&self) -> Sensitivity {
        let columns = self.inputs.iter().flat_map(Metric::column_costs);
        Sensitivity::new(self.rows.clone(), columns.copied().collect())
    }

    /// The multiplications in one call of [`Sides::slope`], for each value of the weight.
    pub(super) fn work(&self) -> usize {
        let outputs = self.outputs.first().map_or(0, Metric::size);
        self.inputs[0].size() + outputs
    }
}

/// What the sensitivity pass has found.
pub(super) struct Measured {
    /// For each of the teacher's weights; none for one that no gradient has reached.
    pub(super) curvatures: Vec<Option<Curvature>>,
    /// The seconds of one forward and backward pass.
    pub(super) pass_seconds: f64,
}

/// Takes one gradient on each of the `samples`, or on as many as the clock allows. The ranks take them in turn.
pub(super) fn measure<M, S>(
    teacher: &mut Teacher<M, S>,
    samples: &[usize],
    (team, clock): (&Team, &Clock),
    seed: u64,
) -> Result<Measured> {
    let sums = teacher.weights.iter().map(|weight| Sums::new(&weight.var));
    let mut sums = sums.collect::<Result<Vec<_>>>()?;
    let samples = &samples[..samples.len().min(clock.steps.max(team.ranks()))];
    let (mine, loss) = (
        Vec::from_iter(team.share(samples.iter().copied())),
        teacher.task.loss,
    );
    let (mut pass_seconds, allowed) = (f64::INFINITY, clock.left_for(Stage::Sensitivity));
    for (turn, &sample) in mine.iter().enumerate() {
        let (start, mut rng) = (Instant::now(), ChaCha8Rng::seed_from_u64(seed));
        rng.set_stream(sample as u64 + 1);
        let mut grads = teacher.gradients(sample, |output| loss.probe(output, &mut rng))?;
        pass_seconds = pass_seconds.min(start.elapsed().as_secs_f64());
        let reached = teacher
            .weights
            .iter()
            .any(|weight| grads.get(&weight.var).is_some());
        if turn == 0 && !reached && teacher.weights.iter().any(|weight| !weight.is_frozen) {
            bail!(
                "the output of the forward pass has no gradient by any weight; return it as the model computes it, without `detach`, `to_vec` or `argmax`, \
                 and put candle-qat-nn in place of candle-nn, whose norms, softmax and rope cut the gradient"
            )
        }
        for (weight, sums) in teacher.weights.iter().zip(&mut sums) {
            if let Some(gradient) = grads.remove(&weight.var) {
                with_products(Products::Bf16, || sums.add(&gradient))
                    .in_layer(&weight.name)
                    .at(format_args!("sample {sample}"))?;
            }
        }
        let left = clock.left_for(Stage::Sensitivity);
        let by_time = if allowed.is_finite() {
            1.0 - left / allowed
        } else {
            0.0
        };
        clock.tell(
            Stage::Sensitivity,
            by_time.max((turn + 1) as f64 / mine.len() as f64),
        );
        if left < start.elapsed().as_secs_f64() {
            break;
        }
    }
    let curvatures = teacher.weights.iter().zip(sums).map(|(weight, mut sums)| {
        sums.pool(team, &weight.name)?;
        sums.finish().in_layer(&weight.name)
    });
    Ok(Measured {
        curvatures: curvatures.collect::<Result<_>>()?,
        pass_seconds,
    })
}
