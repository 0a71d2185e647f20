//! A stored model's forward pass, with one block in memory at a time.

use std::ops::Range;

use candle_core::{Context, DType, Module, Result, Tensor, bail};
use candle_nn::VarBuilder;

use super::stored_model::Model;
use crate::llm::model::architecture::Architecture;
use crate::llm::model::block::{Block, Branch};
use crate::llm::model::embedding::Embedding;
use crate::llm::model::layers::{Form, Layers, Weights};
use crate::llm::model::norm::Norm;
use crate::llm::model::rope::Rope;
use crate::llm::model::tensors::{Role, TensorSpec};
use crate::ops::data::to_vec;

use crate::quant::config::Config;
use crate::quant::qat::handle::{Qat, Start};

/// Reads some rows of an embedding or a head.
pub(crate) type Rows<'a> = &'a dyn Fn(&TensorSpec, Range<usize>) -> Result<Tensor>;

impl Model {
    pub(crate) fn block(
        &self,
        block: usize,
        form: Form,
        weights: &Weights,
        rope: &Rope,
    ) -> Result<Block> {
        let spec = &self.architecture.blocks[block];
        let layers = Layers {
            tensors: &spec.tensors,
            norm: self.architecture.norm,
            weights,
            form,
        };
        Block::new(spec, &layers, rope)
    }

    /// A block whose matrices are variables. Its scales, if it has any, are yet to be set.
    pub(crate) fn trained_block(
        &self,
        block: usize,
        config: Config,
        weights: Weights,
        rope: &Rope,
    ) -> Result<(Block, Qat)> {
        let vb = VarBuilder::from_tensors(weights.clone(), DType::F32, &self.device);
        Qat::new(config, Start::Calibration).build(vb, |qat, variables| {
            self.block(block, Form::Trained(qat, variables), &weights, rope)
        })
    }

    /// Sends `states` through a block with these weights.
    pub(crate) fn advance(
        &self,
        block: usize,
        states: &Tensor,
        weights: Weights,
        rope: &Rope,
    ) -> Result<()> {
        self.block(block, Form::Fixed, &weights, rope)?
            .advance(&Branch::ALL, states)
    }

    /// `[windows, context, hidden]` for whole windows of tokens.
    pub(crate) fn embed(&self, tokens: &[u32], context: usize) -> Result<Tensor> {
        self.embed_with(&|spec, rows| self.rows(spec, rows), tokens, context)
    }

    /// The same with another embedding.
    pub(crate) fn embed_with(&self, rows: Rows, tokens: &[u32], context: usize) -> Result<Tensor> {
        let a = &self.architecture;
        let shape = (tokens.len() / context, context, a.hidden);
        let rows = Tensor::from_vec(
            self.look_up(rows, &a.embedding, tokens)?,
            shape,
            &self.device,
        )?;
        self.embedding()?.forward(rows, 0)
    }

    pub(crate) fn embedding(&self) -> Result<Embedding> {
        Embedding::new(&self.architecture, |spec| self.tensor(spec))
    }

    /// The row of each token in the embedding or the head.
    pub(crate) fn look_up(
        &self,
        rows: Rows,
        spec: &TensorSpec,
        tokens: &[u32],
    ) -> Result<Vec<f32>> {
        let Architecture { vocab, hidden, .. } = self.architecture;
        if let Some(token) = tokens.iter().find(|&&token| token as usize >= vocab) {
            bail!(
                "{}: token {token} is beyond its vocabulary of {vocab}; use the model's own tokenizer",
                self.path.display()
            )
        }
        let mut states = vec![0f32; tokens.len() * hidden];
        for slab in self.slabs() {
            let table = to_vec(&rows(spec, slab.clone())?)?;
            for (state, &token) in states
                .chunks_mut(hidden)
                .zip(tokens)
                .filter(|(_, token)| slab.contains(&(**token as usize)))
            {
                state.copy_from_slice(&table[(token as usize - slab.start) * hidden..][..hidden]);
            }
        }
        Ok(states)
    }

    pub(crate) fn rope(&self, context: usize) -> Result<Rope> {
        if !(1..=self.architecture.context).contains(&context) {
            bail!(
                "{}: a context of {context} tokens is not within its 1 to {}",
                self.path.display(),
                self.architecture.context
            )
        }
        Rope::new(&self.architecture, context, &self.device)
    }

    /// What the head reads, for whole windows of tokens.
    pub(crate) fn final_states(&self, tokens: &[u32], context: usize) -> Result<Tensor> {
        let (rope, a) = (self.rope(context)?, &self.architecture);
        let states = self.embed(tokens, context)?;
        for block in 0..a.blocks.len() {
            self.advance(block, &states, self.block_weights(block)?, &rope)?;
        }
        self.final_norm()?.forward(&states)
    }

    pub(crate) fn final_norm(&self) -> Result<Norm> {
        let a = &self.architecture;
        Norm::new(a.norm, &a.outer, Role::FinalNorm, |spec| self.tensor(spec))?
            .context("the model has no norm before its head")
    }

    /// The logits after each token of one sequence, as `[tokens, vocabulary]`.
    pub fn logits(&self, tokens: &[u32]) -> Result<Tensor> {
        let (states, head) = (
            self.final_states(tokens, tokens.len())?.squeeze(0)?,
            self.architecture.head_matrix(),
        );
        let parts = self.slabs().map(|slab| {
            self.architecture
                .head
                .logits(&states, &self.rows(head, slab)?)
        });
        Tensor::cat(&parts.collect::<Result<Vec<_>>>()?, 1)
    }
}
