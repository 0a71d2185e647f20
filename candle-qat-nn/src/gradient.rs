//! Attention in plain tensor ops, for the gradient of candle's fused forms.

use candle_core::{D, Result, Tensor};

/// What is done to the scores before their softmax.
pub(crate) struct Scores<'a> {
    pub(crate) scale: f32,
    pub(crate) cap: Option<f32>,
    /// If a query sees no later key: the position of the first query.
    pub(crate) causal_from: Option<usize>,
    pub(crate) mask: Option<&'a Tensor>,
}

/// `value`, with the gradient of attention over `[batch, heads, positions, size]`.
pub(crate) fn of_attention(value: Tensor, [q, k, v]: [&Tensor; 3], how: Scores) -> Result<Tensor> {
    let ((_, heads, queries, _), (_, kv_heads, keys, _)) = (q.dims4()?, k.dims4()?);
    let owners = Tensor::from_iter(
        (0..heads).map(|head| (head * kv_heads / heads) as u32),
        q.device(),
    )?;
    let shared = |x: &Tensor| x.contiguous()?.index_select(&owners, 1);
    let mut scores = (q.contiguous()?.matmul(&shared(k)?.t()?)? * f64::from(how.scale))?;
    if let Some(cap) = how.cap.map(f64::from) {
        scores = ((scores / cap)?.tanh()? * cap)?;
    }
    if let Some(first) = how.causal_from {
        let hidden = |at: usize| {
            if at % keys > at / keys + first {
                f32::NEG_INFINITY
            } else {
                0.0
            }
        };
        let mask = Tensor::from_iter((0..queries * keys).map(hidden), q.device())?;
        scores = scores.broadcast_add(&mask.reshape((queries, keys))?.to_dtype(q.dtype())?)?;
    }
    if let Some(mask) = how.mask {
        scores = scores.broadcast_add(mask)?;
    }
    let fallback = candle_nn::ops::softmax(&scores, D::Minus1)?
        .matmul(&shared(v)?)?
        .to_dtype(value.dtype())?;
    value + (&fallback - fallback.detach())?
}
