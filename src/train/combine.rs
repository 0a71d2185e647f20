//! Turns the gradients of all ranks into one step.

use candle_core::backprop::GradStore;
use candle_core::{Result, Tensor, Var};

use super::constants::Constants;
use crate::ops::data::to_vec;
use crate::parallel::team::Team;
use crate::quant::qat::handle::Qat;

/// Sent in place of whether a variable was reached.
const SOURCE_OF_A_CONSTANT: f32 = -1.0;

/// From each rank's sum of gradients and their number, those of all. A variable that a rank's batch
/// did not reach counts as zeros there. Running statistics become their means. A variable that one rank
/// found to be the source of a constant is that on all.
pub(super) fn combine(
    (qat, team): (&Qat, &Team),
    vars: &[(String, Var)],
    constants: &mut Constants,
    step: usize,
    mine: Result<(GradStore, usize)>,
) -> Result<(GradStore, usize)> {
    let mut statistics = qat.floats();
    statistics.retain(|master| master.is_buffer() && master.var.dtype().is_float());
    let (mut grads, purpose) = (GradStore::default(), format!("step {step}"));
    let lists = mine.and_then(|(found, count)| {
        let reached = vars
            .iter()
            .map(|(name, var)| match constants.is_source(name) {
                true => SOURCE_OF_A_CONSTANT,
                false => f32::from(found.get(var).is_some()),
            });
        let mut lists = vec![vec![count as f32], reached.collect()];
        for master in &statistics {
            lists.push(to_vec(&master.var)?);
        }
        grads = found;
        Ok(lists)
    });
    let all = team.gather_lists(&purpose, lists)?;
    for (index, master) in (2..).zip(&statistics) {
        // Taken from the differences, the mean of equal values keeps their bits.
        let mean = |(at, first): (usize, &f32)| {
            first
                + all
                    .iter()
                    .map(|lists| lists[index][at] - first)
                    .sum::<f32>()
                    / all.len() as f32
        };
        let means = Tensor::from_iter(
            all[0][index].iter().enumerate().map(mean),
            master.var.device(),
        )?;
        master.var.set(
            &means
                .reshape(master.var.shape())?
                .to_dtype(master.var.dtype())?,
        )?;
    }
    for (at, (name, _)) in vars.iter().enumerate() {
        if all.iter().any(|lists| lists[1][at] == SOURCE_OF_A_CONSTANT) {
            constants.note_source(name);
        }
    }
    let reached = vars
        .iter()
        .enumerate()
        .filter(|&(at, _)| all.iter().any(|lists| lists[1][at] > 0.0));
    let reached = Vec::from_iter(reached.map(|(_, named)| named));
    let parts = reached
        .iter()
        .map(|(_, var)| grads.remove(var).map_or_else(|| var.zeros_like(), Ok));
    let mut sums = parts.collect::<Result<Vec<_>>>()?;
    team.sum(&purpose, &mut sums)?;
    for ((_, var), sum) in reached.into_iter().zip(sums) {
        grads.insert(var, sum);
    }
    Ok((grads, all.iter().map(|lists| lists[0][0] as usize).sum()))
}
