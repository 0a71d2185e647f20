//! The one candle custom op behind every fused function and fallback: a result and its backward pass.

use std::cell::RefCell;
use std::sync::Mutex;

use candle_core::backprop::GradStore;
use candle_core::{
    Context, CpuStorage, CudaStorage, CustomOp3, Layout, MetalStorage, Result, Shape, Storage,
    Tensor, bail,
};

use super::device::DIFFERENT_DEVICES;
use super::output::Output;

/// The inputs that a candle op can have.
const EDGES: usize = 3;

/// Maps the output and its gradient to the gradients of the edges.
type Backward = dyn Fn(&Tensor, &Tensor) -> Result<Vec<Tensor>> + Send + Sync;

thread_local! {
    /// During [`backward`], the gradients that nodes have given to variables.
    static LEAVES: RefCell<Option<GradStore>> = const { RefCell::new(None) };
}

struct Recorded {
    name: &'static str,
    /// Handed to candle by the forward pass, so the graph does not hold it twice.
    output: Mutex<Option<(Storage, Shape)>>,
    backward: Box<Backward>,
}

/// Makes `output` a node of the graph. `backward` maps the inputs and the output's gradient to
/// theirs, and must give one for every tracked input. Of more than three tracked inputs, the third
/// and later ones are copied into one tensor, so they should be small, and need one dtype.
pub(super) fn record<const N: usize>(
    name: &'static str,
    inputs: [&Tensor; N],
    output: impl Into<Output>,
    backward: impl Fn([&Tensor; N], &Tensor) -> Result<[Option<Tensor>; N]> + Send + Sync + 'static,
) -> Result<Tensor> {
    record_with_output(name, inputs, output, move |inputs, _, grad| {
        backward(inputs, grad)
    })
}

/// The same for a `backward` that also reads the output, before its gradient.
pub(super) fn record_with_output<const N: usize>(
    name: &'static str,
    inputs: [&Tensor; N],
    output: impl Into<Output>,
    backward: impl Fn([&Tensor; N], &Tensor, &Tensor) -> Result<[Option<Tensor>; N]>
    + Send
    + Sync
    + 'static,
) -> Result<Tensor> {
    let tracked = inputs.into_iter().filter(|input| input.track_op());
    let mut edges = joined(tracked.cloned().collect())?;
    let Some(unused) = edges.first().map(Tensor::detach) else {
        return Ok(output.into().untracked());
    };
    edges.resize(EDGES, unused);
    let inputs = inputs.map(Tensor::clone);
    let op = Recorded {
        name,
        output: Mutex::new(Some(output.into().storage()?)),
        backward: Box::new(move |output, grad| {
            let gradients = backward(inputs.each_ref(), output, grad)?
                .into_iter()
                .zip(&inputs);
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

/// `loss.backward()`, but this crate's ops hand a variable its gradient directly. candle would
/// add it to a new tensor of zeros: two more passes over every weight.
pub(crate) fn backward(loss: &Tensor) -> Result<GradStore> {
    struct Restore(Option<GradStore>);
    impl Drop for Restore {
        fn drop(&mut self) {
            LEAVES.set(self.0.take());
        }
    }
    let _restore = Restore(LEAVES.replace(Some(GradStore::default())));
    let mut grads = loss.backward()?;
    grads.extend(LEAVES.take().unwrap_or_default())?;
    Ok(grads)
}

/// What is left for candle to do with the gradient of an edge.
fn deliver(edge: &Tensor, gradient: Option<Tensor>) -> Result<Option<Tensor>> {
    LEAVES.with_borrow_mut(|leaves| match (leaves, gradient) {
        (Some(leaves), Some(gradient)) if edge.is_variable() => {
            let total = match leaves.remove(edge) {
                Some(earlier) => (earlier + gradient)?,
                None => gradient,
            };
            leaves.insert(edge, total.detach());
            Ok(None)
        }
        (_, gradient) => Ok(gradient),
    })
}

/// The forward pass on one backend.
macro_rules! forward {
    ($method:ident, $storage:ty, $variant:ident) => {
        fn $method(
            &self,
            _: &$storage,
            _: &Layout,
            _: &$storage,
            _: &Layout,
            _: &$storage,
            _: &Layout,
        ) -> Result<($storage, Shape)> {
            match self.output.lock().ok().and_then(|mut output| output.take()) {
                Some((Storage::$variant(storage), shape)) => Ok((storage, shape)),
                Some(_) => bail!("{DIFFERENT_DEVICES}"),
                None => bail!("{} ran twice", self.name),
            }
        }
    };
}

impl CustomOp3 for Recorded {
    fn name(&self) -> &'static str {
        self.name
    }

    forward!(cpu_fwd, CpuStorage, Cpu);
    forward!(cuda_fwd, CudaStorage, Cuda);
    forward!(metal_fwd, MetalStorage, Metal);

    fn bwd(
        &self,
        first: &Tensor,
        second: &Tensor,
        third: &Tensor,
        output: &Tensor,
        grad: &Tensor,
    ) -> Result<(Option<Tensor>, Option<Tensor>, Option<Tensor>)> {
        let mut gradients = (self.backward)(output, grad)?.into_iter();
        let mut next = |edge| deliver(edge, gradients.next());
        Ok((next(first)?, next(second)?, next(third)?))
    }
}

/// The gradient of a variable that the loss must depend on.
#[cfg(feature = "llm")]
pub(crate) fn gradient(grads: &GradStore, var: &Tensor) -> Result<Tensor> {
    match grads.get(var) {
        Some(grad) => Ok(grad.detach()),
        None => candle_core::bail!(
            "the divergence has no gradient for a tensor of shape {:?}",
            var.dims()
        ),
    }
}
