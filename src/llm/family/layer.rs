//! One line in a family's list of layers, and the tensors that follow from it.

use crate::llm::model::storage::{Holding, Stored, Transform};
use crate::llm::model::tensors::{Part, Role, TensorSpec};

#[derive(Clone)]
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
    /// Whether its names are those of its one tensor, with no `.weight` to follow.
    is_exact: bool,
    experts: Option<usize>,
    holding: Holding,
    /// Other names that a folder and a GGUF file may have for its weight, within the block.
    others: [Option<(&'static str, Holding)>; 2],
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
            is_exact: false,
            experts: None,
            holding: Holding::Whole,
            others: [None; 2],
        }
    }

    /// One whose names are those of its tensor.
    pub(super) fn exact(
        role: Role,
        hf_name: &'static str,
        gguf_name: &'static str,
        shape: &[usize],
    ) -> Self {
        Self {
            is_exact: true,
            ..Self::new(role, hf_name, gguf_name, shape)
        }
    }

    /// Makes it the matrix of each of so many experts. A `*` in a name stands for an expert's number.
    pub(super) fn of_experts(mut self, count: usize) -> Self {
        self.shape[0] *= count;
        Self {
            experts: Some(count),
            ..self
        }
    }

    /// Sets which tensor holds it, in both formats.
    pub(super) fn held(self, holding: Holding) -> Self {
        Self { holding, ..self }
    }

    pub(super) fn or_in_hf(mut self, name: &'static str, holding: Holding) -> Self {
        self.others[0] = Some((name, holding));
        self
    }

    pub(super) fn or_in_gguf(mut self, name: &'static str, holding: Holding) -> Self {
        self.others[1] = Some((name, holding));
        self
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
        self.tensor(Part::Weight, &Default::default(), None)
    }

    /// Its names follow the `prefixes` of a folder and of GGUF.
    fn tensor(&self, part: Part, prefixes: &[String; 2], block: Option<usize>) -> TensorSpec {
        let stored = |format: usize, layer: &str, transform: Transform| Stored {
            name: match self.is_exact {
                true => format!("{}{layer}", prefixes[format]),
                false => format!("{}{layer}.{}", prefixes[format], part.suffix()),
            },
            holding: if layer.contains('*') {
                Holding::ByExpert
            } else {
                self.holding
            },
            other: self.others[format]
                .map(|(name, holding)| (format!("{}{name}", prefixes[format]), holding)),
            // A bias follows the order of its weight's rows.
            transform: match part == Part::Weight || transform.keeps_rows() {
                true => transform,
                false => Transform::None,
            },
        };
        let hf = stored(0, self.hf_name, self.hf);
        TensorSpec {
            name: match self.holding {
                Holding::Within { start, .. } => format!("{}[{start}..]", hf.name),
                _ => hf.name.clone(),
            },
            role: self.role,
            part,
            block,
            experts: self.experts,
            layer: self.hf_name,
            shape: match part {
                Part::Weight => self.shape.clone(),
                Part::Bias => self.shape[..self.shape.len().max(2) - 1].to_vec(),
            },
            hf,
            gguf: stored(1, self.gguf_name, self.gguf),
        }
    }
}

/// The tensors of some layers: those outside the blocks, or those of one block, which is given as
/// what a folder calls the list of blocks and a place in it.
pub(super) fn tensors(layers: &[Layer], block: Option<(&str, usize)>) -> Vec<TensorSpec> {
    let prefixes = block.map_or_else(Default::default, |(list, block)| {
        [format!("{list}.{block}."), format!("blk.{block}.")]
    });
    tensors_under(layers, &prefixes, block.map(|(_, block)| block))
}

/// Those of a draft block, which a folder has under this `prefix` and GGUF after the model's `blocks`.
pub(super) fn draft_tensors(layers: &[Layer], prefix: &str, blocks: usize) -> Vec<TensorSpec> {
    tensors_under(layers, &[prefix.to_owned(), format!("blk.{blocks}.")], None)
}

fn tensors_under(
    layers: &[Layer],
    prefixes: &[String; 2],
    block: Option<usize>,
) -> Vec<TensorSpec> {
    let of_layer = |layer: &Layer| {
        let bias = layer
            .has_bias
            .then(|| layer.tensor(Part::Bias, prefixes, block));
        [layer.tensor(Part::Weight, prefixes, block)]
            .into_iter()
            .chain(bias)
    };
    layers.iter().flat_map(of_layer).collect()
}
