//! Rounds a block's matrices with error feedback, in the order in which they compute. Each sees the
//! inputs that the rounded ones before it give, and first takes back what it can of their error.

use candle_core::{Result, Tensor};

use super::quantized::Quantized;
use super::streams::Streams;
use super::types::layout::Layout;
use crate::compress::feedback::{Metric, Rounded, Sides};
use crate::compress::moments::Moments;
use crate::error::Locate;
use crate::llm::model::block::{Block, Branch, parts};
use crate::llm::model::layers::{Form, Weights};
use crate::llm::model::tensors::{Role, TensorSpec};
use crate::ops::data::to_vec;
use crate::ops::linear::product;
use crate::quant::grid::recover::lies_on_grid;

/// A block that is rounded.
pub(super) struct Started<'a> {
    /// As the output would give them.
    pub(super) weights: Weights,
    /// Each matrix of the plan, with its bytes and, if its codes are to train, their start.
    pub(super) matrices: Vec<(&'a TensorSpec, Vec<u8>, Option<Rounded>)>,
}

pub(super) struct BlockStart<'a> {
    pub(super) quantized: &'a Quantized<'a>,
    pub(super) block: usize,
    pub(super) streams: &'a Streams,
    /// How much each token counts.
    pub(super) importance: &'a Tensor,
    /// What an error in the block's output counts, if that is known.
    pub(super) outputs: &'a [Metric],
    pub(super) is_to_train: bool,
}

impl<'a> BlockStart<'a> {
    /// Moves the float stream past the block, and the quantized one too unless the block is to train on it.
    pub(super) fn run(&self, mut report: impl FnMut(f64)) -> Result<Started<'a>> {
        let weights = self.quantized.model.block_weights(self.block)?;
        let (float, mut started) = (
            self.build(&weights)?,
            Started {
                weights,
                matrices: Vec::new(),
            },
        );
        let states = match self.is_to_train {
            true => self.streams.quantized.force_contiguous()?,
            false => self.streams.quantized.clone(),
        };
        for branch in Branch::ALL {
            self.round_entries(branch, &float, &states, &mut started)?;
            report([0.1, 0.45][branch as usize]);
            self.round_exit(branch, &float, &states, &mut started)?;
            if branch != Branch::FeedForward || !self.is_to_train {
                self.build(&started.weights)?.advance(&[branch], &states)?;
            }
            report([0.3, 1.0][branch as usize]);
        }
        Ok(started)
    }

    fn build(&self, weights: &Weights) -> Result<Block> {
        self.quantized
            .model
            .block(self.block, Form::Fixed, weights, &self.streams.rope)
    }

    fn planned(&self, roles: &[Role]) -> Vec<(&'a TensorSpec, Layout)> {
        let specs = self.quantized.model.architecture.blocks[self.block]
            .tensors
            .iter();
        self.quantized
            .plan
            .among(specs.filter(|spec| roles.contains(&spec.role)))
    }

    /// Adds the tokens of this rank's windows from the `first` on, each as much as it counts.
    fn observe(
        &self,
        moments: &mut Moments,
        first: usize,
        [inputs, errors]: [Tensor; 2],
    ) -> Result<()> {
        let roots = self.importance.narrow(0, first, inputs.dim(0)?)?.sqrt()?;
        let numbers = self.quantized.workspace.team.share(0..).skip(first);
        moments.add(
            &inputs.broadcast_mul(&roots)?,
            &errors.broadcast_mul(&roots)?,
            numbers,
        )
    }

    /// The entry matrices should give from the quantized `states` what they give from the float ones.
    fn round_entries(
        &self,
        branch: Branch,
        float: &Block,
        states: &Tensor,
        started: &mut Started<'a>,
    ) -> Result<()> {
        let (planned, model) = (self.planned(branch.entries()), self.quantized.model);
        let Some(together) = planned.iter().map(|(_, layout)| layout.together()).max() else {
            return Ok(());
        };
        let mut moments = Moments::new(
            model.architecture.hidden,
            model.architecture.hidden,
            &model.device,
        )?;
        for ((first, wanted), (_, found)) in
            parts(&self.streams.float)?.into_iter().zip(parts(states)?)
        {
            let inputs = float.input(branch, &found)?;
            let errors = (float.input(branch, &wanted)? - &inputs)?;
            self.observe(&mut moments, first, [inputs, errors])?;
        }
        let (metric, correction) = moments.finish(&self.quantized.workspace.team, together)?;
        for (spec, layout) in planned {
            let change = product(&started.weights[&spec.local_name()], &correction)?;
            self.round(
                (spec, layout),
                change,
                Sides::of_inputs(std::slice::from_ref(&metric)),
                started,
            )?;
        }
        Ok(())
    }

    /// The exit matrix should bring the quantized `states` to where the float ones get, which are moved there.
    fn round_exit(
        &self,
        branch: Branch,
        float: &Block,
        states: &Tensor,
        started: &mut Started<'a>,
    ) -> Result<()> {
        let (model, stream) = (self.quantized.model, &self.streams.float);
        let Some((spec, layout)) = self.planned(&[branch.exit()]).pop() else {
            return float.advance(&[branch], stream);
        };
        let (rounded, is_direct) = (self.build(&started.weights)?, float.adds_directly(branch));
        let mut moments = Moments::new(spec.columns(), spec.shape[0], &model.device)?;
        for ((first, before), (_, found)) in parts(stream)?.into_iter().zip(parts(states)?) {
            let result = float.exit(branch, &float.inner(branch, &before, None)?)?;
            let after = float.add(branch, &before, &result)?;
            let wanted = if is_direct {
                (&after - &found)?
            } else {
                result
            };
            let inputs = rounded.inner(branch, &found, None)?;
            let errors = (wanted - float.exit(branch, &inputs)?)?;
            self.observe(&mut moments, first, [inputs, errors])?;
            stream.slice_set(&after, 0, first)?;
        }
        let (metric, change) = moments.finish(&self.quantized.workspace.team, layout.together())?;
        let sides = Sides {
            inputs: std::slice::from_ref(&metric),
            outputs: if is_direct { self.outputs } else { &[] },
        };
        self.round((spec, layout), change, sides, started)
    }

    /// Rounds a matrix after a `change`. One that lies on its grid already stays there.
    fn round(
        &self,
        (spec, layout): (&'a TensorSpec, Layout),
        change: Tensor,
        mut sides: Sides,
        started: &mut Started<'a>,
    ) -> Result<()> {
        let (name, device) = (spec.local_name(), &self.quantized.model.device);
        let mut values = to_vec(&started.weights[&name])?;
        match layout.vectors().is_none() && lies_on_grid(layout.scheme()?, &values, spec.columns())?
        {
            true => sides.outputs = &[],
            false => values
                .iter_mut()
                .zip(to_vec(&change)?)
                .for_each(|(value, change)| *value += change),
        }
        drop(change);
        let (bytes, start) = layout.with_feedback(&values, sides).in_layer(&name)?;
        drop(values);
        started
            .weights
            .insert(name, layout.decode(&bytes, &spec.shape, device)?);
        started
            .matrices
            .push((spec, bytes, start.filter(|_| self.is_to_train)));
        Ok(())
    }
}
