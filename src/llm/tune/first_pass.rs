//! What comes before the blocks: the choice of types, and the embedding and head, whose errors the
//! blocks can then make up for.

use std::collections::HashMap;

use candle_core::{Context, Result, Tensor};

use super::quantized::{Quantized, cut};
use super::sensitivity::{Outer, SensitivityPass};
use super::settings::Quantize;
use super::spill::SpillFile;
use super::types::candidates::{Candidates, Matrix};
use super::types::layout::{Layout, Matrices, Plan};
use super::vocabulary::Metric;
use super::workspace::{Piece, Workspace};
use crate::compress::sensitivity::Sensitivity;
use crate::error::Locate;
use crate::ggml::types::TensorType;
use crate::llm::model::input_rounding::input_block;
use crate::llm::model::tensors::{Role, TensorSpec};
use crate::llm::read::stored_model::{Model, slabs_of};
use crate::parallel::team::Team;

/// The tokens on whose rows each type is tried.
const TRIAL_TOKENS: usize = 256;

/// The share of a matrix's estimated divergence that a run leaves, by which it is weighed against other types and
/// the embedding. The estimate takes error feedback to push no value off its grid, which holds less for some types.
fn left_by_tuning(option: &Option<Layout>) -> f64 {
    match option {
        Some(Layout::Gguf(TensorType::Q2_K)) => 1.0,
        Some(Layout::Gguf(TensorType::Q2_0 | TensorType::Q6_K)) => 0.95,
        _ => 0.9,
    }
}

pub(crate) struct FirstPass<'a> {
    pub(crate) settings: &'a Quantize,
    pub(crate) model: &'a Model,
    pub(crate) candidates: &'a Candidates<'a>,
    /// The bytes for all matrices.
    pub(crate) budget: u64,
}

/// The part that is at work.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    Sensitivity,
    Vocabulary,
}

impl<'a> FirstPass<'a> {
    fn is_tuned(&self) -> bool {
        self.settings.method.is_some()
    }

