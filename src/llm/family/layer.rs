//! One line in a family's list of layers, and the tensors that follow from it.

use crate::llm::model::storage::{Stored, Transform};
use crate::llm::model::tensors::{Part, Role, TensorSpec};

pub(crate) struct Layer {
    pub(super) role: Role,
    /// Its name in a folder, and in GGUF. In a block, these follow the block's own.
    hf_name: &'static str,
    gguf_name: &'static str,
    /// The shape of its weight, as the model computes with it.
    shape: Vec<usize>,
    has_bias: bool,
    hf: Transform,
    gguf: Transform,
}

impl Layer {
    pub(super) fn new(
        role: Role,
        hf_name: &'static str,
        gguf_name: &'static str,
        shape: &[usize],
    ) -> Self {
        Self {
            role,
            hf_name,
            gguf_name,
            shape: shape.to_vec(),
            has_bias: false,
            hf: Transform::None,
            gguf: Transform::None,
        }
    }

    pub(super) fn with_bias(self) -> Self {
        Self {
            has_bias: true,
            ..self
        }
    }

    /// Sets its name in a folder.
    pub(super) fn hf_name(self, hf_name: &'static str) -> Self {
        Self { hf_name, ..self }
    }

    /// Sets how a folder stores its weight.
    pub(super) fn in_hf(self, hf: Transform) -> Self {
        Self { hf, ..self }
    }

    /// Sets how GGUF stores its weight.
    pub(super) fn in_gguf(self, gguf: Transform) -> Self {
        Self { gguf, ..self }
    }

    /// The weight of a layer outside the blocks.
    pub(super) fn weight(&self) -> TensorSpec {
        self.tensor(Part::Weight, None)
    }

    /// `block` is what a folder calls the list of blocks, and a place in it.
    fn tensor(&self, part: Part, block: Option<(&str, usize)>) -> TensorSpec {
        let [hf_prefix, gguf_prefix] = block.map_or_else(Default::default, |(list, block)| {
            [format!("{list}.{block}."), format!("blk.{block}.")]
        });
        let stored = |prefix: String, layer: &str, transform: Transform| Stored {
            name: format!("{prefix}{layer}.{}", part.suffix()),
            // A bias follows the order of its weight's rows.
            transform: match part == Part::Weight || transform.keeps_rows() {
                true => transform,
                false => Transform::None,
            },
        };
        TensorSpec {
            role: self.role,
            part,
            block: block.map(|(_, block)| block),
            layer: self.hf_name,
            shape: match part {
                Part::Weight => self.shape.clone(),
                Part::Bias => self.shape[..self.shape.len().max(2) - 1].to_vec(),
            },
            hf: stored(hf_prefix, self.hf_name, self.hf),
            gguf: stored(gguf_prefix, self.gguf_name, self.gguf),
        }
    }
}

/// The tensors of some layers: those outside the blocks, or those of one block, which is given as
/// what a folder calls the list of blocks and a place in it.
pub(super) fn tensors(layers: &[Layer], block: Option<(&str, usize)>) -> Vec<TensorSpec> {
    let of_layer = |layer: &Layer| {
        let bias = layer.has_bias.then(|| layer.tensor(Part::Bias, block));
        [layer.tensor(Part::Weight, block)].into_iter().chain(bias)
    };
    layers.iter().flat_map(of_layer).collect()
}
