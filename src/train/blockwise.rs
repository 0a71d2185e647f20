//! Tunes the blocks of one model in turn, under one [`Qat`].

use candle_core::{Result, Tensor, Var, bail};

use super::block::{BlockTuner, error_slope};
use super::masks::masks;
use super::order::Order;
use super::taps::Tap;
use crate::error::{Locate, listing};
use crate::quant::control::Originals;
use crate::quant::grid::scales::Role;
use crate::quant::pattern::matches;
use crate::quant::qat::handle::Qat;

/// Exchanges the values of variables with those kept beside them.
fn exchange(kept: &mut [(Var, Tensor)]) -> Result<()> {
    for (var, other) in kept {
        let now = var.detach().force_contiguous()?;
        var.set(&std::mem::replace(other, now))?;
    }
    Ok(())
}

impl BlockTuner {
    /// Calibrates a whole model, and fits its `blocks` in turn to what they gave in float. Each
    /// thus also makes up for the errors before it. The model need not expose its blocks.
    ///
    /// `blocks` are patterns as in [`Config`](crate::Config), in the order in which they run.
    /// `forward` runs the whole model on one of the `entries`, which may be anything, such as
    /// tokens with their mask. It must clear any cache first, and pass errors on: an error is how
    /// a run is cut short after the block at work. `progress` gets the steps done in all.
    ///
    /// Positions that the output does not depend on, such as padding, count for nothing. One backward
    /// pass for each entry finds them, so `forward` must give only the outputs that matter.
    ///
    /// The weights of only one block are in the graph and the optimizer at a time. Every step still runs the blocks
    /// before it, which [`tune_block`](Self::tune_block) avoids. Layers outside all blocks are
    /// calibrated, and not trained.
    pub fn tune_model<E>(
        &self,
        qat: &Qat,
        blocks: &[impl AsRef<str>],
        entries: &[E],
        mut forward: impl FnMut(&E) -> Result<Tensor>,
        mut progress: impl FnMut(usize),
    ) -> Result<()> {
        let mut order = self.order(qat, entries.len())?;
        qat.wake()?;
        blocks
            .iter()
            .try_for_each(|block| check_block(qat, block.as_ref()))?;
        if blocks.is_empty() {
            bail!("no block is named; give the prefixes of their layers, such as `encoder.layer.0`")
        }
        qat.find_scales(|| {
            let mut picks = Vec::new();
            for step in 0..self.calibration_batches {
                picks.extend(order.picks(step)?);
            }
            picks
                .iter()
                .try_for_each(|&pick| forward(&entries[pick as usize]).map(drop))
        })?;
        // Layers read `originals` in a teaching pass, which no other thread notices. A variable that
        // the model reads itself can only be overwritten for that time.
        let (mut originals, mut direct) = (Originals::new(), Vec::new());
        let masters = qat.masters();
        let find = |block: &_| Tap::find(qat, AsRef::as_ref(block), || forward(&entries[0]));
        let taps = blocks.iter().map(find).collect::<Result<Vec<_>>>()?;
        let masks = entries
            .iter()
            .map(|entry| masks(qat, &taps, || forward(entry)));
        let masks = masks.collect::<Result<Vec<_>>>()?;
        for (index, (block, tap)) in blocks.iter().map(AsRef::as_ref).zip(&taps).enumerate() {
            exchange(&mut direct)?;
            let pairs = qat.control().teaching(originals.clone(), || {
                let pair = |(entry, masks): (_, &Vec<Option<Tensor>>)| {
                    let target = tap.read(qat, || forward(entry))?.detach();
                    Ok((entry, target, masks[index].clone()))
                };
                entries
                    .iter()
                    .zip(&masks)
                    .map(pair)
                    .collect::<Result<Vec<_>>>()
            });
            exchange(&mut direct)?;
            for piece in qat.control().focused(block, || qat.trainable()) {
                let master = masters.iter().find(|master| master.name == piece.name);
                let Some(master) = master.filter(|_| !originals.contains_key(&piece.name)) else {
                    continue;
                };
                let values = piece.var.detach().force_contiguous()?;
                if master.is_read_directly() && piece.role == Role::Float {
                    direct.push((piece.var, values.clone()));
                }
                originals.insert(piece.name, values);
            }
            self.tune_block(
                qat,
                block,
                &pairs?,
                |(entry, target, mask): &(_, Tensor, Option<Tensor>)| {
                    let output = tap.read(qat, || forward(entry))?;
                    let target = match mask {
                        Some(mask) if output.shape() == target.shape() => mask
                            .broadcast_as(target.shape())?
                            .where_cond(target, &output.detach())?,
                        _ => target.clone(),
                    };
                    Ok((output, target))
                },
                |done| progress(index * self.schedule.steps() + done),
            )?;
        }
        Ok(())
    }

    /// Trains the layers that match `block`, while all others round hard and stay as they are.
    ///
    /// `forward` gives the block's output for one of the `entries`, and the target for it. Call
    /// [`Qat::calibrate`] once before the first block.
    pub fn tune_block<E>(
        &self,
        qat: &Qat,
        block: &str,
        entries: &[E],
        mut forward: impl FnMut(&E) -> Result<(Tensor, Tensor)>,
        mut progress: impl FnMut(usize),
    ) -> Result<()> {
        let mut order = self.order(qat, entries.len())?;
        qat.wake()?;
        check_block(qat, block)?;
        qat.check_activation_ranges()?;
        let train = || {
            let mut trainer = self.trainer(qat)?;
            for step in 0..self.schedule.steps() {
                let picks = order.picks(step)?;
                if picks.is_empty() {
                    trainer.step_on_sum(None, 0)?;
                }
                for (taken, &pick) in (1..).zip(&picks) {
                    let (output, target) = forward(&entries[pick as usize])?;
                    let loss = error_slope(&output, &target.detach(), None, None)?;
                    match taken < picks.len() {
                        true => trainer.accumulate(&loss)?,
                        false => trainer.step(&loss)?,
                    }
                }
                progress(step + 1);
            }
            Result::Ok(())
        };
        qat.control()
            .focused(block, train)
            .at(format_args!("block `{block}`"))
    }

    fn order(&self, qat: &Qat, entries: usize) -> Result<Order> {
        if self.weights.is_some() {
            bail!(
                "BlockTuner::weights serves BlockTuner::tune alone; leave it out, and scale the outputs in `forward`"
            )
        }
        Order::new(qat.team(), entries, self.batch, self.seed)
    }
}

fn check_block(qat: &Qat, block: &str) -> Result<()> {
    let mut pieces = qat.trainable();
    if !pieces.iter().any(|piece| matches(block, &piece.name)) {
        pieces.retain(|piece| matches!(piece.role, Role::Latent | Role::Float));
        bail!(
            "the block `{block}` matches nothing that trains; the names it could match are {}",
            listing(pieces.iter().map(|piece| &piece.name))
        )
    }
    Ok(())
}
