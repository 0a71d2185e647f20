//! The schedules of post-training quantization.

use crate::quant::config::Method;
use crate::train::schedule::{Schedule, sharpness_factor};

/// In fewer steps than these, a higher rate only adds noise, and a long hard finish wastes tokens.
#[cfg(feature = "llm")]
const SHORT_RUN: usize = 128;

/// For a block that starts from its float weights.
///
/// Chosen on single blocks of SmolLM2: see docs/language-models.md. Biases stay as they are.
#[cfg(feature = "llm")]
pub(crate) fn from_float(method: Method, steps: usize) -> Schedule {
    let count = steps as f64;
    let hard_finish = match steps {
        SHORT_RUN.. => 0.15,
        // A share that rounds to at least one step.
        _ => (0.75 / count).max(0.05),
    };
    let schedule = Schedule::new(steps)
        .float_rate(0.0)
        .hard_finish(hard_finish);
    // STE's rate falls from the first step on, so a short run can start with a higher one.
    let ste_rate = (0.088 / count.sqrt()).min(0.03);
    let smooth_rate = 0.14 / count.max(SHORT_RUN as f64).sqrt();
    match method {
        Method::Ste => schedule
            .grid_rate(ste_rate)
            .scale_rate(0.006)
            .betas(0.0, 0.9),
        Method::Sigmoid => schedule
            .grid_rate(smooth_rate)
            .betas(0.7, 0.9)
            .sharpness(15.0, 200.0),
        Method::Normalized => schedule
            .grid_rate(smooth_rate)
            .betas(0.7, 0.9)
            .sharpness(7.5, 100.0),
    }
}

/// For a block that starts from error feedback, and has the noisy gradients of one batch.
///
/// Chosen on DistilGPT2: see docs/language-models.md. Biases stay as they are.
#[cfg(feature = "llm")]
pub(crate) fn on_batches(method: Method, steps: usize, bits: u8) -> Schedule {
    let (factor, count) = (sharpness_factor(method), steps as f64);
    let slower = (48.0 / count).sqrt().min(1.0);
    Schedule::new(steps)
        .falling()
        .float_rate(0.0)
        .grid_rate(0.012 * slower)
        .scale_rate(0.016 / f64::from(1u16 << bits) * slower)
        .betas(0.0, 0.9)
        .sharpness(40.0 * factor, 300.0 * factor)
        // A share that rounds to at least one step.
        .hard_finish((0.75 / count).max(0.1))
}

/// For one weight of so many `bits`, which starts from error feedback and has exact gradients.
pub(super) fn after_feedback(method: Method, steps: usize, bits: u8) -> Schedule {
    let factor = sharpness_factor(method);
    Schedule::new(steps)
        .grid_rate(0.3 / (steps as f64).sqrt())
        .scale_rate(0.02 / f64::from(1u16 << bits))
        .betas(0.7, 0.9)
        .hard_finish(0.15)
        .sharpness(10.0 * factor, 100.0 * factor)
}

/// For the scales and float tensors of a whole model at 2 bits. Its codes stay, so no step is soft.
pub(super) fn whole_model(steps: usize) -> Schedule {
    let root = (steps as f64).sqrt();
    Schedule::new(steps)
        .scale_rate(0.08 / root)
        .float_rate(0.006 / root)
        .betas(0.7, 0.95)
        .hard_finish(1f64.next_down())
}

/// For the scales of a streamed model, at one of its steps. Adam's state waits on disk between those.
#[cfg(feature = "llm")]
pub(crate) fn of_scales([step, steps]: [usize; 2], bits: u8) -> candle_nn::ParamsAdamW {
    /// The rate of the logarithms of the scales, times the number of levels.
    const RATE_TIMES_LEVELS: f64 = 0.016;
    /// With more steps than this, the rate falls as their root.
    const FULL_RATE_STEPS: f64 = 32.0;
    let steps = steps as f64;
    let peak =
        RATE_TIMES_LEVELS / 2f64.powi(bits.into()) * (FULL_RATE_STEPS / steps).sqrt().min(1.0);
    candle_nn::ParamsAdamW {
        lr: peak * (1.0 - step as f64 / steps),
        beta1: 0.8,
        beta2: 0.99,
        eps: 1e-12,
        weight_decay: 0.0,
    }
}

#[cfg(test)]
mod tests {
    use candle_core::Result;

    use super::*;

    #[test]
    fn every_number_of_steps_has_a_sound_schedule() -> Result<()> {
        for steps in (1..=300).chain([10_000, 1_000_000]) {
            for method in [Method::Ste, Method::Sigmoid, Method::Normalized] {
                #[cfg(feature = "llm")]
                from_float(method, steps).check(method)?;
                #[cfg(feature = "llm")]
                on_batches(method, steps, 2).check(method)?;
                after_feedback(method, steps, 2).check(method)?;
                whole_model(steps).check(method)?;
            }
        }
        Ok(())
    }
}
