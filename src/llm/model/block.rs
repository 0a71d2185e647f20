//! One differentiable transformer block.

use candle_core::{Device, Module, Result, Tensor};
use candle_nn::VarBuilder;

use super::architecture::{Architecture, Family};
use crate::nn::linear::Linear;
use crate::nn::norm::{RmsNorm, rms_norm};
use crate::ops::transformer::{attention, rope_rows, swiglu};
use crate::quant::qat::handle::Qat;

/// Tokens that go through a block together when nothing trains.
const TOKENS_AT_ONCE: usize = 1024;

/// The cosines and sines of each position's angles.
#[derive(Clone)]
pub(crate) struct Rope([Tensor; 2]);

impl Rope {
    pub(crate) fn new(
        architecture: &Architecture,
        positions: usize,
        device: &Device,
    ) -> Result<Self> {
        let divisor = |i: usize| {
            architecture
                .rope_divisors
                .as_ref()
                .map_or(1.0, |divisors| divisors[i])
        };
        let frequencies = architecture
            .frequencies()
            .enumerate()
            .map(|(i, frequency)| frequency as f32 / divisor(i) / architecture.rope_factor as f32);
        let positions = Tensor::from_iter((0..positions).map(|position| position as f32), device)?;
        let angles = positions
            .unsqueeze(1)?
            .broadcast_mul(&Tensor::from_iter(frequencies, device)?)?;
        Ok(Self([angles.cos()?, angles.sin()?]))
    }
}

/// Maps `[batch, positions, hidden]` to the same.
pub(crate) struct Block {
    attention_norm: RmsNorm,
    query: Linear,
    key: Linear,
    value: Linear,
    output: Linear,
    /// Qwen3 normalizes each head of the queries and of the keys.
    head_norms: [Option<RmsNorm>; 2],
    mlp_norm: RmsNorm,
    gate: Linear,
    up: Linear,
    down: Linear,
    rope: Rope,
    head_size: usize,
}

impl Block {
    pub(crate) fn new(a: &Architecture, rope: &Rope, qat: &Qat, vb: VarBuilder) -> Result<Self> {
        let (attn, mlp) = (vb.pp("self_attn"), vb.pp("mlp"));
        let projection = |heads: usize, name: &str| match a.family {
            Family::Qwen2 => qat.linear(a.hidden, heads * a.head_size, attn.pp(name)),
            _ => qat.linear_no_bias(a.hidden, heads * a.head_size, attn.pp(name)),
        };
        let head_norm = |name: &str| {
            (a.family == Family::Qwen3)
                .then(|| rms_norm(a.head_size, a.eps, attn.pp(name)))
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
            mlp_norm: rms_norm(a.hidden, a.eps, vb.pp("post_attention_layernorm"))?,
            gate: qat.linear_no_bias(a.hidden, a.intermediate, mlp.pp("gate_proj"))?,
            up: qat.linear_no_bias(a.hidden, a.intermediate, mlp.pp("up_proj"))?,
            down: qat.linear_no_bias(a.intermediate, a.hidden, mlp.pp("down_proj"))?,
            rope: rope.clone(),
            head_size: a.head_size,
        })
    }

    fn positioned(&self, x: Tensor, norm: &Option<RmsNorm>) -> Result<Tensor> {
        let x = match norm {
            Some(norm) => norm
                .forward(&x.reshape(((), self.head_size))?)?
                .reshape(x.shape())?,
            None => x,
        };
        rope_rows(&x, &self.rope.0[0], &self.rope.0[1])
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
        let h = self.attention_norm.forward(x)?;
        let q = self.positioned(self.query.forward(&h)?, &self.head_norms[0])?;
        let k = self.positioned(self.key.forward(&h)?, &self.head_norms[1])?;
        let x = (x + self.output.forward(&attention(
            [&q, &k, &self.value.forward(&h)?],
            self.head_size,
        )?)?)?;
        let h = self.mlp_norm.forward(&x)?;
        x + self
            .down
            .forward(&swiglu(&self.gate.forward(&h)?, &self.up.forward(&h)?)?)?
    }
}
