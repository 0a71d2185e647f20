//! Brings each block in turn near to the float block's outputs: by training, by error feedback, or by both.

use candle_core::{Module, Result, Tensor};

use super::block_start::{BlockStart, Started};
use super::course::Course;
use super::output_metric::{RowMetrics, read_metric};
use super::quantized::Quantized;
use super::settings::Quantize;
use super::streams::Streams;
use super::types::layout::{Layout, Matrices};
use super::workspace::Piece;
use crate::compress::feedback::Metric;
use crate::compress::schedule::{from_float, on_batches};
use crate::error::Locate;
use crate::llm::model::states::columns;
use crate::llm::read::stored_model::slabs_of;
use crate::quant::config::{Config, Method};
use crate::train::block::BlockTuner;

/// From the float values, the scales are searched on one batch for so many steps.
const STEPS_PER_CALIBRATION_BATCH: usize = 8;
/// After error feedback, a value starts this share of the way from its target to its level. Else the noise of
/// single batches flips the codes near a boundary, which the other codes have made up for as they are.
const MARGIN: f32 = 0.15;

/// The stage that quantizes the blocks, one after another.
pub(crate) struct BlockPass<'a> {
    settings: &'a Quantize,
    quantized: &'a Quantized<'a>,
    /// Whether the workspace has each block.
    kept: Vec<bool>,
    /// None if nothing is left to tune.
    streams: Option<Streams>,
}

/// How far a block has got.
#[derive(Clone, Copy)]
pub(crate) enum Visit {
    /// This share of error feedback is done.
    Rounding(f64),
    /// So many steps are.
    Training(usize),
}

impl<'a> BlockPass<'a> {
    /// One that tunes on the windows of `tokens`.
    pub(crate) fn new(
        settings: &'a Quantize,
        quantized: &'a Quantized<'a>,
        tokens: &[u32],
    ) -> Result<Self> {
        let kept = (0..quantized.model.architecture.blocks.len())
            .map(|block| quantized.workspace.has(Piece::Block(block)));
        let kept = kept.collect::<Result<Vec<_>>>()?;
        if kept.contains(&false) {
            quantized.workspace.forget_last_pass(None)?;
        }
        let streams = settings
            .method
            .filter(|_| kept.contains(&false))
            .map(|_| Streams::new(quantized, tokens, settings.context));
        Ok(Self {
            settings,
            quantized,
            kept,
            streams: streams.transpose()?,
        })
    }

    pub(crate) fn has(&self, block: usize) -> bool {
        self.kept[block]
    }

    /// Brings the next block into the workspace, unless it is there, and moves the streams past it.
    pub(crate) fn visit(
        &self,
        block: usize,
        (course, steps): (Course, usize),
        report: impl FnMut(Visit),
    ) -> Result<()> {
        let (quantized, model) = (self.quantized, self.quantized.model);
        let planned = quantized
            .plan
            .among(&model.architecture.blocks[block].tensors);
        if let Some(streams) = &self.streams {
            streams.forgive()?;
        }
        match (&self.streams, self.settings.method) {
            (Some(streams), Some(method)) if !self.has(block) && !planned.is_empty() => {
                return self.tune(block, streams, (course, method, steps), report);
            }
            _ if self.has(block) => {}
            _ => {
                let rounded = planned.iter().map(|(spec, layout)| {
                    let slabs = slabs_of(spec).map(|rows| {
                        layout
                            .nearest(&model.rows(spec, rows)?)
                            .in_layer(&spec.local_name())
                    });
                    Ok(slabs.collect::<Result<Vec<_>>>()?.concat())
                });
                quantized
                    .workspace
                    .keep(Piece::Block(block), &rounded.collect::<Result<Vec<_>>>()?)?;
            }
        }
        self.streams.as_ref().map_or(Ok(()), |streams| {
            model.advance(
                block,
                &streams.float,
                model.block_weights(block)?,
                &streams.rope,
            )?;
            self.advance(block, streams)
        })
    }

    /// Moves the quantized stream past a block as it is kept, so that later ones see exactly what is exported.
    fn advance(&self, block: usize, streams: &Streams) -> Result<()> {
        match block + 1 < self.kept.len() {
            true => self.quantized.model.advance(
                block,
                &streams.quantized,
                self.quantized.weights(block)?,
                &streams.rope,
            ),
            false => Ok(()),
        }
    }

