//! The parts of a transformer block that candle fuses without a gradient.

use candle_core::{CpuStorage, D, Result, Tensor, bail};

use super::data::{fusable, in_one_dtype, like, with_slices};
#[cfg(feature = "llm")]
use super::fallback::transformer::{attention_fallback, gated_fallback};
use super::fallback::transformer::{rms_norm_fallback, rope_fallback};
#[cfg(feature = "llm")]
use super::products::multiplier;
use super::record::{if_tracked, record};
#[cfg(feature = "llm")]
use crate::kernel::layer::attention::{self, Attention};
use crate::kernel::layer::gate::{self, Activation};
use crate::kernel::layer::rowwise;

fn same_shape(y: Vec<f32>, x: &Tensor) -> (CpuStorage, candle_core::Shape) {
    (CpuStorage::F32(y), x.shape().clone())
}

pub(crate) fn rms_norm(x: &Tensor, weight: &Tensor, eps: f32) -> Result<Tensor> {
    if x.dim(D::Minus1)? != weight.dims1()? {
        bail!(
            "RmsNorm: the input has shape {:?}, but its last dimension must be {}",
            x.dims(),
            weight.elem_count()
        )
    }
    in_one_dtype(x, [weight], None, |x, [weight], _| {
        normalize(x, weight, eps)
    })
}

fn normalize(x: &Tensor, weight: &Tensor, eps: f32) -> Result<Tensor> {
    if !fusable(&[x, weight]) {
        return rms_norm_fallback(x, weight, eps);
    }
    let y = with_slices([x, weight], |[x, weight]| rowwise::rms_norm(x, weight, eps))?;
    record(
        "rms-norm",
        [x, weight],
        same_shape(y, x),
        move |[x, weight], grad| {
            let [by_x, by_weight] = with_slices([x, weight, grad], |[x, w, grad]| {
                rowwise::rms_norm_backward(x, w, eps, grad)
            })?;
            Ok([
                if_tracked(x, || Ok(like(by_x, x)))?,
                if_tracked(weight, || Ok(like(by_weight, weight)))?,
            ])
        },
    )
}

/// Rotary position embedding with a gradient, in place of `candle_nn::rotary_emb::rope`.
///
/// `x` is `[batch, heads, positions, size]`. `cos` and `sin` are `[positions, size / 2]`, or have
/// more positions. Element `i` of a head turns with element `i + size / 2`.
pub fn rope(x: &Tensor, cos: &Tensor, sin: &Tensor) -> Result<Tensor> {
    let (_, _, positions, size) = x.dims4()?;
    let (known, half) = cos.dims2()?;
    if cos.dims() != sin.dims() || known < positions || 2 * half != size {
        bail!(
            "rope: cos {:?} and sin {:?} must both be [{positions} or more, {size} / 2]",
            cos.dims(),
            sin.dims()
        )
    }
    in_one_dtype(x, [cos, sin], None, |x, [cos, sin], _| {
        if cos.track_op() || sin.track_op() {
            return candle_nn::rotary_emb::rope_slow(x, cos, sin);
        }
        match fusable(&[x, cos, sin]) {
            true => rotate(x, [cos, sin], positions, 1),
            false => rope_fallback(x, cos, sin),
        }
    })
}

/// [`rope`] on `[batch, positions, heads * size]`, the layout that a linear layer gives.
#[cfg(feature = "llm")]
pub(crate) fn rope_rows(x: &Tensor, cos: &Tensor, sin: &Tensor) -> Result<Tensor> {
    let ((batch, positions, width), size) = (x.dims3()?, 2 * cos.dim(1)?);
    if fusable(&[x]) {
        return rotate(x, [cos, sin], positions, width / size);
    }
    let heads = x.reshape((batch, positions, width / size, size))?;
    rope(&heads.transpose(1, 2)?, cos, sin)?
        .transpose(1, 2)?
        .reshape(x.shape())
}

