//! The quantized model, as far as it is made.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;

use candle_core::{Context, Device, Result, Tensor};

use super::spill::{SpillFile, Spilled};
use super::types::layout::{Layout, Plan};
use super::workspace::{Piece, Workspace};
use crate::llm::model::layers::Weights;
use crate::llm::model::tensors::TensorSpec;
use crate::llm::read::stored_model::Model;
use crate::ops::data::to_vec;

/// The bytes of some matrices, by their names.
pub(super) type Matrices = HashMap<String, Vec<u8>>;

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

pub(crate) struct Quantized<'a> {
    pub(crate) model: &'a Model,
    pub(crate) plan: Plan,
    pub(crate) workspace: Workspace,
    pub(super) spill: SpillFile,
    /// The embedding and the head, unless they are the source's.
    vocabulary: Matrices,
    /// What is left of the block that is being written.
    outgoing: RefCell<Matrices>,
}

impl<'a> Quantized<'a> {
    pub(super) fn new(
        model: &'a Model,
        plan: Plan,
        vocabulary: Matrices,
        workspace: Workspace,
    ) -> Result<Self> {
        Ok(Self {
            spill: SpillFile::new(&workspace.scratch())?,
            outgoing: RefCell::default(),
            model,
            plan,
            workspace,
            vocabulary,
        })
    }

    /// Closes the scratch file in it.
    pub(crate) fn into_workspace(self) -> Workspace {
        self.workspace
    }

    /// Some rows of the embedding or the head.
    pub(crate) fn rows(&self, spec: &TensorSpec, rows: Range<usize>) -> Result<Tensor> {
        let Some((layout, bytes)) = self.plan.of(spec).zip(self.vocabulary.get(spec.name())) else {
            return self.model.rows(spec, rows);
        };
        let (width, device) = (layout.byte_len(spec.columns()), &self.model.device);
        layout.decode(
            &bytes[rows.start * width..rows.end * width],
            &[rows.len(), spec.columns()],
            device,
        )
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
                layout.amplify(bytes, &to_vec(gains)?);
            }
        }
        Ok(matrices)
    }

    /// A finished block's tensors, exactly as the output would give them.
    pub(super) fn weights(&self, block: usize) -> Result<Weights> {
        let (model, matrices) = (self.model, self.block(block)?);
        model.gather(block, |spec| {
            match self.plan.of(spec).zip(matrices.get(spec.name())) {
                Some((layout, bytes)) => layout.decode(bytes, &spec.shape, &model.device),
                None => model.tensor(spec),
            }
        })
    }

    /// The bytes to write for a matrix of the plan. Asked in order, it opens each block once.
    pub(crate) fn bytes(&self, spec: &TensorSpec) -> Result<Vec<u8>> {
        let mut outgoing = self.outgoing.borrow_mut();
        let bytes = match spec.block {
            None => self.vocabulary.get(spec.name()).cloned(),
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
