//! Tunes each block in turn towards the float block's outputs.

use candle_core::Result;

use super::output_metric::read_metric;
use super::quantized::Quantized;
use super::settings::Quantize;
use super::streams::Streams;
use super::workspace::Piece;
use crate::error::Locate;

use crate::compress::schedule::from_float;
use crate::quant::config::{Config, Method};
use crate::train::block::BlockTuner;

/// Keeps the search for scales to a small part of a short run.
const STEPS_PER_CALIBRATION_BATCH: usize = 8;

/// The stage that quantizes the blocks, one after another.
pub(crate) struct BlockPass<'a> {
    pub(crate) settings: &'a Quantize,
    pub(crate) quantized: &'a Quantized<'a>,
}

impl BlockPass<'_> {
    /// Brings each block into the workspace, tuned on the windows of `tokens`. `report` gets a block,
    /// its steps that are done, and whether it was there.
    pub(crate) fn run(
        &self,
        tokens: &[u32],
        mut report: impl FnMut(usize, usize, bool),
    ) -> Result<()> {
        let Self {
            settings,
            quantized,
        } = *self;
        let kept = (0..quantized.model.architecture.blocks.len())
            .map(|block| quantized.workspace.has(Piece::Block(block)));
        let kept = kept.collect::<Result<Vec<_>>>()?;
        let streams = settings
            .method
            .filter(|_| kept.contains(&false))
            .map(|_| Streams::new(quantized, tokens, settings.context))
            .transpose()?;
        for (block, is_there) in kept.into_iter().enumerate() {
            let mut report = |step| report(block, step, is_there);
            report(0);
            self.visit(block, is_there, streams.as_ref(), &mut report)
                .at(format_args!("block {block}"))?;
            report(settings.steps_per_block());
        }
        Ok(())
    }

    /// A block's configuration, in which only the matrices of the plan train.
    fn config(&self, block: usize, method: Method) -> Result<Config> {
        let mut config = Config::float().method(method);
        let specs = self.quantized.model.architecture.blocks[block]
            .tensors
            .iter();
        for spec in specs.filter(|spec| spec.is_block_matrix()) {
            config = match self.quantized.plan.of(spec) {
                Some(layout) => config.weights_for(spec.layer, layout.scheme()?),
                None => config.freeze(spec.layer),
            };
        }
        Ok(config)
    }

    /// Brings one block into the workspace, unless it `is_there`, and moves the streams past it.
    fn visit(
        &self,
        block: usize,
        is_there: bool,
        streams: Option<&Streams>,
        report: impl FnMut(usize),
    ) -> Result<()> {
        let Self {
            settings,
            quantized,
        } = *self;
        let (model, workspace) = (quantized.model, &quantized.workspace);
        let planned = quantized
            .plan
            .among(&model.architecture.blocks[block].tensors);
        let method = settings
            .method
            .filter(|_| streams.is_some() && !is_there && !planned.is_empty());
        if method.is_none() && !is_there {
            let rounded = planned.iter().map(|(spec, layout)| {
                layout
                    .nearest(&model.tensor(spec)?)
                    .in_layer(&spec.local_name())
            });
            workspace.keep(Piece::Block(block), &rounded.collect::<Result<Vec<_>>>()?)?;
        }
        let Some(streams) = streams else {
            return Ok(());
        };
        let weights = model.block_weights(block)?;
        streams.forgive()?;
        let importance = method
            .map(|_| streams.importance(&settings.team))
            .transpose()?;
        model.advance(block, &streams.float, weights.clone(), &streams.rope)?;
        if let Some((method, importance)) = method.zip(importance) {
            let (module, qat) =
                model.block(block, self.config(block, method)?, weights, &streams.rope)?;
            qat.set_team(&settings.team);
            let tuner = BlockTuner::new(
                from_float(method, settings.steps),
                settings.windows_per_step(),
            )
            .calibration_batches(settings.steps.div_ceil(STEPS_PER_CALIBRATION_BATCH))
            .weights(&importance)
            .metric(read_metric(workspace, block, model)?)
            .seed(settings.seed.wrapping_add(block as u64));
            tuner.tune(&qat, &module, &streams.quantized, &streams.float, report)?;
            let trained = planned
                .iter()
                .map(|(spec, layout)| layout.encode(&qat.codes(&spec.local_name())?));
            workspace.keep(Piece::Block(block), &trained.collect::<Result<Vec<_>>>()?)?;
        }
        if block + 1 == model.architecture.blocks.len() {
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