    /// Does the pass, unless the workspace has it. `report` gets the share of a part that is done, and
    /// whether it was there.
    pub(crate) fn run(
        &self,
        tokens: &[u32],
        workspace: Workspace,
        mut report: impl FnMut(Part, f64, bool),
    ) -> Result<Quantized<'a>> {
        let (model, candidates, team) = (self.model, self.candidates, &workspace.team);
        let planned = |plan: &Plan| plan.among(model.architecture.outer_matrices());
        if workspace.has(Piece::Types)? {
            let (plan, vocabulary) = workspace.read(Piece::Types, |bytes| {
                let (choice, rest) = bytes.split_at_checked(candidates.0.len())?;
                let plan = candidates.plan(choice)?;
                cut(rest, &planned(&plan)).map(|vocabulary| (plan, vocabulary))
            })?;
            report(Part::Vocabulary, 1.0, true);
            return Quantized::new(model, plan, vocabulary, workspace);
        }
        let (choice, metrics) = match candidates.need_sensitivity(self.settings) {
            true => self.choose(tokens, &workspace, |share| {
                report(Part::Sensitivity, share, false)
            })?,
            false => (vec![0; candidates.0.len()], HashMap::new()),
        };
        let plan = candidates
            .plan(&choice)
            .context("the ranks have other types to choose from")?;
        let (planned, mut vocabulary) = (planned(&plan), Matrices::new());
        for (index, (spec, layout)) in planned.iter().enumerate() {
            let plain = Metric::Diagonal(vec![1.0; spec.columns()]);
            let metric = self
                .is_tuned()
                .then(|| metrics.get(spec.name()).unwrap_or(&plain));
            let report = |share| {
                report(
                    Part::Vocabulary,
                    (index as f64 + share) / planned.len() as f64,
                    false,
                )
            };
            let bytes = self
                .round(spec, *layout, metric, team, report)
                .in_layer(spec.name())?;
            vocabulary.insert(spec.name().to_owned(), bytes);
        }
        if candidates.is_open() || !planned.is_empty() {
            let matrices = planned.iter().map(|(spec, _)| &vocabulary[spec.name()]);
            workspace.keep(
                Piece::Types,
                &Vec::from_iter([&choice].into_iter().chain(matrices)),
            )?;
        }
        Quantized::new(model, plan, vocabulary, workspace)
    }

    /// The place of each matrix's option, and the metrics of the embedding and the head.
    fn choose(
        &self,
        tokens: &[u32],
        workspace: &Workspace,
        mut report: impl FnMut(f64),
    ) -> Result<(Vec<u8>, HashMap<String, Metric>)> {
        let (model, candidates, team, a) = (
            self.model,
            self.candidates,
            &workspace.team,
            &self.model.architecture,
        );
        let (mut costs, decides) = (HashMap::new(), candidates.is_open() && team.rank() == 0);
        let pass = SensitivityPass {
            model,
            team,
            workspace: self.is_tuned().then_some(workspace),
            decides,
            spill: &SpillFile::new(&workspace.scratch())?,
            context: self.settings.context,
            seed: self.settings.seed,
        };
        report(0.0);
        let visit = |spec: &TensorSpec, weight: &Tensor, sensitivity: Sensitivity| {
            let options = candidates.options(spec);
            let untuned = sensitivity.costs(weight, options).in_layer(spec.name())?;
            let left = untuned
                .iter()
                .zip(options)
                .map(|(cost, option)| cost * left_by_tuning(option));
            costs.insert(spec.name().to_owned(), Vec::from_iter(left));
            Ok(())
        };
        let Outer {
            as_input,
            as_head,
            for_blocks,
            by_input_block,
        } = pass.run(tokens, visit, report)?;
        let metrics = a
            .outer_matrices()
            .filter(|spec| spec.is_vocabulary())
            .map(|spec| {
                let whole =
                    |matrix| Metric::new(matrix, candidates.options(spec)).in_file(&model.path);
                let metric = match spec.role {
                    Role::BlockEmbedding => Metric::Diagonal(for_blocks.clone()),
                    Role::Head => whole(as_head.clone())?,
                    _ if a.tied => whole((&as_input + &as_head)?)?,
                    _ => whole(as_input.clone())?,
                };
                Ok((spec.name().to_owned(), metric))
            });
        let metrics = metrics.collect::<Result<HashMap<_, _>>>()?;
        let choice = team.first("choosing types", || {
            if !decides {
                return Ok(vec![0; candidates.0.len()]);
            }
            let costs = candidates
                .0
                .iter()
                .map(|matrix| match costs.remove(matrix.spec.name()) {
                    Some(costs) => Ok(costs),
                    // It changes no prediction, as that of a draft.
                    None if !matrix.spec.is_vocabulary() => Ok(vec![0.0; matrix.options.len()]),
                    None => self
                        .vocabulary_costs(
                            matrix,
                            &metrics[matrix.spec.name()],
                            &by_input_block,
                            tokens,
                        )
                        .in_layer(matrix.spec.name()),
                });
            candidates.choose(model, &costs.collect::<Result<Vec<_>>>()?, self.budget)
        })?;
        Ok((choice, metrics))
    }

    /// The divergence with each option. In a head, that includes what a runtime's rounding of its inputs adds.
    fn vocabulary_costs(
        &self,
        Matrix { spec, options }: &Matrix,
        metric: &Metric,
        by_input_block: &HashMap<usize, f64>,
        tokens: &[u32],
    ) -> Result<Vec<f64>> {
        // An odd stride does not keep to one place in the windows.
        let trial = tokens
            .iter()
            .step_by((tokens.len() / TRIAL_TOKENS) | 1)
            .map(|&token| token as usize);
        let rows = trial.map(|token| self.model.rows(spec, token..token + 1));
        let rows = Tensor::cat(&rows.collect::<Result<Vec<_>>>()?, 0)?;
        let is_head = spec.name() == self.model.architecture.head_matrix().name();
        let cost = |option: &Option<Layout>| {
            let block = match option {
                Some(Layout::Gguf(dtype)) if is_head => input_block(*dtype),
                None if is_head => input_block(self.model.source.gguf_type(spec)?),
                _ => None,
            };
            let of_weights = option.map_or(Ok(0.0), |layout| metric.cost(layout, &rows))?;
            Ok(of_weights + block.map_or(0.0, |block| by_input_block[&block]))
        };
        options.iter().map(cost).collect()
    }

    /// A matrix outside the blocks in a layout. The ranks take its slabs in turn.
    fn round(
        &self,
        spec: &TensorSpec,
        layout: Layout,
        metric: Option<&Metric>,
        team: &Team,
        mut report: impl FnMut(f64),
    ) -> Result<Vec<u8>> {
        let (slabs, mut bytes) = (
            Vec::from_iter(slabs_of(spec)),
            Vec::with_capacity(layout.byte_len(spec.values())),
        );
        for slabs in slabs.chunks(team.ranks()) {
            report(slabs[0].start as f64 / spec.shape[0] as f64);
            let mine = slabs.get(team.rank()).map_or(Ok(Vec::new()), |slab| {
                let rows = self.model.rows(spec, slab.clone())?;
                metric.map_or_else(
                    || layout.nearest(&rows),
                    |metric| metric.round(layout, &rows),
                )
            });
            bytes.extend(team.gather("rounding a slab", mine)?.into_iter().flatten());
        }
        Ok(bytes)
    }
}
