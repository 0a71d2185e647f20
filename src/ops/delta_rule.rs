//! The gated delta rule and its convolution, each as one node of the graph.

use candle_core::{CpuStorage, Result, Tensor};

use super::data::{fusable, like, with_slices};
use super::fallback::delta_rule::{causal_conv_fallback, delta_rule_fallback};
use super::record::record;
use crate::kernel::layer::delta_rule::{self, DeltaRule, Lanes};

/// The states of some sequences, as the kernel keeps them or else as a device does. They start empty.
#[derive(Default)]
pub(crate) struct DeltaStates {
    strips: Vec<Lanes>,
    tensor: Option<Tensor>,
}

/// The outputs for `[batch, positions, _]` inputs and gates, which [`DeltaRule`] describes. With `states` the
/// sequences go on from those, and the result has no gradient.
pub(crate) fn delta_rule(
    rule: DeltaRule,
    all: [&Tensor; 2],
    states: Option<&mut DeltaStates>,
) -> Result<Tensor> {
    let detached = all.map(Tensor::detach);
    let (all, states) = match states {
        Some(states) => (detached.each_ref(), states),
        None => (all, &mut DeltaStates::default()),
    };
    if !fusable(&all) {
        return delta_rule_fallback(rule, all, &mut states.tensor);
    }
    let (batch, positions, _) = all[0].dims3()?;
    states.strips.resize(batch * rule.state_rows(), [0.0; _]);
    let y = with_slices(all, |all| rule.forward(all, positions, &mut states.strips))?;
    let output = (CpuStorage::F32(y), (batch, positions, rule.values()).into());
    record("delta-rule", all, output, move |[inputs, gates], grad| {
        let [by_inputs, by_gates] = with_slices([inputs, gates, grad], |[inputs, gates, grad]| {
            rule.backward([inputs, gates], positions, grad)
        })?;
        Ok([Some(like(by_inputs, inputs)), Some(like(by_gates, gates))])
    })
}

/// Convolves each channel of `[batch, positions, channels]` with its column of constant `taps`, the last of
/// which weighs the present position.
pub(crate) fn causal_conv(x: &Tensor, taps: &Tensor) -> Result<Tensor> {
    if !fusable(&[x, taps]) {
        return causal_conv_fallback(x, taps);
    }
    let ((_, positions, width), taps) = (x.dims3()?, taps.detach());
    let convolve = move |x: &Tensor, is_transposed| {
        with_slices([x, &taps], |all| {
            delta_rule::causal_conv(all, [positions, width], is_transposed)
        })
    };
    let output = (CpuStorage::F32(convolve(x, false)?), x.shape().clone());
    record("causal-conv", [x], output, move |[x], grad| {
        Ok([Some(like(convolve(grad, true)?, x))])
    })
}

#[cfg(test)]
mod tests {
    use candle_core::{DType, Device, Var};
    use candle_nn::Init;

    use super::*;

    /// In f64 the ops are their fallbacks, whose gradients are candle's own.
    #[test]
    fn the_kernels_give_the_values_and_gradients_of_the_tensor_ops_and_go_on_from_a_state()
    -> Result<()> {
        for (seed, (positions, key_size, value_size)) in
            (0..).zip([(1, 4, 3), (16, 8, 32), (37, 5, 45)])
        {
            let rule = DeltaRule {
                key_heads: 2,
                value_heads: 6,
                key_size,
                value_size,
            };
            let vb = crate::train::seeded::seeded_var_builder(seed, &Device::Cpu);
            let random = |shape: &[usize], name, lo, up| {
                vb.get_with_hints(shape, name, Init::Uniform { lo, up })
            };
            let (x, taps) = (
                random(&[2, positions, rule.width()], "x", -1.0, 1.0)?,
                random(&[4, rule.width()], "taps", -1.0, 1.0)?,
            );
            let gates = Tensor::cat(
                &[
                    random(&[2, positions, 6], "a", -0.5, 0.0)?,
                    random(&[2, positions, 6], "b", 0.0, 1.0)?,
                ],
                2,
            )?;
            let grad = random(&[2, positions, rule.values()], "grad", -1.0, 1.0)?;
            let run = |dtype| -> Result<[Tensor; 3]> {
                let [x, gates] = [&x, &gates]
                    .map(|input| Var::from_tensor(&input.to_dtype(dtype).unwrap()).unwrap());
                let mixed = causal_conv(&x, &taps.to_dtype(dtype)?)?;
                let (y, mut states) = (
                    delta_rule(rule, [&mixed, &gates], None)?,
                    DeltaStates::default(),
                );
                let step = |at| {
                    delta_rule(
                        rule,
                        [&mixed.narrow(1, at, 1)?, &gates.narrow(1, at, 1)?],
                        Some(&mut states),
                    )
                };
                let stepped =
                    Tensor::cat(&(0..positions).map(step).collect::<Result<Vec<_>>>()?, 1)?;
                assert!(
                    (stepped - &y)?
                        .abs()?
                        .max_all()?
                        .to_dtype(DType::F64)?
                        .to_scalar::<f64>()?
                        < 1e-6
                );
                let mut grads = (&y * grad.to_dtype(dtype)?)?.backward()?;
                Ok([y, grads.remove(&x).unwrap(), grads.remove(&gates).unwrap()])
            };
            for (found, expected) in run(DType::F32)?.into_iter().zip(run(DType::F64)?) {
                let error = (found.to_dtype(DType::F64)? - expected)?
                    .abs()?
                    .max_all()?
                    .to_scalar::<f64>()?;
                assert!(error < 1e-4, "{positions} positions: {error}");
            }
        }
        Ok(())
    }
}
