//! Rounds a block's matrices with error feedback, in the order in which they compute. Each sees the
//! inputs that the rounded ones before it give, and first takes back what it can of their error.

use std::sync::Arc;

use candle_core::{Context, Module, Result, Tensor};

use super::expert_start::ExpertStart;
use super::output_metric::RowMetrics;
use super::quantized::{Quantized, decoding};
use super::sinks::token_weights;
use super::streams::Streams;
use super::types::layout::{Layout, Matrices};
use super::workspace::Piece;
use crate::compress::feedback::{Metric, Rounded, Sides};
use crate::compress::moments::Moments;
use crate::error::Locate;
use crate::llm::model::block::{Block, Branch};
use crate::llm::model::experts::ROLES;
use crate::llm::model::layers::{Form, Weights};
use crate::llm::model::tensors::{Part, Role, TensorSpec, find};
use crate::ops::linear::product;
use crate::quant::config::Method;

/// A block before it trains.
pub(super) struct Started<'a> {
    /// As the output would give them, once they are rounded.
    pub(super) weights: Weights,
    /// Each matrix of the plan, with its bytes and, if its codes are to train, their start.
    pub(super) matrices: Vec<(&'a TensorSpec, Vec<u8>, Option<Rounded>)>,
    /// Those of its experts, which are not among the others.
    pub(super) experts: Arc<Matrices>,
}

pub(super) struct BlockStart<'a, 'b> {
    pub(super) quantized: &'a Quantized<'a>,
    pub(super) block: usize,
    pub(super) streams: &'b Streams,
    /// How much each token counts.
    pub(super) importance: &'b Tensor,
    /// What an error in the block's output counts, if that is known.
    pub(super) outputs: &'b [Metric],
    /// The same for the outputs of its matrices.
    pub(super) rows: RowMetrics,
    pub(super) is_to_train: bool,
    /// How each matrix is tuned on its own.
    pub(super) tuning: (Method, usize),
}

