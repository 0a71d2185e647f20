//! Ops that change no value, and exist for their backward pass.

use candle_core::{CpuStorage, CustomOp1, DType, Device, Layout, Result, Shape, Tensor, Var};

use super::record::{backward, record};

/// `x`, which calls `notice` whenever a gradient passes back through it. An error ends that pass.
pub(crate) fn on_backward(
    x: &Tensor,
    notice: impl Fn() -> Result<()> + Send + Sync + 'static,
) -> Result<Tensor> {
    struct Notice<F>(F);
    impl<F: Fn() -> Result<()>> CustomOp1 for Notice<F> {
        fn name(&self) -> &'static str {
            "notice"
        }

        fn cpu_fwd(&self, zero: &CpuStorage, layout: &Layout) -> Result<(CpuStorage, Shape)> {
            Ok((zero.clone(), layout.shape().clone()))
        }

        fn bwd(&self, _: &Tensor, _: &Tensor, _: &Tensor) -> Result<Option<Tensor>> {
            self.0().map(|()| None)
        }
    }
    let zero = Var::zeros((), DType::F32, &Device::Cpu)?.apply_op1(Notice(notice))?;
    x.broadcast_add(&zero.to_device(x.device())?.to_dtype(x.dtype())?)
}

/// A node of the graph that outlasts a step, for code that needs a `&Tensor`. Its owner writes
/// `compute()` into it before each use, and its backward pass is that of `compute`.
///
/// `vars` are all the variables of `compute`, and the result has the shape of the first.
pub(crate) fn standing_for(
    vars: Vec<Var>,
    compute: impl Fn() -> Result<Tensor> + Send + Sync + 'static,
) -> Result<Tensor> {
    let (first, rest) = (
        vars[0].clone(),
        joined(&vars, |var| Ok(var.as_tensor().clone()))?,
    );
    record(
        "standing",
        [&first, &rest],
        first.zeros_like()?,
        move |_, grad| {
            let grads = backward(&(compute()? * grad)?)?;
            let by = |var: &Var| {
                grads
                    .get(var)
                    .map_or_else(|| var.zeros_like(), |grad| Ok(grad.detach()))
            };
            Ok([Some(by(&vars[0])?), Some(joined(&vars, by)?)])
        },
    )
}

/// One vector with a part for each variable but the first.
fn joined(vars: &[Var], part: impl Fn(&Var) -> Result<Tensor>) -> Result<Tensor> {
    let mut parts = vec![Tensor::zeros(1, DType::F32, vars[0].device())?];
    for var in &vars[1..] {
        parts.push(part(var)?.flatten_all()?);
    }
    Tensor::cat(&parts, 0)
}
