//! Gives a gradient to a value that one of candle's fused ops computed without one.

use candle_core::{D, DType, Error, Result, Tensor, Var};

use super::data::{fusable, like, with_slices};
use super::record::record_with_output;
use crate::kernel::layer::row_gradients;

/// `value` as one node of the graph, if any of the `inputs` is tracked. `backward` maps
/// them, the value and its gradient to their gradients.
pub fn with_gradient<const N: usize>(
    value: Tensor,
    inputs: [&Tensor; N],
    backward: impl Fn([&Tensor; N], &Tensor, &Tensor) -> Result<[Tensor; N]> + Send + Sync + 'static,
) -> Result<Tensor> {
    record_with_output("attached", inputs, value, move |inputs, value, grad| {
        Ok(backward(inputs.map(Tensor::detach).each_ref(), &value.detach(), grad)?.map(Some))
    })
}

/// `value`, which is the softmax of `x` along `dim`, with its gradient.
pub fn with_softmax_gradient(value: Tensor, x: &Tensor, dim: usize) -> Result<Tensor> {
    with_gradient(value, [x], move |_, y, grad| {
        if dim + 1 == y.rank() && fusable(&[y, grad]) {
            let width = y.dim(dim)?;
            return with_slices([y, grad], |[ys, grad]| {
                [like(row_gradients::softmax(ys, grad, width), y)]
            });
        }
        Ok([(y * grad.broadcast_sub(&(y * grad)?.sum_keepdim(dim)?)?)?])
    })
}

/// `value`, which is the LayerNorm or RmsNorm of `x`, with its gradients.
pub fn with_norm_gradient(
    value: Tensor,
    x: &Tensor,
    weight: &Tensor,
    bias: Option<&Tensor>,
    remove_mean: bool,
    eps: f64,
) -> Result<Tensor> {
    let absent = weight.detach();
    with_gradient(
        value,
        [x, weight, bias.unwrap_or(&absent)],
        move |[x, weight, bias], _, grad| {
            let is_row = [weight, bias]
                .iter()
                .all(|part| part.dims() == &x.dims()[x.rank() - 1..]);
            if !is_row || !fusable(&[x, weight, bias, grad]) {
                return norm_fallback([x, weight, bias], grad, remove_mean, eps);
            }
            let [by_x, by_weight, by_bias] = with_slices([x, weight, grad], |all| {
                row_gradients::layer_norm(all, remove_mean, eps as f32)
            })?;
            Ok([like(by_x, x), like(by_weight, weight), like(by_bias, bias)])
        },
    )
}

fn norm_fallback(
    inputs: [&Tensor; 3],
    grad: &Tensor,
    remove_mean: bool,
    eps: f64,
) -> Result<[Tensor; 3]> {
    let wide = if inputs[0].dtype() == DType::F64 {
        DType::F64
    } else {
        DType::F32
    };
    let [x, weight, bias] = inputs.map(|input| Var::from_tensor(&input.to_dtype(wide)?));
    let vars = [x?, weight?, bias?];
    let mut x = vars[0].as_tensor().clone();
    if remove_mean {
        x = x.broadcast_sub(&x.mean_keepdim(D::Minus1)?)?;
    }
    let y = x.broadcast_div(&(x.sqr()?.mean_keepdim(D::Minus1)? + eps)?.sqrt()?)?;
    let grads =
        (y.broadcast_mul(&vars[1])?.broadcast_add(&vars[2])? * grad.to_dtype(wide)?)?.backward()?;
    let by = |i: usize| {
        grads
            .get(&vars[i])
            .ok_or_else(|| Error::msg("a norm lost a gradient"))?
            .detach()
            .to_dtype(inputs[i].dtype())
    };
    Ok([by(0)?, by(1)?, by(2)?])
}
