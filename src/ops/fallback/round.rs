//! The rounding functions.

use candle_core::{Result, Tensor};

use super::series::{self, nearest};
use crate::kernel::curve::definition::Smooth;
use crate::ops::data::working_dtype;
use crate::ops::record::{if_tracked, record};

pub(in crate::ops) fn round_ste_fallback(x: &Tensor) -> Result<Tensor> {
    record("round-ste", [x], nearest(&x.detach())?, |_, grad| {
        Ok([Some(grad.clone())])
    })
}

pub(in crate::ops) fn round_smooth_fallback(
    x: &Tensor,
    smooth: Smooth,
    k: Option<&Tensor>,
) -> Result<Tensor> {
    let dtype = working_dtype(x);
    let curve = move |x: &Tensor| series::curve(&x.detach().to_dtype(dtype)?, smooth);
    let ([y, ..], absent) = (curve(x)?, x.detach());
    let inputs = [x, k.unwrap_or(&absent)];
    record(
        "smooth-round",
        inputs,
        y.to_dtype(x.dtype())?,
        move |[x, k], grad| {
            let ([_, slope, by_k], grad) = (curve(x)?, grad.to_dtype(dtype)?);
            Ok([
                if_tracked(x, || (slope * &grad)?.to_dtype(x.dtype()))?,
                if_tracked(k, || {
                    (by_k * &grad)?
                        .sum_all()?
                        .to_dtype(k.dtype())?
                        .reshape(k.shape())
                })?,
            ])
        },
    )
}
