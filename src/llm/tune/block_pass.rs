//! Tunes one block towards the float block's outputs.

use candle_core::Result;

use super::settings::Quantize;
use super::streams::Streams;
use super::workspace::Workspace;
use crate::llm::model::block::Block;
use crate::llm::model::rope::Rope;
use crate::llm::read::stored_model::Model;
use crate::quant::config::{Config, Method};
use crate::quant::qat::handle::Qat;
use crate::quant::scheme::{Calibration, Scaling, Scheme};
use crate::train::block::BlockTuner;
use crate::train::schedule::Schedule;

/// A block that is rounded to the nearest levels of grids that cover each group, and not tuned.
pub(crate) fn nearest_block(
    model: &Model,
    scheme: Scheme,
    block: usize,
    rope: &Rope,
) -> Result<(Block, Qat)> {
    let nearest = scheme
        .calibration(Calibration::MinMax)
        .scaling(Scaling::Fixed);
    let (module, qat) = model.block(
        block,
        Config::new(nearest),
        model.block_weights(block)?,
        rope,
    )?;
    qat.calibrate(|| Ok(()))?;
    Ok((module, qat))
}

impl Quantize {
    /// Chosen on single blocks of SmolLM2: see docs/language-models.md. Norms and biases stay as they are.
    fn schedule(&self, method: Method) -> Schedule {
        let schedule = Schedule::new(self.steps).float_rate(0.0).hard_finish(0.15);
        let rate = |factor: f64| (factor / (self.steps as f64).sqrt()).min(0.03);
        match method {
            Method::Ste => schedule
                .grid_rate(rate(0.088))
                .scale_rate(0.006)
                .betas(0.0, 0.9),
            Method::Sigmoid => schedule
                .grid_rate(rate(0.14))
                .betas(0.7, 0.9)
                .sharpness(15.0, 200.0),
            Method::Normalized => schedule
                .grid_rate(rate(0.14))
                .betas(0.7, 0.9)
                .sharpness(7.5, 100.0),
        }
    }

    /// Brings one block into the workspace, unless it is there, and moves the streams past it.
    pub(crate) fn tune_block(
        &self,
        model: &Model,
        scheme: Scheme,
        workspace: &Workspace,
        block: usize,
        streams: Option<&Streams>,
        report: impl FnMut(usize),
    ) -> Result<()> {
        let path = workspace.block_path(block);
        let (Some(streams), Some(method)) = (streams, self.method) else {
            if path.exists() {
                return Ok(());
            }
            let (_, qat) = nearest_block(model, scheme, block, &model.rope(1)?)?;
            return qat.export(&path);
        };
        let weights = model.block_weights(block)?;
        streams.forgive()?;
        let importance = (!path.exists()).then(|| streams.importance()).transpose()?;
        model.advance(block, &streams.float, weights.clone(), &streams.rope)?;
        if let Some(importance) = importance {
            let (module, qat) = model.block(
                block,
                Config::new(scheme).method(method).freeze("*norm"),
                weights,
                &streams.rope,
            )?;
            let tuner = BlockTuner::new(self.schedule(method), self.batch)
                .weights(&importance)
                .seed(self.seed.wrapping_add(block as u64));
            tuner.tune(&qat, &module, &streams.quantized, &streams.float, report)?;
            qat.export(&path)?;
        }
        if block + 1 == model.architecture.blocks {
            return Ok(());
        }
        // From the file, so that later blocks see exactly what is exported, resumed or not.
        model.advance(
            block,
            &streams.quantized,
            workspace.finished(block)?.weights(model)?,
            &streams.rope,
        )
    }
}