    fn tune(
        &self,
        block: usize,
        streams: &Streams,
        (course, method, steps): (Course, Method, usize),
        mut report: impl FnMut(Visit),
    ) -> Result<()> {
        let (quantized, model) = (self.quantized, self.quantized.model);
        let importance = streams.importance(&self.settings.team)?;
        let metric = read_metric(&quantized.workspace, block, model)?;
        let (steps, steps_alone) = match course {
            Course::FromFloat => (steps.max(1), 0),
            Course::FromFeedback => (steps, 0),
            Course::Alone => (0, steps),
        };
        let started = if course == Course::FromFloat {
            let weights = model.block_weights(block)?;
            model.advance(block, &streams.float, weights.clone(), &streams.rope)?;
            let planned = quantized
                .plan
                .among(&model.architecture.blocks[block].tensors);
            Started {
                weights,
                matrices: planned
                    .into_iter()
                    .map(|(spec, _)| (spec, Vec::new(), None))
                    .collect(),
                experts: Default::default(),
            }
        } else {
            let outputs = Vec::from_iter(metric.clone().map(Metric::new).transpose()?);
            let start = BlockStart {
                quantized,
                block,
                streams,
                importance: &importance,
                outputs: &outputs,
                rows: RowMetrics::read(&quantized.workspace, block, model)?,
                is_to_train: steps > 0,
                tuning: (method, steps_alone),
            };
            start.run(|share| report(Visit::Rounding(share)))?
        };
        let tuner = |bits| {
            let (schedule, calibration) = match course {
                Course::FromFloat => (
                    from_float(method, steps),
                    steps.div_ceil(STEPS_PER_CALIBRATION_BATCH),
                ),
                _ => (on_batches(method, steps, bits), 0),
            };
            BlockTuner::new(schedule, self.settings.windows_per_step())
                .calibration_batches(calibration)
                .weights(&importance)
                .metric(metric)
                .seed(self.settings.seed.wrapping_add(block as u64))
        };
        let experts = started.experts.clone();
        let matrices = match steps {
            0 => Matrices::from_iter(
                started
                    .matrices
                    .into_iter()
                    .map(|(spec, bytes, _)| (spec.name().to_owned(), bytes)),
            ),
            _ => self.train(block, streams, started, (method, tuner), |step| {
                report(Visit::Training(step))
            })?,
        };
        let specs = &model.architecture.blocks[block].tensors;
        let ordered = specs
            .iter()
            .filter_map(|spec| matrices.get(spec.name()).or(experts.get(spec.name())));
        quantized
            .workspace
            .keep(Piece::Block(block), &Vec::from_iter(ordered))?;
        match steps {
            0 => Ok(()),
            _ => self.advance(block, streams),
        }
    }

    /// Trains the codes and scales of the matrices that lie on grids. `tuner` is given their most bits.
    fn train(
        &self,
        block: usize,
        streams: &Streams,
        started: Started<'a>,
        (method, tuner): (Method, impl FnOnce(u8) -> BlockTuner),
        report: impl FnMut(usize),
    ) -> Result<Matrices> {
        let (
            Started {
                weights,
                mut matrices,
                ..
            },
            model,
        ) = (started, self.quantized.model);
        let (mut config, mut bits) = (Config::float().method(method), 1);
        for spec in model.architecture.blocks[block]
            .tensors
            .iter()
            .filter(|spec| spec.is_block_matrix())
        {
            let layout = self
                .quantized
                .plan
                .of(spec)
                .filter(|layout| layout.vectors().is_none());
            let scheme = layout.map(Layout::scheme).transpose()?;
            bits = bits.max(scheme.map_or(1, |scheme| scheme.bits));
            config = match scheme {
                Some(scheme) => config.weights_for(spec.layer, scheme),
                None => config.freeze(spec.layer),
            };
        }
        let (module, qat) = model.trained_block(block, config, weights, &streams.rope)?;
        qat.set_team(&self.settings.team);
        let latents = qat.latents();
        let latent_of = |name: String| latents.iter().find(|latent| latent.name() == name);
        for (spec, _, start) in &mut matrices {
            if let Some((start, latent)) = start.take().zip(latent_of(spec.local_name())) {
                start.with_margin(MARGIN)?.place(latent)?;
            }
        }
        let hidden = |states: &Tensor| columns(&module.forward(states)?, &streams.hidden);
        tuner(bits).tune(
            &qat,
            &hidden,
            &streams.quantized,
            &columns(&streams.float, &streams.hidden)?,
            report,
        )?;
        let trained = matrices.into_iter().map(|(spec, bytes, _)| {
            match latent_of(spec.local_name()).zip(self.quantized.plan.of(spec)) {
                Some((latent, layout)) => {
                    Ok((spec.name().to_owned(), layout.encode(&latent.codes()?)?))
                }
                None => Ok((spec.name().to_owned(), bytes)),
            }
        });
        trained.collect()
    }
}
