//! The quantized model, as far as it is made.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use candle_core::{Context, Device, Result};

use super::expert_start::fewest_tokens;
use super::spill::{SpillFile, Spilled};
use super::types::layout::{Layout, Matrices, Plan};
use super::workspace::{Piece, Workspace};
use crate::llm::model::layers::{Reader, Weights};
use crate::llm::model::tensors::TensorSpec;
use crate::llm::read::stored_model::Model;
use crate::ops::data::to_vec;

/// Cuts `bytes` into the `planned` matrices, unless they are too many or too few.
pub(super) fn cut(mut bytes: &[u8], planned: &[(&TensorSpec, Layout)]) -> Option<Matrices> {
    let next = |(spec, layout): &(&TensorSpec, Layout)| {
        Some((
            spec.name().to_owned(),
            bytes.split_off(..layout.byte_len(spec.values()))?.to_vec(),
        ))
    };
    let matrices = planned.iter().map(next).collect();
    bytes.is_empty().then_some(matrices)?
}

/// Gives the rows of these `matrices` from their bytes, and all others from the model.
pub(super) fn decoding(model: &Model, plan: &Plan, matrices: Arc<Matrices>) -> Reader {
    let (read, device) = (model.reader(), model.device.clone());
    let layouts = Plan(
        matrices
            .keys()
            .filter_map(|name| Some((name.clone(), *plan.0.get(name)?)))
            .collect(),
    );
    Arc::new(move |spec, rows| {
        let Some((layout, bytes)) = layouts.of(spec).zip(matrices.get(spec.name())) else {
            return read(spec, rows);
        };
        let width = layout.byte_len(spec.columns());
        layout.decode(
            &bytes[rows.start * width..rows.end * width],
            &[rows.len(), spec.columns()],
            &device,
        )
    })
}

pub(crate) struct Quantized<'a> {
    pub(crate) model: &'a Model,
    pub(crate) plan: Plan,
    pub(crate) workspace: Workspace,
    pub(super) spill: SpillFile,
    /// How much of what the last pass has learned counts.
    pub(super) share: Cell<f64>,
    /// The matrices outside the blocks, unless they are the source's, and what gives their rows.
    outer: Arc<Matrices>,
    pub(crate) rows: Reader,
    /// What is left of the block that is being written.
    outgoing: RefCell<Matrices>,
}

impl<'a> Quantized<'a> {
    pub(super) fn new(
        model: &'a Model,
        plan: Plan,
        outer: Matrices,
        workspace: Workspace,
    ) -> Result<Self> {
        let outer = Arc::new(outer);
        Ok(Self {
            rows: decoding(model, &plan, outer.clone()),
            spill: SpillFile::new(&workspace.scratch())?,
            share: Cell::new(1.0),
            outgoing: RefCell::default(),
            model,
            plan,
            workspace,
            outer,
        })
    }

    /// Closes the scratch file in it.
    pub(crate) fn into_workspace(self) -> Workspace {
        self.workspace
    }

    /// What to say of experts that were not tuned, once all blocks are finished.
    pub(crate) fn note_on_experts(&self) -> Result<Option<String>> {
        let (a, mut rare, mut all) = (&self.model.architecture, 0, 0);
        for (block, experts) in a
            .blocks
            .iter()
            .enumerate()
            .filter_map(|(place, block)| Some((place, block.experts?)))
        {
            if self.workspace.has(Piece::RareExperts(block))? {
                rare += self.workspace.read(Piece::RareExperts(block), |bytes| {
                    String::from_utf8(bytes).ok()?.parse::<usize>().ok()
                })?;
                all += experts.count;
            }
        }
        let fewest = fewest_tokens(a.hidden);
        Ok((all > 0).then(|| format!("{rare} of {all} experts were reached by fewer than {fewest} tokens; such a one is not tuned, and gets the nearest levels")))
    }

    /// A finished block's matrices, with what the last pass has learned on top of them.
    fn block(&self, block: usize) -> Result<Matrices> {
        let planned = self
            .plan
            .among(&self.model.architecture.blocks[block].tensors);
        let mut matrices = self
            .workspace
            .read(Piece::Block(block), |bytes| cut(&bytes, &planned))?;
        let gains = self.spill.recall(Spilled::Gains, block, &Device::Cpu)?;
        for (spec, layout) in planned {
            if let Some((bytes, gains)) = matrices
                .get_mut(spec.name())
                .zip(gains.get(&spec.local_name()))
            {
                layout.amplify(bytes, &to_vec(&(gains * self.share.get())?)?);
            }
        }
        Ok(matrices)
    }

    /// A finished block's tensors, exactly as the output would give them.
    pub(super) fn weights(&self, block: usize) -> Result<Weights> {
        Weights::new(
            &self.model.architecture.blocks[block].tensors,
            decoding(self.model, &self.plan, self.block(block)?.into()),
        )
    }

    /// The bytes to write for a matrix of the plan. Asked in order, it opens each block once.
    pub(crate) fn bytes(&self, spec: &TensorSpec) -> Result<Vec<u8>> {
        let mut outgoing = self.outgoing.borrow_mut();
        let bytes = match spec.block {
            None => self.outer.get(spec.name()).cloned(),
            Some(block) => {
                if !outgoing.contains_key(spec.name()) {
                    *outgoing = self.block(block)?;
                }
                outgoing.remove(spec.name())
            }
        };
        bytes.with_context(|| format!("`{}` was not quantized", spec.name()))
    }
}
