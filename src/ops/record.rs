//! The one candle custom op behind every fused function: a result and its backward pass.

use std::sync::Mutex;

use candle_core::{Context, CpuStorage, CustomOp3, Error, Layout, Result, Shape, Tensor};

use super::data::untracked;

/// The inputs that a candle op can have.
const EDGES: usize = 3;

/// Maps the gradient of the output to those of the edges.
type Backward = dyn Fn(&Tensor) -> Result<Vec<Tensor>> + Send + Sync;

struct Recorded {
    name: &'static str,
    /// Handed to candle by the forward pass, so the graph does not hold it twice.
    output: Mutex<Option<(CpuStorage, Shape)>>,
    backward: Box<Backward>,
}

/// Makes `output` a node of the graph. `backward` maps the inputs and the output's gradient to
/// theirs, and must give one for every tracked input. Of more than three tracked inputs, the third
/// and later ones are copied into one tensor, so they should be small, and need one dtype.
pub(super) fn record<const N: usize>(
    name: &'static str,
    inputs: [&Tensor; N],
    (storage, shape): (CpuStorage, Shape),
    backward: impl Fn([&Tensor; N], &Tensor) -> Result<[Option<Tensor>; N]> + Send + Sync + 'static,
) -> Result<Tensor> {
    let tracked = inputs.into_iter().filter(|input| input.track_op());
    let mut edges = joined(tracked.cloned().collect())?;
    let Some(unused) = edges.first().map(Tensor::detach) else {
        return Ok(untracked(storage, shape));
    };
    edges.resize(EDGES, unused);
    let inputs = inputs.map(Tensor::clone);
    let op = Recorded {
        name,
        output: Mutex::new(Some((storage, shape))),
        backward: Box::new(move |grad| {
            let gradients = backward(inputs.each_ref(), grad)?.into_iter().zip(&inputs);
            let needed = gradients
                .filter(|(_, input)| input.track_op())
                .map(|(gradient, _)| {
                    gradient.with_context(|| format!("{name} left out a gradient"))
                });
            joined(needed.collect::<Result<_>>()?)
        }),
    };
    edges[0].apply_op3(&edges[1], &edges[2], op)
}

/// At most [`EDGES`] tensors: those that are too many are joined to the last.
fn joined(mut tensors: Vec<Tensor>) -> Result<Vec<Tensor>> {
    if tensors.len() > EDGES {
        let rest = tensors
            .drain(EDGES - 1..)
            .map(|tensor| tensor.flatten_all());
        let rest = rest.collect::<Result<Vec<_>>>()?;
        tensors.push(Tensor::cat(&rest, 0)?);
    }
    Ok(tensors)
}

/// The gradient of `input`, computed only if the graph needs it.
pub(super) fn if_tracked(
    input: &Tensor,
    gradient: impl FnOnce() -> Result<Tensor>,
) -> Result<Option<Tensor>> {
    input.track_op().then(gradient).transpose()
}

impl CustomOp3 for Recorded {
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
        let output = self.output.lock().ok().and_then(|mut output| output.take());
        output.ok_or_else(|| Error::msg(format!("{} ran twice", self.name)))
    }

    fn bwd(
        &self,
        _: &Tensor,
        _: &Tensor,
        _: &Tensor,
        _: &Tensor,
        grad: &Tensor,
    ) -> Result<(Option<Tensor>, Option<Tensor>, Option<Tensor>)> {
        let mut gradients = (self.backward)(grad)?.into_iter();
        Ok((gradients.next(), gradients.next(), gradients.next()))
    }
}
