//! Rounds a block's experts one at a time, each for the tokens that the router sends it.

use candle_core::{Result, Tensor};

use super::types::layout::{Layout, Matrices};
use crate::compress::feedback::{Metric, Sides};
use crate::compress::moments::{Moments, shrunk};
use crate::error::Locate;
use crate::llm::model::experts::{Experts, Routing};
use crate::llm::model::projection::Projection;
use crate::llm::model::tensors::TensorSpec;
use crate::ops::data::to_vec;
use crate::ops::linear::linear;
use crate::ops::moments::outer_squares;
use crate::parallel::team::Team;
use crate::quant::config::Method;

/// The fewest tokens that an expert is tuned on. With fewer, it would fit them at the cost of all others.
pub(crate) fn fewest_tokens(hidden: usize) -> usize {
    (hidden / 16).max(16)
}

pub(super) struct ExpertStart<'a> {
    pub(super) experts: &'a Experts,
    /// Its three matrices, with their layouts unless they are copied.
    pub(super) matrices: [(&'a TensorSpec, Option<Layout>); 3],
    /// For this rank's tokens: where they go, and how much each counts.
    pub(super) routing: Routing,
    pub(super) importance: Tensor,
    /// What an error in their result counts, if that is known.
    pub(super) outputs: &'a [Metric],
    pub(super) tuning: (Method, usize),
    pub(super) team: &'a Team,
}

fn trace(square: &Tensor) -> Result<f64> {
    Ok(to_vec(square)?
        .iter()
        .step_by(square.dim(0)? + 1)
        .map(|&x| f64::from(x))
        .sum())
}

impl ExpertStart<'_> {
    /// The matrices, and the number of experts that had too few tokens to be tuned.
    pub(super) fn run(&self, mut report: impl FnMut(f64)) -> Result<(Matrices, usize)> {
        let (inputs, count) = (&self.routing.inputs, self.routing.tokens.len());
        let mut sums = [
            outer_squares(&inputs.broadcast_mul(&self.importance.sqrt()?)?)?,
            Tensor::from_iter(
                self.routing.tokens.iter().map(|tokens| tokens.len() as f32),
                inputs.device(),
            )?,
        ];
        self.team
            .sum("the moments of all experts' inputs", &mut sums)?;
        let (mut all, mut rare) = (Matrices::new(), 0);
        for (expert, tokens) in to_vec(&sums[1])?.into_iter().enumerate() {
            let floats = self.experts.matrices(expert)?;
            let rounded = match tokens >= fewest_tokens(inputs.dim(1)?) as f32 {
                true => self.tuned(expert, floats, tokens, &sums[0]),
                false => {
                    rare += 1;
                    let planned = self.matrices.iter().zip(&floats);
                    planned
                        .map(|((_, layout), rows)| {
                            layout.map_or(Ok(Vec::new()), |layout| layout.closest(rows, None))
                        })
                        .collect()
                }
            };
            for ((spec, layout), bytes) in self
                .matrices
                .iter()
                .zip(rounded.at(format_args!("expert {expert}"))?)
            {
                if let Some(layout) = layout {
                    all.entry(spec.name().to_owned())
                        .or_insert_with(|| Vec::with_capacity(layout.byte_len(spec.values())))
                        .extend(bytes);
                }
            }
            report((expert + 1) as f64 / count as f64);
        }
        Ok((all, rare))
    }

    /// The bytes of one expert, which has so many `tokens` on all ranks. `pooled` are the moments of all experts' inputs.
    fn tuned(
        &self,
        expert: usize,
        floats: [Tensor; 3],
        tokens: f32,
        pooled: &Tensor,
    ) -> Result<Vec<Vec<u8>>> {
        let (mine, device) = (&self.routing.tokens[expert], pooled.device());
        // Two more that count for nothing leave no tensor empty, whatever this rank has.
        let padded = [&mine[..], &[0, 0]].concat();
        let [x, shares] = self.routing.of(expert, &padded)?;
        let counts = Tensor::from_iter(
            (0..padded.len()).map(|at| f32::from(at < mine.len())),
            device,
        )?
        .unsqueeze(1)?;
        let roots = (shares
            * (self
                .importance
                .index_select(&Tensor::new(padded, device)?, 0)?
                * counts)?
                .sqrt()?)?;

        // The inputs of all experts fill in for one's own, as if they were one token for each channel.
        let (mut own, prior) = (
            [outer_squares(&x.broadcast_mul(&roots)?)?],
            x.dim(1)? as f32,
        );
        self.team
            .sum("the moments of an expert's inputs", &mut own)?;
        let weight =
            trace(&own[0])? / trace(pooled)?.max(f64::MIN_POSITIVE) * f64::from(prior / tokens);
        let together = |matrices: &[(_, Option<Layout>)]| {
            matrices
                .iter()
                .filter_map(|(_, layout)| layout.map(Layout::together))
                .max()
                .unwrap_or(1)
        };
        let metric = [shrunk(
            (&own[0] + (pooled * weight)?)?,
            tokens + prior,
            together(&self.matrices[..2]),
        )?];
        let (gate_bytes, gate) = self.round(0, &floats[0], Sides::of_inputs(&metric))?;
        let (up_bytes, up) = self.round(1, &floats[1], Sides::of_inputs(&metric))?;

        let inner = |pair: [&Tensor; 2]| {
            self.experts
                .inner(
                    &x,
                    pair.map(|matrix| Projection::Fixed(matrix.clone(), None))
                        .each_ref(),
                )?
                .broadcast_mul(&roots)
        };
        let found = inner([&gate, &up])?;
        let errors = linear(
            &(inner([&floats[0], &floats[1]])? - &found)?,
            &floats[2],
            None,
        )?;
        let mut moments = Moments::new(found.dim(1)?, errors.dim(1)?, device)?;
        for (half, (found, errors)) in found
            .chunk(2, 0)?
            .iter()
            .zip(errors.chunk(2, 0)?)
            .enumerate()
        {
            moments.add(&found.unsqueeze(0)?, &errors.unsqueeze(0)?, half..)?;
        }
        let (metric, change) = moments.finish(self.team, together(&self.matrices[2..]))?;
        let sides = Sides {
            inputs: &[metric],
            outputs: self.outputs,
        };
        let (down_bytes, _) = self.round(2, &self.aim(&floats[2], change)?, sides)?;
        Ok(vec![gate_bytes, up_bytes, down_bytes])
    }

    /// The last matrix after its `change`, unless it lies on its grid already.
    fn aim(&self, float: &Tensor, change: Tensor) -> Result<Tensor> {
        match self.matrices[2]
            .1
            .map(|layout| layout.holds(float))
            .transpose()?
        {
            Some(false) => float + change,
            _ => Ok(float.clone()),
        }
    }

    /// The bytes and the values of the matrix at one `place`.
    fn round(&self, place: usize, float: &Tensor, sides: Sides) -> Result<(Vec<u8>, Tensor)> {
        let Some(layout) = self.matrices[place].1 else {
            return Ok((Vec::new(), float.clone()));
        };
        let (bytes, _) = layout.tuned(float, sides, self.tuning)?;
        layout
            .decode(&bytes, float.dims(), float.device())
            .map(|values| (bytes, values))
    }
}
