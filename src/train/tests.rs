//! A whole run on the fallbacks, as a GPU would take it.

use candle_core::{Device, Module, Result, Tensor};
use candle_nn::Init;

use super::schedule::Schedule;
use super::seeded::seeded_var_builder;
use super::trainer::Trainer;
use crate::ops::device::pretence::{on_a_device, reads};
use crate::quant::config::Config;
use crate::quant::grid::scheme::{Granularity, Scaling, Scheme};
use crate::quant::qat::handle::Qat;

const STEPS: usize = 20;

/// The loss at each step, and the reads from the device that the step took.
fn train(scheme: Scheme, device: &Device) -> Result<Vec<(f32, usize)>> {
    let (data, init) = (
        seeded_var_builder(1, device),
        Init::Uniform { lo: -1.0, up: 1.0 },
    );
    let (x, y) = (
        data.get_with_hints((40, 32), "x", init)?,
        data.get_with_hints((40, 8), "y", init)?,
    );
    let config = Config::new(scheme.granularity(Granularity::Group(16)));
    let ((first, second), qat) = Qat::prepare(config, seeded_var_builder(0, device), |qat, vb| {
        Ok((
            qat.linear(32, 48, vb.pp("first"))?,
            qat.linear(48, 8, vb.pp("second"))?,
        ))
    })?;
    let mut trainer = Trainer::new(&qat, Schedule::new(STEPS))?;
    let mut step = || {
        let before = reads();
        let loss: Tensor = candle_nn::loss::mse(&second.forward(&first.forward(&x)?.tanh()?)?, &y)?;
        trainer.step(&loss)?;
        Ok((loss.to_scalar()?, reads() - before))
    };
    (0..STEPS).map(|_| step()).collect()
}

fn follows_the_cpu(device: &Device) -> Result<()> {
    for scheme in [
        Scheme::int(4),
        Scheme::uint(4).asymmetric().scaling(Scaling::Learned),
    ] {
        let (expected, found) = (
            train(scheme, &Device::Cpu)?,
            on_a_device(|| train(scheme, device))?,
        );
        assert!(found[STEPS - 1].0 < 0.9 * found[0].0, "{found:?}");
        for (found, expected) in found.iter().zip(&expected) {
            assert!(
                (found.0 / expected.0 - 1.0).abs() < 0.01,
                "{found:?} against {expected:?}"
            );
        }
        // The first and the last step also check that no weight was replaced behind its scales.
        assert!(
            found[1..STEPS - 1].iter().all(|step| step.1 == 1),
            "{found:?}"
        );
    }
    Ok(())
}

#[test]
fn a_run_on_the_fallbacks_follows_the_cpu_with_one_read_a_step() -> Result<()> {
    follows_the_cpu(&Device::Cpu)
}

#[test]
#[ignore = "needs a GPU, and the feature `cuda` or `metal`"]
fn a_real_device_trains_as_the_cpu_does() -> Result<()> {
    follows_the_cpu(&crate::ops::device::pretence::real_device()?)
}
