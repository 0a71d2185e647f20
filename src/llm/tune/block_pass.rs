//! Tunes one block towards the float block's outputs.

use candle_core::Result;

use super::output_metric::read_metric;
use super::quantized::Quantized;
use super::settings::Quantize;
use super::streams::Streams;
use super::workspace::Piece;
use crate::error::Locate;
use crate::llm::model::tensor_names::Spec;
use crate::quant::config::{Config, Method};
use crate::train::block::BlockTuner;
use crate::train::schedule::Schedule;

/// In fewer steps than these, a higher rate only adds noise, and a long hard finish wastes tokens.
const SHORT_RUN: usize = 128;
/// Keeps the search for scales to a small part of a short run.
const STEPS_PER_CALIBRATION_BATCH: usize = 8;

/// A block's configuration, in which only the matrices of the plan train.
fn config(quantized: &Quantized, block: usize, method: Method) -> Result<Config> {
    let mut config = Config::float().method(method).freeze("*norm");
    let specs = quantized.model.architecture.block_tensors(block);
    for spec in specs.into_iter().filter(Spec::is_block_matrix) {
        let layer = spec.local_name().trim_end_matches(".weight");
        config = match quantized.plan.of(&spec) {
            Some(layout) => config.weights_for(layer, layout.scheme()?),
            None => config.freeze(layer),
        };
    }
    Ok(config)
}

impl Quantize {
    /// Chosen on single blocks of SmolLM2: see docs/language-models.md. Norms and biases stay as they are.
    fn schedule(&self, method: Method) -> Schedule {
        let steps = self.steps as f64;
        let hard_finish = match self.steps {
            SHORT_RUN.. => 0.15,
            // A share that rounds to at least one step.
            _ => (0.75 / steps).max(0.05),
        };
        let schedule = Schedule::new(self.steps)
            .float_rate(0.0)
            .hard_finish(hard_finish);
        // STE's rate falls from the first step on, so a short run can start with a higher one.
        let ste_rate = (0.088 / steps.sqrt()).min(0.03);
        let smooth_rate = 0.14 / steps.max(SHORT_RUN as f64).sqrt();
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

    /// Brings one block into the workspace, unless it `is_there`, and moves the streams past it.
    pub(crate) fn tune_block(
        &self,
        quantized: &Quantized,
        block: usize,
        is_there: bool,
        streams: Option<&Streams>,
        report: impl FnMut(usize),
    ) -> Result<()> {
        let Quantized {
            model,
            plan,
            workspace,
            ..
        } = quantized;
        let planned = plan.among(model.architecture.block_tensors(block));
        let tuning = streams
            .zip(self.method)
            .filter(|_| !is_there && !planned.is_empty());
        if tuning.is_none() && !is_there {
            let rounded = planned.iter().map(|(spec, layout)| {
                layout
                    .nearest(&model.tensor(spec)?)
                    .in_layer(spec.local_name())
            });
            workspace.keep(Piece::Block(block), &rounded.collect::<Result<Vec<_>>>()?)?;
        }
        let Some(streams) = streams else {
            return Ok(());
        };
        let weights = model.block_weights(block)?;
        streams.forgive()?;
        let importance = tuning.map(|_| streams.importance(&self.team)).transpose()?;
        model.advance(block, &streams.float, weights.clone(), &streams.rope)?;
        if let Some(((_, method), importance)) = tuning.zip(importance) {
            let (module, qat) = model.block(
                block,
                config(quantized, block, method)?,
                weights,
                &streams.rope,
            )?;
            qat.set_team(&self.team);
            let tuner = BlockTuner::new(self.schedule(method), self.windows_per_step())
                .calibration_batches(self.steps.div_ceil(STEPS_PER_CALIBRATION_BATCH))
                .weights(&importance)
                .metric(read_metric(workspace, block, model)?)
                .seed(self.seed.wrapping_add(block as u64));
            tuner.tune(&qat, &module, &streams.quantized, &streams.float, report)?;
            let trained = planned
                .iter()
                .map(|(spec, layout)| layout.encode(&qat.codes(spec.local_name())?));
            workspace.keep(Piece::Block(block), &trained.collect::<Result<Vec<_>>>()?)?;
        }
        if block + 1 == model.architecture.blocks {
            return Ok(());
        }
        // From the file, so that later blocks see exactly what is exported, resumed or not.
        model.advance(
            block,
            &streams.quantized,
            quantized.weights(block)?,
            &streams.rope,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::super::types::format::Format;
    use super::*;

    #[test]
    fn every_number_of_steps_has_a_sound_schedule() -> Result<()> {
        for steps in (1..=300).chain([10_000, 1_000_000]) {
            let settings = Quantize::new(Format::Size(0)).steps(steps);
            for method in [Method::Ste, Method::Sigmoid, Method::Normalized] {
                settings.schedule(method).check(method)?;
            }
        }
        Ok(())
    }
}
