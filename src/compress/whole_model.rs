//! Tunes all scales and float tensors together, towards the float model's outputs.
//!
//! The codes stay. Each makes up for others, and the noisy gradient of one sample would undo that.

use std::collections::{BTreeSet, HashMap};

use candle_core::{Result, Tensor};

use super::clock::Clock;
use super::progress::Stage;
use super::schedule::whole_model;
use super::teacher::Teacher;
use crate::kernel::layer::matmul::product::Products;
use crate::parallel::team::Team;
use crate::quant::grid::scales::Role;
use crate::quant::qat::handle::Qat;
use crate::quant::qat::tensors::Piece;
use crate::train::seeded::Batches;
use crate::train::trainer::Trainer;

/// Fewer steps than these gain nothing.
const FEWEST_STEPS: usize = 8;
/// A step takes about this many times as long as the float model's two passes.
const STEP_OVER_PASS: f64 = 1.3;

/// Each further bit of a grid divides the rates by this.
const SLOWER_BY_BIT: f64 = 3.0;
/// The shares of the whole change that are tried. A part of it has much less of its noise.
const SHARES: [f64; 3] = [1.0, 0.5, 0.25];
/// A float tensor whose values are typically smaller than this learns more slowly.
const SMALL_VALUES: f64 = 0.05;

/// The scales of a weight have its name, a slash, and their own.
fn owner(piece: &str) -> &str {
    piece.rsplit_once('/').map_or(piece, |parts| parts.0)
}

/// What learns, each with its share of the rate for 2 bits. A finer grid leaves less to make up for, and
/// was given to a weight that bears less noise.
fn paced(qat: &Qat) -> Result<Vec<(Piece, f64)>> {
    let latents = qat.latents();
    let bits = HashMap::<_, _>::from_iter(
        latents
            .iter()
            .map(|latent| (latent.name(), f64::from(latent.scheme().bits))),
    );
    let (mut all_bits, mut values) = (0.0, 0.0);
    for latent in &latents {
        let count = latent.master.var.elem_count() as f64;
        (all_bits, values) = (all_bits + count * bits[latent.name()], values + count);
    }
    let mean_bits = if values > 0.0 { all_bits / values } else { 8.0 };
    let mut pieces = Vec::new();
    for piece in qat.trainable() {
        let share = SLOWER_BY_BIT.powf(2.0 - bits.get(owner(&piece.name)).unwrap_or(&mean_bits));
        match piece.role {
            Role::Grid => pieces.push((piece, share)),
            Role::Float => {
                let size = piece
                    .var
                    .detach()
                    .sqr()?
                    .mean_all()?
                    .to_scalar::<f32>()?
                    .sqrt();
                pieces.push((piece, share * (f64::from(size) / SMALL_VALUES).min(1.0)));
            }
            _ => {}
        }
    }
    Ok(pieces)
}

pub(super) struct WholeModel<'a> {
    /// The samples to tune on, and those that tell whether it has helped.
    pub(super) tuning: &'a [usize],
    pub(super) validation: &'a [usize],
    /// The weights that stay as they are.
    pub(super) fixed: BTreeSet<String>,
    /// The seconds of the float model's forward and backward pass.
    pub(super) pass_seconds: f64,
    pub(super) team: &'a Team,
    pub(super) clock: &'a Clock,
    pub(super) seed: u64,
}

impl WholeModel<'_> {
    /// Keeps as much of the change as makes the least error on the validation samples, which may be none.
    pub(super) fn run<M, S>(
        &self,
        teacher: &mut Teacher<M, S>,
        model: &mut M,
        qat: &Qat,
    ) -> Result<()> {
        let fixed = self.fixed.clone();
        let learns = move |name: &str| !fixed.contains(owner(name));
        qat.control().focused_by(learns, || {
            let steps = self
                .clock
                .agreed_steps(Stage::WholeModel, STEP_OVER_PASS * self.pass_seconds)?;

            let pieces = paced(qat)?;
            if steps < FEWEST_STEPS || pieces.is_empty() {
                return Ok(());
            }
            let mut best = (teacher.score(model, qat, self.validation)?, 0.0);
            let mut state = qat.state();
            state.retain(|piece| piece.role != Role::Latent && piece.var.dtype().is_float());
            let copies = || {
                let copies = state
                    .iter()
                    .map(|piece| piece.var.detach().force_contiguous());
                copies.collect::<Result<Vec<Tensor>>>()
            };
            let (before, trainer) = (
                copies()?,
                Trainer::of_some(qat, whole_model(steps), pieces)?,
            );
            qat.set_products(Products::Bf16);
            self.train(teacher, model, trainer.matching(), steps)?;
            qat.set_products(Products::F32);
            let after = copies()?;
            let keep = |share: f64| {
                for (piece, (before, after)) in state.iter().zip(before.iter().zip(&after)) {
                    piece.var.set(&(before + ((after - before)? * share)?)?)?;
                }
                qat.latents()
                    .iter()
                    .try_for_each(|latent| latent.note_restored(1))
            };
            for share in SHARES {
                keep(share)?;
                let error = teacher.score(model, qat, self.validation)?;
                match error < best.0 {
                    true => best = (error, share),
                    false if best.1 > 0.0 => break,
                    false => {}
                }
            }
            // Every rank takes the first one's word, should they differ in the last bits.
            let quarters = self.team.first("judging the whole model's tuning", || {
                Ok(vec![(4.0 * best.1) as u8])
            })?;
            keep(
                quarters
                    .first()
                    .map_or(0.0, |&count| f64::from(count) / 4.0),
            )
        })
    }

    fn train<M, S>(
        &self,
        teacher: &mut Teacher<M, S>,
        model: &mut M,
        mut trainer: Trainer,
        steps: usize,
    ) -> Result<()> {
        let (task, team) = (teacher.task, self.team);

        let mut order = Batches::new(self.tuning.len(), 1, self.seed)?;
        for step in 0..steps {
            let turn =
                order.indices(step * team.ranks() + team.rank(), &candle_core::Device::Cpu)?;
            let sample = self.tuning[turn.to_vec1::<u32>()?[0] as usize];
            let target = teacher.target(sample)?;
            trainer.step(&task.loss.descent(&task.forward(model, sample)?, &target)?)?;
            self.clock
                .tell(Stage::WholeModel, (step + 1) as f64 / steps as f64);
        }
        Ok(())
    }
}
