//! One differentiable transformer block.

use candle_core::{Module, Result, Tensor};
use candle_nn::VarBuilder;

use super::architecture::{Architecture, Family};
use super::kv_cache::KvCache;
use super::rope::Rope;
use crate::kernel::layer::gate::Activation;
use crate::nn::linear::Linear;
use crate::nn::norm::{RmsNorm, rms_norm};
use crate::ops::transformer::{attention, gated, rope_rows};
use crate::quant::qat::handle::Qat;

/// Tokens that go through a block together when nothing trains.
const TOKENS_AT_ONCE: usize = 1024;

/// Maps `[batch, positions, hidden]` to the same.
pub(crate) struct Block {
    attention_norm: RmsNorm,
    query: Linear,
    key: Linear,
    value: Linear,
    output: Linear,
    /// For each head of the queries, and of the keys.
    head_norms: [Option<RmsNorm>; 2],
    mlp_norm: RmsNorm,
    gate: Linear,
    up: Linear,
    down: Linear,
    /// Gemma 3 normalizes what the attention and the MLP add to the states.
    output_norms: [Option<RmsNorm>; 2],
    activation: Activation,
    rope: [Tensor; 2],
    head_size: usize,
    window: usize,
    /// What the queries are multiplied by, if the scores' divisor is not the head size's root.
    query_gain: Option<f64>,
}

impl Block {
    pub(crate) fn new(
        a: &Architecture,
        block: usize,
        rope: &Rope,
        qat: &Qat,
        vb: VarBuilder,
    ) -> Result<Self> {
        let (attn, mlp) = (vb.pp("self_attn"), vb.pp("mlp"));
        let projection = |heads: usize, name: &str| match a.family {
            Family::Qwen2 => qat.linear(a.hidden, heads * a.head_size, attn.pp(name)),
            _ => qat.linear_no_bias(a.hidden, heads * a.head_size, attn.pp(name)),
        };
        let head_norm = |name: &str| {
            a.family
                .has_head_norms()
                .then(|| rms_norm(a.head_size, a.eps, attn.pp(name)))
                .transpose()
        };
        let is_gemma = a.family == Family::Gemma3;
        let output_norm = |name: &str| {
            is_gemma
                .then(|| rms_norm(a.hidden, a.eps, vb.pp(name)))
                .transpose()
        };
        Ok(Self {
            // With no gradient wanted before it, the projections skip that of their input.
            attention_norm: rms_norm(a.hidden, a.eps, vb.pp("input_layernorm"))?.frozen(),
            query: projection(a.heads, "q_proj")?,
            key: projection(a.kv_heads, "k_proj")?,
            value: projection(a.kv_heads, "v_proj")?,
            output: qat.linear_no_bias(a.heads * a.head_size, a.hidden, attn.pp("o_proj"))?,
            head_norms: [head_norm("q_norm")?, head_norm("k_norm")?],
            mlp_norm: rms_norm(a.hidden, a.eps, vb.pp(a.mlp_norm()))?,
            gate: qat.linear_no_bias(a.hidden, a.intermediate, mlp.pp("gate_proj"))?,
            up: qat.linear_no_bias(a.hidden, a.intermediate, mlp.pp("up_proj"))?,
            down: qat.linear_no_bias(a.intermediate, a.hidden, mlp.pp("down_proj"))?,
            output_norms: [
                output_norm("post_attention_layernorm")?,
                output_norm("post_feedforward_layernorm")?,
            ],
            activation: if is_gemma {
                Activation::Gelu
            } else {
                Activation::Silu
            },
            rope: rope.of_block(a, block),
            head_size: a.head_size,
            window: a.window(block).unwrap_or(usize::MAX),
            query_gain: (a.query_scalar != a.head_size)
                .then(|| (a.head_size as f64 / a.query_scalar as f64).sqrt()),
        })
    }

    fn positioned(&self, x: Tensor, norm: &Option<RmsNorm>, start: usize) -> Result<Tensor> {
        let x = match norm {
            Some(norm) => norm
                .forward(&x.reshape(((), self.head_size))?)?
                .reshape(x.shape())?,
            None => x,
        };
        let [cos, sin] = self
            .rope
            .each_ref()
            .map(|table| table.narrow(0, start, x.dim(1)?));
        rope_rows(&x, &cos?, &sin?)
    }

    /// The block on positions from `start` on. `attend` is given their queries, keys and values.
    fn run(
        &self,
        x: &Tensor,
        start: usize,
        attend: impl FnOnce([&Tensor; 3]) -> Result<Tensor>,
    ) -> Result<Tensor> {
        let h = self.attention_norm.forward(x)?;
        let mut q = self.positioned(self.query.forward(&h)?, &self.head_norms[0], start)?;
        if let Some(gain) = self.query_gain {
            q = (q * gain)?;
        }
        let k = self.positioned(self.key.forward(&h)?, &self.head_norms[1], start)?;
        let seen = attend([&q, &k, &self.value.forward(&h)?])?;
        let x = (x + self.output_norms[0]
            .as_ref()
            .forward(&self.output.forward(&seen)?)?)?;
        let h = self.mlp_norm.forward(&x)?;
        let inner = gated(
            self.activation,
            &self.gate.forward(&h)?,
            &self.up.forward(&h)?,
        )?;
        x + self.output_norms[1]
            .as_ref()
            .forward(&self.down.forward(&inner)?)?
    }

    /// The output for `[sequences, 1, hidden]` at the position after those in `cache`, with no gradient.
    pub(crate) fn step(&self, x: &Tensor, cache: &mut KvCache) -> Result<Tensor> {
        Ok(self
            .run(x, cache.len, |inputs| cache.attend(inputs, self.window))?
            .detach())
    }

    /// Overwrites `states` with the block's outputs, a few windows at a time.
    pub(crate) fn advance(&self, states: &Tensor) -> Result<()> {
        let (windows, context, _) = states.dims3()?;
        let share = TOKENS_AT_ONCE.div_ceil(context);
        for start in (0..windows).step_by(share) {
            let output = self.forward(&states.narrow(0, start, share.min(windows - start))?)?;
            states.slice_set(&output.detach(), 0, start)?;
        }
        Ok(())
    }
}

impl Module for Block {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        self.run(x, 0, |inputs| {
            attention(inputs, self.head_size, self.window)
        })
    }
}
