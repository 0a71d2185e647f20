//! Tunes each weight on its own, through the smooth rounding, against its [curvature](super::curvature).
//!
//! A block is one weight with all the layers that use it: the largest part of any model that can be
//! tuned without running the parts before it. So the time grows with the depth, and not with the samples.

use std::time::Instant;

use candle_core::{Result, Tensor};

use super::clock::Clock;
use super::curvature::{Curvature, as_matrix};
use super::feedback::round;
use super::fine_rows;
use super::matrix::{self, FEWEST_STEPS};
use super::progress::Stage;
use super::teacher::FloatWeight;
use crate::error::Locate;
use crate::ops::data::to_vec;
use crate::parallel::team::Team;
use crate::quant::grid::codes::FineRows;
use crate::quant::grid::scheme::{Scaling, Scheme};
use crate::quant::qat::handle::Qat;

/// A step's passes over a weight take as long as this many multiplications for each value.
const PASSES: usize = 400;
/// So many more stand for what a step takes whatever the weight's size.
const SET_UP: usize = 1 << 23;
/// A weight's steps for each of the run's.
const STEPS_FOR_EACH: usize = 4;
/// The steps of the first weight, which are timed to see how many all can have.
const TIMED_STEPS: usize = 16;

/// The work of one kind that is done, and the seconds that it took.
#[derive(Default)]
struct Pace {
    work: f64,
    seconds: f64,
}

impl Pace {
    fn add(&mut self, work: f64, began: Instant) {
        self.work += work;
        self.seconds += began.elapsed().as_secs_f64();
    }

    /// The seconds for each unit of work.
    fn each(&self) -> f64 {
        self.seconds / self.work
    }
}

/// One weight to tune.
struct Block<'a> {
    weight: &'a FloatWeight,
    scheme: Scheme,
    curvature: Curvature,
}

impl Block<'_> {
    /// The work of a step, in multiplications.
    fn work(&self) -> f64 {
        match self.curvature.is_table() {
            true => 0.0,
            false => {
                (self.weight.var.elem_count() * (self.curvature.work() + PASSES) + SET_UP) as f64
            }
        }
    }
}

/// Gives each of the model's weights that has a curvature its tuned values and scales. The ranks take them in turn.
pub(super) fn tune_blocks(
    qat: &Qat,
    weights: &[FloatWeight],
    curvatures: Vec<Option<Curvature>>,
    (team, clock): (&Team, &Clock),
) -> Result<()> {
    let (latents, method) = (qat.latents(), qat.config().method);
    let latent_of = |name: &str| {
        latents
            .binary_search_by(|latent| latent.name().cmp(name))
            .ok()
            .map(|at| &latents[at])
    };
    let blocks = weights
        .iter()
        .zip(curvatures)
        .filter_map(|(weight, curvature)| {
            let scheme = latent_of(&weight.name)?.scheme();
            // Dynamic scales follow the values, which leaves error feedback no grid to aim at.
            let curvature = curvature.filter(|_| scheme.policy() != Scaling::Dynamic)?;
            Some(Block {
                weight,
                scheme,
                curvature,
            })
        });
    let mut blocks = Vec::from_iter(blocks);
    // Tables first: they take no steps, and the time that they leave is the others'.
    blocks.sort_by(|a, b| a.work().total_cmp(&b.work()));
    let most = STEPS_FOR_EACH * clock.steps;
    let all: f64 = team.share(&blocks).map(Block::work).sum();
    let (mut left, mut starts, mut steps_taken) = (all, Pace::default(), Pace::default());
    let mut blocks = blocks.into_iter().peekable();
    while blocks.peek().is_some() {
        let turn = Vec::from_iter(blocks.by_ref().take(team.ranks()));
        let mut tune = |block: &Block| -> Result<_> {
            let (began, float, sides) = (
                Instant::now(),
                as_matrix(&block.weight.var)?,
                block.curvature.sides(),
            );
            let mut tuned = round(block.scheme, &to_vec(&float)?, sides)?;
            if !block.curvature.is_table() {
                starts.add(block.work(), began);
                let steps = match clock.left_for(Stage::Blocks) {
                    f64::INFINITY => most,
                    _ if steps_taken.work == 0.0 => most.min(TIMED_STEPS),
                    seconds => {
                        most.min(((seconds / left - starts.each()) / steps_taken.each()) as usize)
                    }
                };
                if steps >= FEWEST_STEPS {
                    let began = Instant::now();
                    tuned = matrix::tune(&float, tuned, sides, (method, steps))?;
                    steps_taken.add(block.work() * steps as f64, began);
                }
            }
            left -= block.work();
            Ok(vec![
                tuned.targets,
                tuned.codes.scales,
                tuned.codes.zeros.unwrap_or_default(),
            ])
        };
        let mine = turn.get(team.rank()).map_or(Ok(Vec::new()), |block| {
            tune(block).in_layer(&block.weight.name)
        });
        for (block, lists) in turn.iter().zip(team.gather_lists("tuning a layer", mine)?) {
            if let (Some(latent), [values, scales, zeros]) =
                (latent_of(&block.weight.name), &lists[..])
            {
                let values = Tensor::from_slice(
                    values,
                    block.weight.var.shape(),
                    block.weight.var.device(),
                )?;
                latent.start_from(
                    &values,
                    scales,
                    Some(&zeros[..]).filter(|zeros| !zeros.is_empty()),
                )?;
                if let Some(FineRows { rows, codes }) = latent.fine_rows()? {
                    let metrics = Some(block.curvature.sides().inputs);
                    latent.set_fine_rows(Some(&fine_rows::rounded(
                        &block.weight.var,
                        rows,
                        codes.scheme,
                        metrics,
                    )?))?;
                }
            }
        }
        clock.tell(Stage::Blocks, 1.0 - left / all.max(1.0));
    }
    Ok(())
}
