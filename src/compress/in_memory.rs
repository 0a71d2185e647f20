//! The [whole-model pass](super::whole_model) of a model that is in memory. Its float tensors learn too.

use std::collections::{BTreeSet, HashMap};

use candle_core::{Result, Tensor};

use super::clock::Clock;
use super::progress::Stage;
use super::schedule::whole_model;
use super::teacher::Teacher;
use super::whole_model::{WholeModel, tune};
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

pub(super) struct InMemory<'a> {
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

impl InMemory<'_> {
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
            let mut state = qat.state();
            state.retain(|piece| piece.role != Role::Latent && piece.var.dtype().is_float());
            let mut pass = Pass {
                before: copies(&state)?,
                after: None,
                state,
                trainer: Trainer::of_some(qat, whole_model(steps), pieces)?.matching(),
                order: Batches::new(self.tuning.len(), 1, self.seed)?,
                settings: self,
                teacher,
                model,
                qat,
            };
            qat.set_products(Products::Bits16);
            tune(&mut pass, 0..steps, self.team).map(drop)
        })
    }
}

fn copies(pieces: &[Piece]) -> Result<Vec<Tensor>> {
    pieces
        .iter()
        .map(|piece| piece.var.detach().force_contiguous())
        .collect()
}

struct Pass<'a, 'b, M, S> {
    settings: &'a InMemory<'a>,
    teacher: &'a mut Teacher<'b, M, S>,
    model: &'a mut M,
    qat: &'a Qat,
    trainer: Trainer,
    order: Batches,
    /// What may change, and its values before the first step and after the last.
    state: Vec<Piece>,
    before: Vec<Tensor>,
    after: Option<Vec<Tensor>>,
}

impl<M, S> WholeModel for Pass<'_, '_, M, S> {
    fn step(&mut self, step: usize, steps: usize) -> Result<()> {
        let (
            InMemory {
                tuning,
                team,
                clock,
                ..
            },
            task,
        ) = (self.settings, self.teacher.task);
        let turn = self
            .order
            .indices(step * team.ranks() + team.rank(), &candle_core::Device::Cpu)?;
        let sample = tuning[turn.to_vec1::<u32>()?[0] as usize];
        let target = self.teacher.target(sample)?;
        self.trainer.step(
            &task
                .loss
                .descent(&task.forward(self.model, sample)?, &target)?,
        )?;
        clock.tell(Stage::WholeModel, (step + 1) as f64 / steps as f64);
        Ok(())
    }

    fn keep(&mut self, share: f64) -> Result<()> {
        self.qat.set_products(Products::F32);
        let after = match &self.after {
            Some(after) => after,
            None => self.after.insert(copies(&self.state)?),
        };
        for (piece, (before, after)) in self.state.iter().zip(self.before.iter().zip(after)) {
            piece.var.set(&(before + ((after - before)? * share)?)?)?;
        }
        self.qat
            .latents()
            .iter()
            .try_for_each(|latent| latent.note_restored(1))
    }

    fn error(&mut self) -> Result<f64> {
        self.teacher
            .score(self.model, self.qat, self.settings.validation)
    }
}