impl<'a> BlockStart<'a, '_> {
    /// Moves the float stream past the block, and the quantized one too unless the block is to train on it.
    pub(super) fn run(&self, mut report: impl FnMut(f64)) -> Result<Started<'a>> {
        let weights = self.quantized.model.block_weights(self.block)?;
        let (float, mut started) = (
            self.build(&weights)?,
            Started {
                weights,
                matrices: Vec::new(),
                experts: Arc::default(),
            },
        );
        let states = match self.is_to_train {
            true => self.streams.quantized.force_contiguous()?,
            false => self.streams.quantized.clone(),
        };
        // The shares of the work that are done after each branch's entries, and after its exit.
        let done = |branch, is_whole: bool| {
            [[0.1, 0.3], [0.45, 1.0], [1.0; 2]][branch as usize][usize::from(is_whole)]
        };
        let (before_experts, branches) = (
            if float.experts.is_some() { 0.2 } else { 1.0 },
            float.branches(),
        );
        for &branch in branches {
            self.round_entries(branch, &float, &states, &mut started)?;
            report(done(branch, false) * before_experts);
            self.round_exit(branch, &float, &states, &mut started)?;
            if branch == Branch::FeedForward {
                self.round_experts(&float, &states, &mut started, |share| {
                    report(before_experts + share * (1.0 - before_experts))
                })?;
            }
            if branches.last() != Some(&branch) || !self.is_to_train {
                self.build(&started.weights)?.advance(&[branch], &states)?;
            }
            report(done(branch, true) * before_experts);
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

    /// Adds the tokens of this rank's windows from the `first` on, each as much as it [counts](token_weights).
    fn observe(
        &self,
        moments: &mut Moments,
        first: usize,
        [inputs, errors]: [Tensor; 2],
        makes_keys: bool,
    ) -> Result<()> {
        let importance = self.importance.narrow(0, first, inputs.dim(0)?)?;
        let roots = token_weights(&importance, makes_keys)?.sqrt()?;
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
        for ((first, wanted), (_, found)) in float
            .parts(&self.streams.float)?
            .into_iter()
            .zip(float.parts(states)?)
        {
            let inputs = float.input(branch, &found)?;
            let errors = (float.input(branch, &wanted)? - &inputs)?;
            self.observe(
                &mut moments,
                first,
                [inputs, errors],
                branch == Branch::Mixer,
            )?;
        }
        let (metric, correction) = moments.finish(&self.quantized.workspace.team, together)?;
        for (spec, layout) in planned {
            let change = product(&started.weights.tensors[&spec.local_name()], &correction)?;
            self.round(
                (spec, layout),
                change,
                Sides {
                    inputs: std::slice::from_ref(&metric),
                    outputs: &self.rows.of(spec, model)?,
                },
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
        let Some(((spec, layout), exit)) =
            self.planned(branch.exits()).pop().zip(float.exit(branch))
        else {
            return float.advance(&[branch], stream);
        };
        let (rounded, is_direct) = (self.build(&started.weights)?, float.adds_directly(branch));
        let mut moments = Moments::new(spec.columns(), spec.shape[0], &model.device)?;
        for ((first, before), (_, found)) in
            float.parts(stream)?.into_iter().zip(float.parts(states)?)
        {
            let (made, after) = float.pass(branch, &before, None)?;
            let wanted = match made.filter(|_| !is_direct) {
                Some(made) => made,
                None => (float.hidden(&after)? - float.hidden(&found)?)?,
            };
            let inputs = rounded.inner(branch, &found, None)?;
            let errors = (wanted - exit.forward(&inputs)?)?;
            self.observe(&mut moments, first, [inputs, errors], false)?;
            stream.slice_set(&after.contiguous()?, 0, first)?;
        }
        let (metric, change) = moments.finish(&self.quantized.workspace.team, layout.together())?;
        let own = self.rows.of(spec, model)?;
        let sides = Sides {
            inputs: std::slice::from_ref(&metric),
            outputs: if is_direct && own.is_empty() {
                self.outputs
            } else {
                &own
            },
        };
        self.round((spec, layout), change, sides, started)
    }

    /// Rounds the experts for the quantized `states` before them.
    fn round_experts(
        &self,
        float: &Block,
        states: &Tensor,
        started: &mut Started<'a>,
        report: impl FnMut(f64),
    ) -> Result<()> {
        let Quantized {
            model,
            plan,
            workspace,
            ..
        } = self.quantized;
        let Some(experts) = float
            .experts
            .as_ref()
            .filter(|_| !self.planned(&ROLES).is_empty())
        else {
            return Ok(());
        };
        let tensors = &model.architecture.blocks[self.block].tensors;
        let [gate, up, down] = ROLES.map(|role| {
            find(tensors, role, Part::Weight)
                .map(|spec| (spec, plan.of(spec)))
                .context("an expert lacks a matrix")
        });
        let is_direct = find(tensors, Role::FeedForwardOutNorm, Part::Weight).is_none();
        let start = ExpertStart {
            experts,
            matrices: [gate?, up?, down?],
            routing: experts.route(&float.hidden(states)?)?,
            importance: self.importance.flatten_to(1)?,
            outputs: if is_direct { self.outputs } else { &[] },
            tuning: self.tuning,
            team: &workspace.team,
        };
        let (matrices, rare) = start.run(report)?;
        workspace.keep(Piece::RareExperts(self.block), &[rare.to_string()])?;
        started.experts = matrices.into();
        started.weights.read = decoding(model, plan, started.experts.clone());
        Ok(())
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
        let mut aim = started.weights.tensors[&name].clone();
        match layout.holds(&aim)? {
            true => sides.outputs = &[],
            false => aim = (aim + change)?,
        }
        let (bytes, start) = layout.tuned(&aim, sides, self.tuning).in_layer(&name)?;
        drop(aim);
        started
            .weights
            .tensors
            .insert(name, layout.decode(&bytes, &spec.shape, device)?);
        started
            .matrices
            .push((spec, bytes, start.filter(|_| self.is_to_train)));
        Ok(())
    }
}
