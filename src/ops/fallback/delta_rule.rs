//! The gated delta rule and its convolution in tensor ops, a position at a time.

use candle_core::{Result, Tensor};

use crate::kernel::layer::delta_rule::{DeltaRule, LENGTH_EPS};

/// `state` is `[batch, value heads, key size, value size]`, or none at the start.
pub(crate) fn delta_rule_fallback(
    rule: DeltaRule,
    [inputs, gates]: [&Tensor; 2],
    state: &mut Option<Tensor>,
) -> Result<Tensor> {
    let DeltaRule {
        key_heads,
        value_heads,
        key_size,
        value_size,
    } = rule;
    let ((batch, positions, _), keys) = (inputs.dims3()?, key_heads * key_size);
    let unit = |start: usize| {
        let heads = inputs
            .narrow(2, start, keys)?
            .reshape((batch, positions, key_heads, 1, key_size))?;
        let lengths = (heads.sqr()?.sum_keepdim(4)? + f64::from(LENGTH_EPS))?.sqrt()?;
        heads
            .broadcast_div(&lengths)?
            .repeat((1, 1, 1, rule.group(), 1))?
            .reshape((batch, positions, value_heads, key_size, 1))
    };
    let gate = |start| {
        gates
            .narrow(2, start, value_heads)?
            .reshape((batch, positions, value_heads, 1, 1))
    };
    let values = inputs.narrow(2, 2 * keys, rule.values())?.reshape((
        batch,
        positions,
        value_heads,
        1,
        value_size,
    ))?;
    let all = [
        (unit(0)? / (key_size as f64).sqrt())?,
        unit(keys)?,
        values,
        gate(0)?.exp()?,
        gate(value_heads)?,
    ];
    let empty = || {
        Tensor::zeros(
            (batch, value_heads, key_size, value_size),
            inputs.dtype(),
            inputs.device(),
        )
    };
    let (mut held, mut outputs) = (state.take().map_or_else(empty, Ok)?, Vec::new());
    for position in 0..positions {
        let [query, key, value, decay, beta] =
            all.each_ref().map(|input| input.get_on_dim(1, position));
        let (key, decayed) = (key?, held.broadcast_mul(&decay?)?);
        let miss = (value? - decayed.broadcast_mul(&key)?.sum_keepdim(2)?)?;
        held = (decayed + key.broadcast_mul(&miss.broadcast_mul(&beta?)?)?)?;
        outputs.push(held.broadcast_mul(&query?)?.sum(2)?.flatten_from(1)?);
    }
    *state = Some(held);
    Tensor::stack(&outputs, 1)
}

pub(crate) fn causal_conv_fallback(x: &Tensor, taps: &Tensor) -> Result<Tensor> {
    let (count, positions) = (taps.dim(0)?, x.dim(1)?);
    let padded = x.pad_with_zeros(1, count - 1, 0)?;
    (0..count).try_fold(x.zeros_like()?, |sum, tap| {
        sum + padded
            .narrow(1, tap, positions)?
            .broadcast_mul(&taps.get(tap)?)?
    })
}
