//! The parts of a transformer block.

use candle_core::{D, Result, Tensor};
use candle_nn::rotary_emb::rope_slow;

#[cfg(feature = "llm")]
use crate::kernel::layer::gate::{Activation, GELU};
use crate::ops::data::working_dtype;
use crate::ops::record::{if_tracked, record};

pub(in crate::ops) fn rms_norm_fallback(x: &Tensor, weight: &Tensor, eps: f32) -> Result<Tensor> {
    let dtype = working_dtype(x);
    let wide = move |t: &Tensor| t.detach().to_dtype(dtype);
    // Each row at a root mean square of 1, and what it was divided by.
    let normalize = move |x: &Tensor| {
        let x = wide(x)?;
        let size = (x.sqr()?.mean_keepdim(D::Minus1)? + f64::from(eps))?.sqrt()?;
        x.broadcast_div(&size).map(|unit| (unit, size))
    };
    let y = normalize(x)?
        .0
        .broadcast_mul(&wide(weight)?)?
        .to_dtype(x.dtype())?;
    record("rms-norm", [x, weight], y, move |[x, weight], grad| {
        let ((unit, size), grad) = (normalize(x)?, wide(grad)?);
        let by_x = || {
            let by_unit = grad.broadcast_mul(&wide(weight)?)?;
            let radial = unit.broadcast_mul(&(&by_unit * &unit)?.mean_keepdim(D::Minus1)?)?;
            (by_unit - radial)?
                .broadcast_div(&size)?
                .to_dtype(x.dtype())
        };
        let by_weight = || {
            (&grad * &unit)?
                .reshape(((), weight.elem_count()))?
                .sum(0)?
                .to_dtype(weight.dtype())
        };
        Ok([if_tracked(x, by_x)?, if_tracked(weight, by_weight)?])
    })
}

/// `x` is `[batch, heads, positions, size]`. The tables get no gradient.
pub(in crate::ops) fn rope_fallback(x: &Tensor, cos: &Tensor, sin: &Tensor) -> Result<Tensor> {
    let (cos, sin) = (cos.detach(), sin.detach());
    record(
        "rope",
        [x],
        rope_slow(&x.detach(), &cos, &sin)?,
        move |_, grad| Ok([Some(rope_slow(grad, &cos, &sin.neg()?)?)]),
    )
}

#[cfg(feature = "llm")]
pub(in crate::ops) fn gated_fallback(
    activation: Activation,
    gate: &Tensor,
    up: &Tensor,
) -> Result<Tensor> {
    let open = match activation {
        Activation::Silu => gate.detach().silu()?,
        Activation::Gelu => gate.detach().gelu()?,
        Activation::GeluErf => return gate.gelu_erf()? * up,
    };
    record(
        "gated",
        [gate, up],
        (open * up.detach())?,
        move |[gate, up], grad| {
            // Both are `x * sigmoid(z)`. These are `z`, and `x` times its slope.
            let (x, [linear, cubic]) = (gate.detach(), GELU.map(f64::from));
            let [z, pace] = match activation {
                Activation::Silu => [x.clone(), x.clone()],
                _ => {
                    let square = x.sqr()?;
                    [
                        (square.affine(cubic, linear)? * &x)?,
                        (square.affine(3.0 * cubic, linear)? * &x)?,
                    ]
                }
            };
            let open = candle_nn::ops::sigmoid(&z)?;
            let slope = ((pace * open.affine(-1.0, 1.0)?)?.affine(1.0, 1.0)? * &open)?;
            Ok([
                Some(((slope * up.detach())? * grad)?),
                Some(((x * open)? * grad)?),
            ])
        },
    )
}

/// Causal attention on `[batch, positions, heads * size]`.
#[cfg(feature = "llm")]
pub(in crate::ops) fn attention_fallback(
    inputs: [&Tensor; 3],
    size: usize,
    window: usize,
) -> Result<Tensor> {
    let (batch, positions, _) = inputs[0].dims3()?;
    let (kv_heads, factor) = (inputs[1].dim(2)? / size, (size as f64).sqrt().recip());
    // The queries that share a key head follow each other as the rows of one matrix.
    let split = move |t: &Tensor| {
        let heads = t
            .detach()
            .reshape((batch, positions, (), size))?
            .transpose(1, 2)?;
        heads.reshape((batch, kv_heads, (), size))
    };
    let join = move |t: Tensor| {
        let heads = t.reshape((batch, (), positions, size))?.transpose(1, 2)?;
        heads.reshape((batch, positions, ()))
    };
    let probabilities = move |q: &Tensor, k: &Tensor| {
        let scores = (q * factor)?.matmul(&k.t()?)?;
        let places = Tensor::arange(0, positions as i64, q.device())?;
        let ages = places.unsqueeze(1)?.broadcast_sub(&places)?;
        let is_seen = (ages.ge(0i64)? * ages.lt(window.min(positions) as i64)?)?;
        let mask = is_seen.to_dtype(q.dtype())?.log()?;
        let masked = scores
            .reshape(((), positions, positions))?
            .broadcast_add(&mask)?;
        candle_nn::ops::softmax_last_dim(&masked)?.reshape(scores.shape())
    };
    let [q, k, v] = inputs.map(split);
    let y = join(probabilities(&q?, &k?)?.matmul(&v?)?)?;
    record("attention", inputs, y, move |[q, k, v], grad| {
        let (q, k, v, grad) = (split(q)?, split(k)?, split(v)?, split(grad)?);
        let (p, by_p) = (probabilities(&q, &k)?, grad.matmul(&v.t()?)?);
        let by_scores = (by_p.broadcast_sub(&(&by_p * &p)?.sum_keepdim(3)?)? * &p)?;
        Ok([
            Some(join((by_scores.matmul(&k)? * factor)?)?),
            Some(join((by_scores.t()?.matmul(&q)? * factor)?)?),
            Some(join(p.t()?.matmul(&grad)?)?),
        ])
    })
}
