//! A stored model's forward pass, with one block in memory at a time.

use std::collections::HashMap;
use std::ops::Range;

use candle_core::{Context, DType, Module, Result, Tensor, Var, bail};
use candle_nn::VarBuilder;

use super::stored_model::Model;
use crate::llm::model::block::Block;
use crate::llm::model::embedding::Embedding;
use crate::llm::model::layers::{Form, Layers, Weights};
use crate::llm::model::norm::Norm;
use crate::llm::model::projection::Listener;
use crate::llm::model::rope::Rope;
use crate::llm::model::states::columns;
use crate::llm::model::tensors::{Role, TensorSpec};
use crate::ops::data::to_vec;
use crate::ops::record::{backward, gradient};

use crate::quant::config::Config;
use crate::quant::qat::handle::{Qat, Start};

/// The tokens whose rows are looked up together.
const EMBEDDED_AT_ONCE: usize = 4096;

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
        Block::new(spec, self.architecture.hidden, &layers, rope)
    }

    /// A block whose matrices are variables. Its scales, if it has any, are yet to be set.
    pub(crate) fn trained_block(
        &self,
        block: usize,
        config: Config,
        weights: Weights,
        rope: &Rope,
    ) -> Result<(Block, Qat)> {
        let vb = VarBuilder::from_tensors(weights.tensors.clone(), DType::F32, &self.device);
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
        let block = self.block(block, Form::Fixed, &weights, rope)?;
        block.advance(block.branches(), states)
    }

    /// Replaces `grad`, the gradient of what a block makes of its `inputs`, by that of the inputs.
    pub(crate) fn go_back(
        &self,
        block: usize,
        (weights, listener): (&Weights, Listener),
        rope: &Rope,
        [inputs, grad]: [&Tensor; 2],
    ) -> Result<()> {
        let block = self.block(block, Form::Heard(listener), weights, rope)?;
        for ((first, input), (_, slope)) in block.parts(inputs)?.into_iter().zip(block.parts(grad)?)
        {
            let input = Var::from_tensor(&input)?;
            let grads = backward(&(block.forward(&input)? * slope)?)?;
            grad.slice_set(&gradient(&grads, &input)?.force_contiguous()?, 0, first)?;
        }
        Ok(())
    }

    /// The first states for whole windows of tokens.
    pub(crate) fn embed(&self, tokens: &[u32], context: usize) -> Result<Tensor> {
        self.embed_with(&|spec, rows| self.rows(spec, rows), tokens, context)
    }

    /// The same with another embedding.
    pub(crate) fn embed_with(&self, rows: Rows, tokens: &[u32], context: usize) -> Result<Tensor> {
        let (embedding, shape) = (
            self.embedding()?,
            (tokens.len() / context, context, self.architecture.width),
        );
        let states = Tensor::zeros(shape, DType::F32, &self.device)?;
        let share = EMBEDDED_AT_ONCE.div_ceil(context);
        for (first, tokens) in (0..).step_by(share).zip(tokens.chunks(share * context)) {
            states.slice_set(
                &embedding
                    .forward(&self.embedded(rows, tokens, context)?, 0)?
                    .contiguous()?,
                0,
                first,
            )?;
        }
        Ok(states)
    }

    /// The `[windows, context, _]` rows of tokens in each of the embeddings.
    pub(crate) fn embedded(
        &self,
        rows: Rows,
        tokens: &[u32],
        context: usize,
    ) -> Result<Vec<Tensor>> {
        let of = |spec| {
            self.look_up(rows, spec, tokens)?
                .reshape((tokens.len() / context, context, ()))
        };
        self.architecture.embeddings().map(of).collect()
    }

    pub(crate) fn embedding(&self) -> Result<Embedding> {
        Embedding::new(&self.architecture, |spec| self.tensor(spec))
    }

    /// The row of each token in the embedding or the head.
    pub(crate) fn look_up(&self, rows: Rows, spec: &TensorSpec, tokens: &[u32]) -> Result<Tensor> {
        let vocab = self.architecture.vocab;
        if let Some(token) = tokens.iter().find(|&&token| token as usize >= vocab) {
            bail!(
                "{}: token {token} is beyond its vocabulary of {vocab}; use the model's own tokenizer",
                self.path.display()
            )
        }
        let (mut values, mut first) = (
            Vec::with_capacity(tokens.len() * spec.columns()),
            HashMap::new(),
        );
        for token in tokens.iter().map(|&token| token as usize) {
            match *first.entry(token).or_insert(values.len()) {
                at if at < values.len() => values.extend_from_within(at..at + spec.columns()),
                _ => values.extend(to_vec(&rows(spec, token..token + 1)?)?),
            }
        }
        Tensor::from_vec(values, (tokens.len(), spec.columns()), &self.device)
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

    /// From the last states to what the head reads.
    pub(crate) fn final_norm(&self) -> Result<Box<dyn Module>> {
        let (a, hidden) = (&self.architecture, 0..self.architecture.hidden);
        let norm = Norm::new(a.norm, &a.outer, Role::FinalNorm, |spec| self.tensor(spec))?
            .context("the model has no norm before its head")?;
        Ok(Box::new(move |states: &Tensor| {
            norm.forward(&columns(states, &hidden)?)
        }))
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

#[cfg(test)]
mod tests {
    use candle_core::Device;
    use candle_nn::Init;

    use super::*;

    #[test]
    fn each_blocks_gradients_are_those_of_finite_differences() -> Result<()> {
        let fixtures = std::fs::read_dir(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/fixtures/transformers"
        ))?;
        for folder in fixtures.flatten().map(|entry| entry.path()) {
            let model = Model::open(&folder, &Device::Cpu)?;
            let (rope, vb) = (
                model.rope(11)?,
                crate::train::seeded::seeded_var_builder(0, &Device::Cpu),
            );
            let random = |like: &Tensor, name: &str| {
                vb.get_with_hints(like.shape(), name, Init::Uniform { lo: -1.0, up: 1.0 })
            };
            let states = model.embed(&Vec::from_iter(1..23), 11)?;
            let (input, slope) = (
                Var::from_tensor(&random(&states, "input")?)?,
                random(&states, "slope")?,
            );
            for block in 0..model.architecture.blocks.len() {
                let (module, qat) = model.trained_block(
                    block,
                    Config::float(),
                    model.block_weights(block)?,
                    &rope,
                )?;
                let loss = || {
                    (module.forward(&input)? * &slope)?
                        .to_dtype(DType::F64)?
                        .sum_all()
                };
                let grads = backward(&loss()?)?;
                let matrices = qat
                    .parameters()
                    .into_iter()
                    .filter(|(_, var)| var.rank() == 2);
                for (name, var) in matrices.chain([("input".to_owned(), input.clone())]) {
                    // Along the gradient itself, and as much across it.
                    let (grad, start) = (gradient(&grads, &var)?, var.detach().force_contiguous()?);
                    let unit = |x: &Tensor| x.broadcast_div(&x.sqr()?.sum_all()?.sqrt()?);
                    let way =
                        (unit(&grad)? + unit(&random(&grad, &format!("{block} {name} way"))?)?)?;
                    let moved = |step: f64| {
                        var.set(&(&start + (&way * step)?)?)
                            .and_then(|()| loss()?.to_scalar::<f64>())
                    };
                    let slope = |step: f64| {
                        Ok::<_, candle_core::Error>((moved(step)? - moved(-step)?) / (2.0 * step))
                    };
                    // The longer step may send a token to another expert, where the loss jumps.
                    let (found, _) = ([slope(2e-3)?, slope(1e-4)?], moved(0.0)?);
                    let expected = f64::from((grad * &way)?.sum_all()?.to_scalar::<f32>()?);
                    assert!(
                        found
                            .iter()
                            .any(|found| (found / expected - 1.0).abs() < 0.01),
                        "{folder:?}, block {block}, {name}: {found:?} for {expected}"
                    );
                }
            }
        }
        Ok(())
    }
}
