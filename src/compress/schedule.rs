//! The schedules of post-training quantization.

use crate::quant::config::Method;
use crate::train::schedule::{Schedule, sharpness_factor};

/// For a block that starts from error feedback, and has the noisy gradients of one batch.
///
/// Chosen on DistilGPT2 and SmolLM2: see docs/language-models.md. Biases stay as they are.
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

#[cfg(test)]
mod tests {
    use candle_core::Result;

    use super::*;

    #[test]
    fn every_number_of_steps_has_a_sound_schedule() -> Result<()> {
        for steps in (1..=300).chain([10_000, 1_000_000]) {
            for method in [Method::Ste, Method::Sigmoid, Method::Normalized] {
                #[cfg(feature = "llm")]
                on_batches(method, steps, 2).check(method)?;
                after_feedback(method, steps, 2).check(method)?;
                whole_model(steps).check(method)?;
            }
        }
        Ok(())
    }
}
