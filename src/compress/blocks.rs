//! Tunes each weight on its own, through the smooth rounding, against its [curvature](super::curvature).
//!
//! A block is one weight with all the layers that use it: the largest part of any model that can be
//! tuned without running the parts before it. So the time grows with the depth, and not with the samples.

use std::time::Instant;

use candle_core::{DType, Result, Tensor};
use candle_nn::{Init, VarBuilder};

use super::clock::Clock;
use super::curvature::{Curvature, as_matrix};
use super::feedback::round;
use super::fine_rows;
use super::progress::Stage;
use super::schedule::after_feedback;
use super::teacher::FloatWeight;
use crate::error::Locate;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::attach::with_gradient;
use crate::ops::data::to_vec;
use crate::ops::products::with_products;
use crate::parallel::team::Team;
use crate::quant::config::{Config, Method};
use crate::quant::grid::codes::{Codes, FineRows};
use crate::quant::grid::scheme::{Scaling, Scheme};
use crate::quant::qat::handle::{Qat, Start};
use crate::train::trainer::Trainer;

/// Fewer steps than these would only add noise to error feedback's result.
const FEWEST_STEPS: usize = 8;
/// A step's passes over a weight take as long as this many multiplications for each value.
const PASSES: usize = 400;
/// So many more stand for what a step takes whatever the weight's size.
const SET_UP: usize = 1 << 23;
/// A weight's steps for each of the run's.
const STEPS_FOR_EACH: usize = 4;
/// The steps of the first weight, which are timed to see how many all can have.
const TIMED_STEPS: usize = 16;

/// A weight's latent values, and the grid that they are rounded to.
struct Tuned {
    values: Tensor,
    scales: Vec<f32>,
    zeros: Option<Vec<f32>>,
}

impl Tuned {
    fn new(values: Tensor, codes: Codes) -> Self {
        Self {
            values,
            scales: codes.scales,
            zeros: codes.zeros,
        }
    }

    fn into_lists(self) -> Result<Vec<Vec<f32>>> {
        Ok(vec![
            to_vec(&self.values)?,
            self.scales,
            self.zeros.unwrap_or_default(),
        ])
    }
}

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

    /// The matrix with error feedback alone.
    fn start(&self) -> Result<Tuned> {
        let float = as_matrix(&self.weight.var)?;
        let rounded = round(self.scheme, &to_vec(&float)?, self.curvature.inputs())?;
        let values = Tensor::from_vec(rounded.targets, float.shape(), float.device())?;
        Ok(Tuned::new(values, rounded.codes))
    }

    /// The better of `start`, and what so many `steps` make of it.
    fn tune(&self, start: Tuned, method: Method, steps: usize) -> Result<Tuned> {
        let float = as_matrix(&self.weight.var)?;
        let tensors = [("weight".to_owned(), float.clone())].into();
        let vb = VarBuilder::from_tensors(tensors, DType::F32, float.device());
        let (weight, qat) = Qat::new(Config::new(self.scheme).method(method), Start::Calibration)
            .build(vb, |qat, vb| {
            qat.weight(float.shape(), "weight", Init::Const(0.0), &vb)
        })?;
        let latent = &qat.latents()[0];
        latent.start_from(&start.values, &start.scales, start.zeros.as_deref())?;
        let loss = || -> Result<f32> {
            let error = (qat.evaluate(|| weight.tensor())? - &float)?;
            (self.curvature.slope(&error)? * error)?
                .sum_all()?
                .to_scalar()
        };
        let before = loss()?;
        let mut trainer =
            Trainer::new(&qat, after_feedback(method, steps, self.scheme.bits))?.matching();
        let zero = Tensor::zeros((), DType::F32, float.device())?;
        while !trainer.is_finished() {
            let rounded = weight.tensor()?;
            let error = (rounded.detach() - &float)?;

            let slope = with_products(Products::Bf16, || self.curvature.slope(&error))?;
            trainer.step(&with_gradient(zero.clone(), [&rounded], move |_, _, _| {
                Ok([slope.clone()])
            })?)?;
        }
        let after = loss()?;
        match after < before {
            true => Ok(Tuned::new(latent.unrounded()?, latent.codes()?)),
            false => Ok(start),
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
        let mut tune = |block: &Block| {
            let (began, mut tuned) = (Instant::now(), block.start()?);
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
                    tuned = block.tune(tuned, method, steps)?;
                    steps_taken.add(block.work() * steps as f64, began);
                }
            }
            left -= block.work();
            tuned.into_lists()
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
                    let metrics = Some(block.curvature.inputs());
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
