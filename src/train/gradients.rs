//! Finds weights that a loss does not reach. candle's optimizers skip them without an error.

use candle_core::backprop::GradStore;
use candle_core::{Result, Var, bail};

use crate::error::listing;
use crate::quant::grid::scales::Role;
use crate::quant::qat::tensors::Piece;

/// A layer that the first step missed may run in this many before its want of a gradient is an
/// error. Calls that are no part of a loss count too, so one is not enough.
const PATIENCE: usize = 16;

fn refuse(cut: Vec<String>) -> Result<()> {
    if !cut.is_empty() {
        bail!(
            "the loss gives no gradient to {}. candle's RmsNorm, LayerNorm, softmax_last_dim, rope, round and KV caches \
             cut it silently: use candle-qat-nn, or the functions of candle_qat::nn, instead. If these are not meant to train, name them in Config::freeze",
            listing(cut)
        )
    }
    Ok(())
}

/// Fails, naming them, if any of `vars` has no gradient. [`Trainer`](crate::Trainer) does this
/// for each layer when it first runs.
pub fn check_gradients(
    vars: impl IntoIterator<Item = (String, Var)>,
    grads: &GradStore,
) -> Result<()> {
    let cut = vars.into_iter().filter(|(_, var)| grads.get(var).is_none());
    refuse(cut.map(|(name, _)| name).collect())
}

/// Watches a run's variables until each has had a gradient.
#[derive(Debug)]
pub(super) struct Audit {
    /// Those that have had none, each with the steps in which its layer ran.
    waiting: Vec<(Piece, usize)>,
    is_first: bool,
}

impl Audit {
    pub(super) fn new(mut trainable: Vec<Piece>) -> Self {
        trainable.retain(|piece| piece.role != Role::Sharpness);
        Self {
            waiting: trainable.into_iter().map(|piece| (piece, 0)).collect(),
            is_first: true,
        }
    }

    /// Checks the gradients of one loss. Tells whether they reach a variable for the first time.
    pub(super) fn review(&mut self, grads: &GradStore) -> Result<bool> {
        let (missed, reached): (Vec<_>, Vec<_>) = self
            .waiting
            .iter()
            .partition(|(piece, _)| grads.get(&piece.var).is_none());
        let is_cut = |(piece, steps): &&(Piece, usize)| match &piece.usage {
            Some(usage) => usage.lately() && (self.is_first || *steps >= PATIENCE),
            None => self.is_first && self.neighbours_ran(&piece.name),
        };
        if missed.iter().any(is_cut) {
            let suspects = missed.iter().filter(|entry| {
                is_cut(entry) || entry.0.usage.as_ref().is_some_and(|usage| usage.ever())
            });
            refuse(suspects.map(|(piece, _)| piece.name.clone()).collect())?;
        }
        let reaches_more = !reached.is_empty();
        self.waiting
            .retain(|(piece, _)| grads.get(&piece.var).is_none());
        for (piece, steps) in &mut self.waiting {
            *steps += usize::from(piece.usage.as_ref().is_some_and(|usage| usage.lately()));
        }
        self.waiting
            .iter()
            .filter_map(|(piece, _)| piece.usage.as_ref())
            .for_each(|usage| usage.forget());
        self.is_first = false;
        Ok(reaches_more)
    }

    /// For a tensor outside this crate's layers: whether any layer of the nearest module that has
    /// some has run. If none has, the batch took another way, as past an expert.
    fn neighbours_ran(&self, name: &str) -> bool {
        let modules = name.rmatch_indices('.').map(|(dot, _)| &name[..=dot]);
        let within = |module: &str| {
            let usages = self
                .waiting
                .iter()
                .filter(|(piece, _)| piece.name.starts_with(module));
            usages
                .filter_map(|(piece, _)| Some(piece.usage.as_ref()?.lately()))
                .reduce(|a, b| a || b)
        };
        modules.into_iter().find_map(within).unwrap_or(true)
    }
}
