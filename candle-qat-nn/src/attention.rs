//! Attention on the CPU, with candle's values and with a gradient.

use candle_core::{Result, Tensor, WithDType, bail};
pub use candle_nn::attention::*;

use crate::gradient::{Scores, of_attention};

/// As [`candle_nn::attention::flash_attn`].
pub fn flash_attn<T: WithDType + num_traits::Float>(
    q: &Tensor,
    k: &Tensor,
    v: &Tensor,
    softmax_scale: f32,
    attn_mask: AttnMask,
    max_bias: Option<f32>,
    softcap: Option<f32>,
) -> Result<Tensor> {
    let fused = |[q, k, v]: [Tensor; 3]| {
        candle_nn::attention::flash_attn::<T>(
            &q,
            &k,
            &v,
            softmax_scale,
            attn_mask.clone(),
            max_bias,
            softcap,
        )
    };
    let value = fused([q, k, v].map(Tensor::detach))?;
    if ![q, k, v].iter().any(|x| x.track_op()) {
        return Ok(value);
    }
    if max_bias.is_some_and(|bias| bias > 0.0) {
        bail!(
            "flash_attn has no gradient with ALiBi; freeze the layers before it, or use matmul and softmax"
        )
    }
    let mask = match &attn_mask {
        AttnMask::Mask(mask) => Some(mask.reshape((q.dim(1)?, k.dim(1)?))?),
        _ => None,
    };
    let how = Scores {
        scale: softmax_scale,
        cap: softcap.filter(|&cap| cap != 0.0),
        causal_from: attn_mask.is_causal().then(|| attn_mask.kv_offset()),
        mask: mask.as_ref(),
    };
    of_attention(
        value,
        [
            &q.transpose(1, 2)?,
            &k.transpose(1, 2)?,
            &v.transpose(1, 2)?,
        ],
        how,
    )
}
