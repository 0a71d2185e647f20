//! The sensitivity pass of a model that is in memory whole: a gradient of a random change of its outputs
//! on each sample.

use std::time::Instant;

use candle_core::{Result, bail};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::clock::Clock;
use super::curvature::Curvature;
use super::progress::Stage;
use super::sums::Sums;
use super::teacher::Teacher;
use crate::error::Locate;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::products::with_products;
use crate::parallel::team::Team;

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
    let sums = teacher.weights.iter().map(|weight| Sums::of(&weight.var));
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
                with_products(Products::Bits16, || sums.add(&gradient))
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
