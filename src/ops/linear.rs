//! `x wᵀ + b` as one node of the graph, computing only the gradients that are needed.

use candle_core::{CpuStorage, Module, Result, Tensor, bail};

use super::data::{fusable, like, with_slices};
use super::record::{if_tracked, record};
use crate::kernel::matmul::{Matrix, product};
use crate::kernel::pointwise::add_up;

/// With these features candle's matmul is the vendor's, which is the one to use.
const VENDOR_BLAS: bool = cfg!(any(feature = "mkl", feature = "accelerate"));

pub(crate) fn linear(x: &Tensor, weight: &Tensor, bias: Option<&Tensor>) -> Result<Tensor> {
    let (outputs, inputs) = weight.dims2()?;
    if x.dims().last() != Some(&inputs) {
        bail!(
            "the input has shape {:?}, but its last dimension must be {inputs}",
            x.dims()
        )
    }
    let absent = weight.detach();
    let tensors = [x, weight, bias.unwrap_or(&absent)];
    if VENDOR_BLAS || !fusable(&tensors) {
        return twin(x, weight, bias);
    }
    let rows = x.elem_count() / inputs;
    let y = with_slices(tensors, |[x, w, b]| {
        let mut y = product(
            Matrix::new(x, rows, inputs),
            Matrix::new(w, outputs, inputs).t(),
        );
        if bias.is_some() {
            for row in y.chunks_mut(outputs) {
                row.iter_mut().zip(b).for_each(|(y, b)| *y += b);
            }
        }
        y
    })?;
    let mut dims = x.dims().to_vec();
    dims[x.rank() - 1] = outputs;
    record(
        "linear",
        tensors,
        (CpuStorage::F32(y), dims.into()),
        move |[x, w, b], grad| {
            with_slices([x, w, grad], |[xs, ws, grad]| {
                let by_y = Matrix::new(grad, rows, outputs);
                Ok([
                    if_tracked(x, || {
                        Ok(like(product(by_y, Matrix::new(ws, outputs, inputs)), x))
                    })?,
                    if_tracked(w, || {
                        Ok(like(product(by_y.t(), Matrix::new(xs, rows, inputs)), w))
                    })?,
                    if_tracked(b, || Ok(like(add_up(grad.chunks(outputs), outputs), b)))?,
                ])
            })?
        },
    )
}

pub(super) fn twin(x: &Tensor, weight: &Tensor, bias: Option<&Tensor>) -> Result<Tensor> {
    let mut dims = x.dims().to_vec();
    let rows: usize = dims[..x.rank() - 1].iter().product();
    dims[x.rank() - 1] = weight.dim(0)?;
    // Flat, because candle would otherwise make a gradient of the weight for each batch entry.
    let flat = x.reshape((rows, weight.dim(1)?))?;
    candle_nn::Linear::new(weight.clone(), bias.cloned())
        .forward(&flat)?
        .reshape(dims)
}
