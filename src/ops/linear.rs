//! `x wᵀ + b` as one node of the graph, computing only the gradients that are needed.

use candle_core::{CpuStorage, Result, Shape, Tensor, bail};

use super::data::{fusable, in_one_dtype, like, with_slices};
use super::fallback::linear::linear_fallback;
use super::fused::Fused;
use super::products::multiplier;
use super::quantization::Quantization;
use super::record::{if_tracked, record};
use crate::kernel::layer::matmul::matrix::Matrix;
use crate::kernel::layer::matmul::product::Multiplier;
use crate::kernel::layer::rowwise::add_up;

/// With these features candle's matmul is the vendor's, which is the one to use.
const VENDOR_BLAS: bool = cfg!(any(feature = "mkl", feature = "accelerate"));

pub(super) fn check_input(x: &Tensor, inputs: usize) -> Result<()> {
    if x.dims().last() != Some(&inputs) {
        bail!(
            "the input has shape {:?}, but its last dimension must be {inputs}",
            x.dims()
        )
    }
    Ok(())
}

/// The sizes of one call.
#[derive(Clone, Copy)]
struct Product {
    rows: usize,
    inputs: usize,
    outputs: usize,
    multiplier: Multiplier,
}

impl Product {
    /// `None` if the fused kernels do not apply.
    fn plan(x: &Tensor, weight: &Tensor, bias: Option<&Tensor>) -> Result<Option<Self>> {
        let (outputs, inputs) = weight.dims2()?;
        check_input(x, inputs)?;
        let fits = !VENDOR_BLAS && fusable(&[x, weight, bias.unwrap_or(weight)]);
        Ok(fits.then(|| Self {
            rows: x.elem_count() / inputs,
            inputs,
            outputs,
            multiplier: multiplier(),
        }))
    }

    fn forward(self, x: &Tensor, w: &[f32], bias: Option<&Tensor>) -> Result<(CpuStorage, Shape)> {
        let w = Matrix::new(w, self.outputs, self.inputs).t();
        let mut y = with_slices([x], |[x]| {
            self.multiplier
                .product(Matrix::new(x, self.rows, self.inputs), w)
        })?;
        if let Some(bias) = bias {
            with_slices([bias], |[b]: [&[f32]; 1]| {
                for row in y.chunks_mut(self.outputs) {
                    row.iter_mut().zip(b).for_each(|(y, b)| *y += b);
                }
            })?;
        }
        let mut dims = x.dims().to_vec();
        dims[x.rank() - 1] = self.outputs;
        Ok((CpuStorage::F32(y), dims.into()))
    }

    /// The gradients of `x` and the bias.
    fn by_others(
        self,
        [x, b]: [&Tensor; 2],
        w: &[f32],
        grad: &[f32],
    ) -> Result<[Option<Tensor>; 2]> {
        let by_y = Matrix::new(grad, self.rows, self.outputs);
        let by_x = || {
            self.multiplier
                .product(by_y, Matrix::new(w, self.outputs, self.inputs))
        };
        let by_b = || add_up(grad.chunks(self.outputs), self.outputs);
        Ok([
            if_tracked(x, || Ok(like(by_x(), x)))?,
            if_tracked(b, || Ok(like(by_b(), b)))?,
        ])
    }

    fn by_weight(self, x: &[f32], grad: &[f32]) -> Vec<f32> {
        let by_y = Matrix::new(grad, self.rows, self.outputs);
        self.multiplier
            .product(by_y.t(), Matrix::new(x, self.rows, self.inputs))
    }
}

/// The result has the dtype of `x`, whatever those of the others.
pub(crate) fn linear(x: &Tensor, weight: &Tensor, bias: Option<&Tensor>) -> Result<Tensor> {
    in_one_dtype(x, [weight], bias, |x, [weight], bias| {
        plain(x, weight, bias)
    })
}

fn plain(x: &Tensor, weight: &Tensor, bias: Option<&Tensor>) -> Result<Tensor> {
    let Some(plan) = Product::plan(x, weight, bias)? else {
        return linear_fallback(x, weight, bias);
    };
    let output = with_slices([weight], |[w]| plan.forward(x, w, bias))??;
    let absent = weight.detach();
    let needs_x = x.track_op() || weight.track_op();
    let x = if needs_x { x } else { &absent };
    let inputs = [x, weight, bias.unwrap_or(&absent)];
    record("linear", inputs, output, move |[x, w, b], grad| {
        with_slices([x, w, grad], |[xs, ws, grad]| {
            let [by_x, by_b] = plan.by_others([x, b], ws, grad)?;
            let by_w = if_tracked(w, || Ok(like(plan.by_weight(xs, grad), w)))?;
            Ok([by_x, by_w, by_b])
        })?
    })
}

/// The product of two matrices that are outside any graph.
pub(crate) fn product(a: &Tensor, b: &Tensor) -> Result<Tensor> {
    let ((rows, inner), (others, columns)) = (a.dims2()?, b.dims2()?);
    if VENDOR_BLAS || inner != others || !fusable(&[a, b]) {
        return a.matmul(b);
    }
    let values = with_slices([a, b], |[a, b]| {
        multiplier().product(Matrix::new(a, rows, inner), Matrix::new(b, inner, columns))
    })?;
    Tensor::from_vec(values, (rows, columns), a.device())
}

/// [`linear`] with the weight that `spec` makes of `latent`. As one node, it spares the graph an
/// edge of the weight's size.
pub(crate) fn quantized_linear(
    x: &Tensor,
    (spec, latent): (&Quantization, &Tensor),
    bias: Option<&Tensor>,
) -> Result<Tensor> {
    let trains = latent.track_op() || spec.is_tracked();
    let Some(plan) = Product::plan(x, latent, bias)?.filter(|_| trains) else {
        return linear(x, &spec.apply(latent)?, bias);
    };
    let op = Fused::new(spec, latent)?;
    let weight = op.forward::<f32>()?;
    let output = plan.forward(x, &weight, bias)?;
    let weight = if x.track_op() { weight } else { Vec::new() };
    let ([latent, scale, zero_point, k], absent) = (&op.inputs(), latent.detach());
    let inputs = [x, latent, scale, zero_point, k, bias.unwrap_or(&absent)];
    record(
        "quantized-linear",
        inputs,
        output,
        move |[x, .., b], grad| {
            op.announce_gradient()?;
            with_slices([x, grad], |[xs, grad]| {
                let [by_x, by_b] = plan.by_others([x, b], &weight, grad)?;
                let [by_latent, by_scale, by_zero, by_k] =
                    op.backward(&plan.by_weight(xs, grad))?;
                Ok([by_x, by_latent, by_scale, by_zero, by_k, by_b])
            })?
        },
    )
}
