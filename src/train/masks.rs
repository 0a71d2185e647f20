//! Finds the positions of a block's output that the model's output does not depend on, such as padding.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use candle_core::{DType, Result, Tensor, TensorId, Var};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::taps::{Call, Counts, Tap};
use crate::ops::record::backward;
use crate::quant::control::lock;
use crate::quant::qat::handle::Qat;

/// What has been added to the blocks' outputs in one run.
#[derive(Default)]
struct Probes {
    counts: Counts,
    zeros: HashMap<Call, Var>,
    /// The sums, for all layers that take the same input.
    sums: HashMap<TensorId, Tensor>,
}

impl Probes {
    fn listen(&mut self, calls: &[Call], layer: &str, x: Tensor) -> Result<Tensor> {
        let call = self.counts.next_call(layer);
        let given = self.sums.get(&x.id()).unwrap_or(&x).clone();
        if !calls.contains(&call) || !x.dtype().is_float() {
            return Ok(given);
        }
        let zeros = Var::zeros(x.shape(), x.dtype(), x.device())?;
        let sum = (given + zeros.as_tensor())?;
        self.zeros.insert(call, zeros);
        self.sums.insert(x.id(), sum.clone());
        Ok(sum)
    }
}

/// For each tap, 0 where the gradient of the float model's output is exactly zero, and otherwise 1.
/// It is none if all positions count, or if no gradient tells.
pub(super) fn masks(
    qat: &Qat,
    taps: &[Tap],
    forward: impl FnOnce() -> Result<Tensor>,
) -> Result<Vec<Option<Tensor>>> {
    let calls = Vec::from_iter(taps.iter().filter_map(|tap| tap.call.clone()));
    if calls.is_empty() {
        return Ok(vec![None; taps.len()]);
    }
    let probes = Arc::new(Mutex::new(Probes::default()));
    let shared = probes.clone();
    let listener = move |layer: &str, x| lock(&shared).listen(&calls, layer, x);
    let output = qat.control().tracing(Arc::new(listener), forward)?;
    // In a random direction, nothing cancels.
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let direction = (0..output.elem_count()).map(|_| rng.random_range(1f32..2.0));
    let direction = Tensor::from_iter(direction, output.device())?.reshape(output.shape())?;
    // Tuning needs no gradient through the layers after a block, so candle may well lack one.
    let grads = backward(&(output.to_dtype(DType::F32)? * direction)?).ok();
    let probes = lock(&probes);
    let gradient = |tap: &Tap| grads.as_ref()?.get(probes.zeros.get(tap.call.as_ref()?)?);
    taps.iter()
        .map(|tap| gradient(tap).map_or(Ok(None), mask))
        .collect()
}

/// It has size 1 along each dimension in which it does not vary.
fn mask(gradient: &Tensor) -> Result<Option<Tensor>> {
    let mut mask = gradient.detach().ne(0.0)?;
    for dim in 0..mask.rank() {
        let any = mask.max_keepdim(dim)?;
        if any
            .eq(&mask.min_keepdim(dim)?)?
            .min_all()?
            .to_scalar::<u8>()?
            == 1
        {
            mask = any;
        }
    }
    // A position has many channels. Zeros in single ones are a ReLU's, which an error can undo.
    Ok((2..gradient.elem_count())
        .contains(&mask.elem_count())
        .then_some(mask))
}