fn rotate(x: &Tensor, [cos, sin]: [&Tensor; 2], positions: usize, heads: usize) -> Result<Tensor> {
    let (cos, sin, half) = (
        cos.narrow(0, 0, positions)?,
        sin.narrow(0, 0, positions)?,
        cos.dim(1)?,
    );
    let turn = move |x: &Tensor, direction: f32| {
        with_slices([x, &cos, &sin], |[x, cos, sin]| {
            rowwise::rope(x, [cos, sin], [heads, half], direction)
        })
    };
    let output = same_shape(turn(x, 1.0)?, x);
    record("rope", [x], output, move |[x], grad| {
        Ok([Some(like(turn(grad, -1.0)?, x))])
    })
}

/// `activation(gate) * up`, for tensors of one shape.
#[cfg(feature = "llm")]
pub(crate) fn gated(activation: Activation, gate: &Tensor, up: &Tensor) -> Result<Tensor> {
    if !fusable(&[gate, up]) || gate.shape() != up.shape() {
        return gated_fallback(activation, gate, up);
    }
    let y = with_slices([gate, up], |all| gate::forward(activation, all))?;
    record(
        "gated",
        [gate, up],
        same_shape(y, gate),
        move |[gate, up], grad| {
            let by = with_slices([gate, up, grad], |[gate, up, grad]| {
                [
                    gate::backward(activation, [gate, grad, up]),
                    gate::forward(activation, [gate, grad]),
                ]
            })?;
            Ok(by.map(|by| Some(like(by, gate))))
        },
    )
}

/// `activation(x)`.
pub(crate) fn activate(activation: Activation, x: &Tensor) -> Result<Tensor> {
    if !fusable(&[x]) {
        return match activation {
            Activation::Silu => x.silu(),
            Activation::Gelu => x.gelu(),
            Activation::GeluErf => x.gelu_erf(),
        };
    }
    let y = with_slices([x], |x| gate::forward(activation, x))?;
    record("activation", [x], same_shape(y, x), move |[x], grad| {
        let by_x = with_slices([x, grad], |all| gate::backward(activation, all))?;
        Ok([Some(like(by_x, x))])
    })
}

/// Causal attention on `[batch, positions, heads * size]`; keys and values may have fewer heads.
/// A query sees `window` positions, its own included.
#[cfg(feature = "llm")]
pub(crate) fn attention(inputs: [&Tensor; 3], size: usize, window: usize) -> Result<Tensor> {
    if !fusable(&inputs) {
        return attention_fallback(inputs, size, window);
    }
    let (batch, positions, width) = inputs[0].dims3()?;
    let kernel = Attention {
        batch,
        positions,
        heads: width / size,
        kv_heads: inputs[1].dim(2)? / size,
        size,
        window,
        multiplier: multiplier(),
    };
    let y = with_slices(inputs, |inputs| kernel.forward(inputs))?;
    record(
        "attention",
        inputs,
        same_shape(y, inputs[0]),
        move |[q, k, v], grad| {
            let [by_q, by_k, by_v] = with_slices([q, k, v, grad], |[q, k, v, grad]| {
                kernel.backward([q, k, v], grad)
            })?;
            Ok([
                Some(like(by_q, q)),
                Some(like(by_k, k)),
                Some(like(by_v, v)),
            ])
        },
    )
}

/// Attention from `[groups, queries, size]` at one position to some of `[groups, positions, size]` keys
/// and values, with no gradient.
#[cfg(feature = "llm")]
pub(crate) fn attend_once(inputs: [&Tensor; 3], seen: std::ops::Range<usize>) -> Result<Tensor> {
    let [q, k, v] = inputs;
    let (groups, _, size) = q.dims3()?;
    if fusable(&inputs) {
        let attend = |inputs: [&[f32]; 3]| attention::attend_once(inputs, [groups, size], seen);
        return Ok(like(with_slices(inputs, attend)?, q));
    }
    let [keys, values] = [k, v].map(|all| all.narrow(1, seen.start, seen.len()));
    let scores = (q / (size as f64).sqrt())?.matmul(&keys?.t()?)?;
    candle_nn::ops::softmax_last_dim(&scores)?.matmul(&values?)
}
