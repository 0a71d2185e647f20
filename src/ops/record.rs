//! The one candle custom op behind every fused function: a result and its backward pass.

use std::sync::Mutex;

use candle_core::{
    CpuStorage, CustomOp1, CustomOp2, CustomOp3, Error, Layout, Result, Shape, Tensor,
};

use super::data::untracked;

type Backward<const N: usize> =
    dyn Fn([&Tensor; N], &Tensor) -> Result<[Option<Tensor>; N]> + Send + Sync;

pub(super) struct Recorded<const N: usize> {
    name: &'static str,
    /// Handed to candle by the forward pass, so the graph holds nothing but the inputs.
    output: Mutex<Option<(CpuStorage, Shape)>>,
    backward: Box<Backward<N>>,
}

/// Makes `output` a node of the graph. `backward` maps the inputs and the output's gradient to
/// theirs. It must give one for every tracked input: candle panics on a missing one.
pub(super) fn record<const N: usize>(
    name: &'static str,
    inputs: [&Tensor; N],
    (storage, shape): (CpuStorage, Shape),
    backward: impl Fn([&Tensor; N], &Tensor) -> Result<[Option<Tensor>; N]> + Send + Sync + 'static,
) -> Result<Tensor>
where
    Recorded<N>: Apply<N>,
{
    if !inputs.iter().any(|input| input.track_op()) {
        return Ok(untracked(storage, shape));
    }
    let output = Mutex::new(Some((storage, shape)));
    Recorded {
        name,
        output,
        backward: Box::new(backward),
    }
    .apply(inputs)
}

/// The gradient of `input`, computed only if the graph needs it.
pub(super) fn if_tracked(
    input: &Tensor,
    gradient: impl FnOnce() -> Result<Tensor>,
) -> Result<Option<Tensor>> {
    input.track_op().then(gradient).transpose()
}

pub(super) trait Apply<const N: usize> {
    fn apply(self, inputs: [&Tensor; N]) -> Result<Tensor>;
}

impl Apply<1> for Recorded<1> {
    fn apply(self, [a]: [&Tensor; 1]) -> Result<Tensor> {
        a.apply_op1(self)
    }
}

impl Apply<2> for Recorded<2> {
    fn apply(self, [a, b]: [&Tensor; 2]) -> Result<Tensor> {
        a.apply_op2(b, self)
    }
}

impl Apply<3> for Recorded<3> {
    fn apply(self, [a, b, c]: [&Tensor; 3]) -> Result<Tensor> {
        a.apply_op3(b, c, self)
    }
}

impl<const N: usize> Recorded<N> {
    fn take(&self) -> Result<(CpuStorage, Shape)> {
        let output = self.output.lock().ok().and_then(|mut output| output.take());
        output.ok_or_else(|| Error::msg(format!("{} ran twice", self.name)))
    }
}

impl CustomOp1 for Recorded<1> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn cpu_fwd(&self, _: &CpuStorage, _: &Layout) -> Result<(CpuStorage, Shape)> {
        self.take()
    }

    fn bwd(&self, a: &Tensor, _: &Tensor, grad: &Tensor) -> Result<Option<Tensor>> {
        (self.backward)([a], grad).map(|[a]| a)
    }
}

impl CustomOp2 for Recorded<2> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn cpu_fwd(
        &self,
        _: &CpuStorage,
        _: &Layout,
        _: &CpuStorage,
        _: &Layout,
    ) -> Result<(CpuStorage, Shape)> {
        self.take()
    }

    fn bwd(
        &self,
        a: &Tensor,
        b: &Tensor,
        _: &Tensor,
        grad: &Tensor,
    ) -> Result<(Option<Tensor>, Option<Tensor>)> {
        (self.backward)([a, b], grad).map(Into::into)
    }
}

impl CustomOp3 for Recorded<3> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn cpu_fwd(
        &self,
        _: &CpuStorage,
        _: &Layout,
        _: &CpuStorage,
        _: &Layout,
        _: &CpuStorage,
        _: &Layout,
    ) -> Result<(CpuStorage, Shape)> {
        self.take()
    }

    fn bwd(
        &self,
        a: &Tensor,
        b: &Tensor,
        c: &Tensor,
        _: &Tensor,
        grad: &Tensor,
    ) -> Result<(Option<Tensor>, Option<Tensor>, Option<Tensor>)> {
        (self.backward)([a, b, c], grad).map(Into::into)
    }
}
