//! `x wᵀ + b`.

use candle_core::{Result, Tensor};

use crate::ops::products::factor_dtype;
use crate::ops::record::{if_tracked, record};

pub(in crate::ops) fn linear_fallback(
    x: &Tensor,
    weight: &Tensor,
    bias: Option<&Tensor>,
) -> Result<Tensor> {
    let (outputs, inputs) = weight.dims2()?;
    let leading = &x.dims()[..x.rank() - 1];
    let (rows, dtype, narrow) = (
        leading.iter().product::<usize>(),
        x.dtype(),
        factor_dtype(x),
    );
    let factor =
        move |t: &Tensor, shape: (usize, usize)| t.detach().to_dtype(narrow)?.reshape(shape);
    let w = move |weight: &Tensor| factor(weight, (outputs, inputs));
    let mut y = factor(x, (rows, inputs))?
        .matmul(&w(weight)?.t()?)?
        .to_dtype(dtype)?;
    if let Some(bias) = bias {
        y = y.broadcast_add(&bias.detach())?;
    }
    let (y, absent) = (y.reshape([leading, &[outputs]].concat())?, weight.detach());
    record(
        "linear",
        [x, weight, bias.unwrap_or(&absent)],
        y,
        move |[x, weight, bias], grad| {
            let by_y = factor(grad, (rows, outputs))?;
            Ok([
                if_tracked(x, || {
                    by_y.matmul(&w(weight)?)?
                        .to_dtype(dtype)?
                        .reshape(x.shape())
                })?,
                if_tracked(weight, || {
                    by_y.t()?
                        .matmul(&factor(x, (rows, inputs))?)?
                        .to_dtype(dtype)
                })?,
                if_tracked(bias, || grad.reshape((rows, outputs))?.sum(0))?,
            ])
        },
    )
}
