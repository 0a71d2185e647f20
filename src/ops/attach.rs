//! Gives a gradient to a value that one of candle's fused ops computed without one.

use std::sync::Mutex;

use candle_core::backend::BackendStorage;
use candle_core::{
    CpuStorage, CudaStorage, CustomOp3, D, DType, Error, Layout, MetalStorage, Result, Shape,
    Storage, Tensor,
};

use super::data::{fusable, like, with_slices};
use crate::kernel::layer::row_gradients;

/// Maps the inputs, the output and its gradient to the gradients of the inputs.
type Backward = dyn Fn([&Tensor; 3], &Tensor, &Tensor) -> Result<Vec<Tensor>> + Send + Sync;

struct Attached {
    /// Copied by the forward pass and then let go, so the graph does not hold it twice.
    value: Mutex<Option<Tensor>>,
    backward: Box<Backward>,
}

impl Attached {
    fn copy<S: BackendStorage>(&self, pick: fn(&Storage) -> Option<&S>) -> Result<(S, Shape)> {
        let value = self.value.lock().ok().and_then(|mut value| value.take());
        let value = value.ok_or_else(|| Error::msg("an attached value was read twice"))?;
        let (storage, layout) = value.storage_and_layout();
        let storage = pick(&storage)
            .ok_or_else(|| Error::msg("a value and its inputs are on different devices"))?;
        Ok((storage.affine(layout, 1.0, -0.0)?, value.shape().clone()))
    }
}

macro_rules! forward {
    ($method:ident, $storage:ty, $device:ident) => {
        fn $method(
            &self,
            _: &$storage,
            _: &Layout,
            _: &$storage,
            _: &Layout,
            _: &$storage,
            _: &Layout,
        ) -> Result<($storage, Shape)> {
            self.copy(|storage| match storage {
                Storage::$device(storage) => Some(storage),
                _ => None,
            })
        }
    };
}

impl CustomOp3 for Attached {
    fn name(&self) -> &'static str {
        "attached"
    }

    forward!(cpu_fwd, CpuStorage, Cpu);
    forward!(cuda_fwd, CudaStorage, Cuda);
    forward!(metal_fwd, MetalStorage, Metal);

    fn bwd(
        &self,
        a: &Tensor,
        b: &Tensor,
        c: &Tensor,
        value: &Tensor,
        grad: &Tensor,
    ) -> Result<(Option<Tensor>, Option<Tensor>, Option<Tensor>)> {
        let all = (self.backward)(
            [a, b, c].map(Tensor::detach).each_ref(),
            &value.detach(),
            grad,
        )?;
        let mut wanted = all
            .into_iter()
            .zip([a, b, c])
            .map(|(by, input)| input.track_op().then_some(by));
        let mut next = || wanted.next().flatten();
        Ok((next(), next(), next()))
    }
}

/// `value` as one node of the graph, if any of up to three `inputs` is tracked. `backward` maps
/// them, the value and its gradient to their gradients.
pub fn with_gradient<const N: usize>(
    value: Tensor,
    inputs: [&Tensor; N],
    backward: impl Fn([&Tensor; N], &Tensor, &Tensor) -> Result<[Tensor; N]> + Send + Sync + 'static,
) -> Result<Tensor> {
    const { assert!(N >= 1 && N <= 3) };
    if !inputs.iter().any(|input| input.track_op()) {
        return Ok(value);
    }
    let absent = Tensor::zeros((), value.dtype(), value.device())?;
    let [a, b, c] = std::array::from_fn(|i| inputs.get(i).copied().unwrap_or(&absent));
    let op = Attached {
        value: Mutex::new(Some(value)),
        backward: Box::new(move |inputs, value, grad| {
            Ok(backward(std::array::from_fn(|i| inputs[i]), value, grad)?.into())
        }),
    };
    a.apply_op3(b, c, op)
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
                return norm_twin([x, weight, bias], grad, remove_mean, eps);
            }
            let [by_x, by_weight, by_bias] = with_slices([x, weight, grad], |all| {
                row_gradients::layer_norm(all, remove_mean, eps as f32)
            })?;
            Ok([like(by_x, x), like(by_weight, weight), like(by_bias, bias)])
        },
    )
}

fn norm_twin(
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
    let [x, weight, bias] =
        inputs.map(|input| candle_core::Var::from_tensor(&input.to_dtype(wide)?));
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
