//! The course of a run: sensitivity, the choice of grids, each layer, the whole model, and the report.

use std::time::{Duration, Instant};

use candle_core::{Device, Result, Tensor, bail};
use candle_nn::VarBuilder;

use super::blocks::tune_blocks;
use super::clock::Clock;
use super::curvature::Curvature;
use super::fine_rows;
use super::grids::{Choice, Grids};
use super::in_memory::InMemory;
use super::measure::{Scored, report};
use super::probes::{Measured, measure};
use super::progress::Stage;
use super::report::Report;
use super::settings::{Compress, Goal};
use super::stakes::Stakes;
use super::teacher::{Task, Teacher};
use crate::error::listing;
use crate::quant::config::Config;
use crate::quant::grid::scheme::{Scaling, Scheme};
use crate::quant::qat::handle::Qat;
use crate::train::seeded::Batches;

const FEWEST_SAMPLES: usize = 4;
/// One sample in so many is held out for the report, and as many tell whether the whole model's tuning helps.
const HELD_OUT_OF: usize = 12;
const MOST_HELD_OUT: usize = 8;
/// The grids are chosen again if one byte in so many would go unused.
const WORTH_ANOTHER_CHOICE: u64 = 200;
/// For so long, samples are run only to find a bad one before the work.
const SCREENING: Duration = Duration::from_secs(2);

/// The places of the samples, by their use.
struct Split {
    tuning: Vec<usize>,
    validation: Vec<usize>,
    held_out: Vec<usize>,
}

impl Split {
    fn new(count: usize, settings: &Compress) -> Result<Self> {
        let fewest = FEWEST_SAMPLES.max(settings.team.ranks() + 2);
        if count < fewest {
            bail!(
                "{count} samples are too few, as some are held out; give at least {fewest}, and better 100 or more. A large batch can be cut into several"
            )
        }
        let order = Batches::new(count, count, settings.seed)?.indices(0, &Device::Cpu)?;
        let mut tuning = Vec::from_iter(order.to_vec1::<u32>()?.into_iter().map(|at| at as usize));
        let each = (count / HELD_OUT_OF).clamp(1, MOST_HELD_OUT);
        Ok(Self {
            held_out: tuning.split_off(count - each),
            validation: tuning.split_off(count - 2 * each),
            tuning,
        })
    }
}

impl Compress {
    /// Returns the quantized model, which rounds hard, its handle, and the report.
    ///
    /// - `vb` gives the float tensors. They are copied, and stay as they are.
    /// - `build` is the model's constructor, as for [`Qat::prepare`]. It is called several times.
    /// - `samples` are inputs like those that the model is to serve, with no labels. A sample is best a
    ///   small batch. At least 4 are needed, 100 or more are better, and a few are held out.
    /// - `forward` gives the model's outputs for one sample. It must clear any cache first.
    pub fn run<M, S>(
        &self,
        vb: VarBuilder<'static>,
        build: impl Fn(&Qat, VarBuilder<'static>) -> Result<M>,
        samples: &[S],
        forward: impl Fn(&mut M, &S) -> Result<Tensor>,
    ) -> Result<(M, Qat, Report)> {
        self.team.run(|| {
            self.check(samples.len())?;
            let run = Run {
                settings: self,
                task: &Task::new(vb, &build, samples, &forward, self.loss),
                split: Split::new(samples.len(), self)?,
                clock: Clock::start(self),
            };
            run.execute()
        })
    }
}

struct Run<'a, M, S> {
    settings: &'a Compress,
    task: &'a Task<'a, M, S>,
    split: Split,
    clock: Clock,
}

/// What is known of the grids before the sensitivity is.
enum Plan<M> {
    /// They are the user's, and the model is calibrated.
    Given(M, Qat),
    /// They are to be chosen for a file of so many bytes.
    Open(Grids, u64),
}

impl<M, S> Run<'_, M, S> {
    fn execute(&self) -> Result<(M, Qat, Report)> {
        let Self {
            settings,
            split,
            clock,
            ..
        } = self;
        let (team, seed) = (&settings.team, settings.seed);
        let mut teacher = Teacher::new(self.task, self.first_config())?;
        teacher.qat.require_same(team)?;
        let plan = self.plan(&teacher)?;
        teacher.check_repeats(split.validation[0])?;
        for &sample in split.validation.iter().chain(&split.held_out) {
            teacher.target(sample)?;
        }
        let start = Instant::now();
        // The last ones are those that the sensitivity pass may not get to.
        for &sample in split
            .tuning
            .iter()
            .rev()
            .take_while(|_| start.elapsed() < SCREENING)
        {
            teacher.target(sample)?;
        }
        let Measured {
            curvatures,
            pass_seconds,
        } = measure(&mut teacher, &split.tuning, (team, clock), seed)?;
        let (mut model, qat) = match plan {
            Plan::Given(model, qat) => (model, qat),
            Plan::Open(grids, bytes) => self.within(&grids, bytes, &teacher, &curvatures)?,
        };
        let untuned_error = teacher.score(&mut model, &qat, &split.held_out)?;

        let named = |is_wanted: &dyn Fn(&Option<Curvature>) -> bool| {
            let all = teacher.weights.iter().zip(&curvatures);
            let wanted =
                all.filter(|(weight, curvature)| !weight.is_frozen && is_wanted(curvature));
            Vec::from_iter(wanted.map(|(weight, _)| weight.name.clone()))
        };
        let unreached = named(&Option::is_none);
        let tables = named(&|curvature| curvature.as_ref().is_some_and(Curvature::is_table));
        tune_blocks(&qat, &teacher.weights, curvatures, (team, clock))?;
        if team.ranks() > 1 {
            qat.join(team)?;
        }
        let whole_model = InMemory {
            tuning: &split.tuning,
            validation: &split.validation,
            fixed: tables.into_iter().collect(),
            pass_seconds,
            team,
            clock,
            seed,
        };
        whole_model.run(&mut teacher, &mut model, &qat)?;

        clock.tell(Stage::Report, 0.0);
        let scored = Scored {
            model: &mut model,
            qat: &qat,
            samples: &split.held_out,
            untuned_error,
            target: &settings.target,
        };
        let mut report = report(teacher, scored)?;
        if !unreached.is_empty() {
            report.notes.push(format!(
                "no sample gave these weights a gradient, so their grids are a guess and they are not tuned: {}",
                listing(unreached)
            ));
        }
        let mut dynamic = qat.latents();
        dynamic.retain(|latent| latent.scheme().policy() == Scaling::Dynamic);
        if !dynamic.is_empty() {
            report.notes.push(format!(
                "these weights are not tuned, since their scales are dynamic: {}",
                listing(dynamic.iter().map(|latent| latent.name()))
            ));
        }
        clock.tell(Stage::Report, 1.0);
        Ok((model, qat, report))
    }

    /// The user's configuration, or one that quantizes every weight that can be.
    fn first_config(&self) -> Config {
        let config = match &self.settings.goal {
            Goal::Config(config) => Config::clone(config),
            Goal::Size(_) | Goal::Bits(_) => Config::new(Scheme::int(8)),
        };
        config.method(self.settings.rounding())
    }

    /// Refuses a size that cannot be met, and grids that the target does not hold.
    fn plan(&self, teacher: &Teacher<M, S>) -> Result<Plan<M>> {
        let target = &self.settings.target;
        let open = || Grids::new(teacher, target);
        let (grids, bytes) = match self.settings.goal {
            Goal::Size(bytes) => (open()?, bytes),
            Goal::Bits(bits) => open().map(|grids| {
                let bytes = (bits * grids.values as f64 / 8.0) as u64;
                (grids, bytes)
            })?,
            Goal::Config(_) => {
                let (model, qat) = self
                    .task
                    .calibrated(self.first_config(), &self.split.tuning)?;
                return target.file_size(&qat).map(|_| Plan::Given(model, qat));
            }
        };
        // Near the limit, only a real file tells.
        if bytes < grids.bytes(&grids.smallest()).saturating_add(1 << 16) {
            let smallest = target.file_size(&self.candidate(&grids, &grids.smallest(), &[])?.1)?;
            if smallest > bytes {
                return Err(self.too_small(&grids, bytes, smallest));
            }
        }
        Ok(Plan::Open(grids, bytes))
    }

    fn too_small(&self, grids: &Grids, bytes: u64, smallest: u64) -> candle_core::Error {
        let bits = (800.0 * smallest as f64 / grids.values as f64).ceil() / 100.0;
        candle_core::Error::Msg(format!(
            "the model does not fit in {bytes} bytes; its smallest {:?} file has {smallest}, so ask for at least that, or for {bits} bits a weight",
            self.settings.target
        ))
    }

    /// A model with these grids, calibrated on some `samples`.
    fn candidate(&self, grids: &Grids, choice: &Choice, samples: &[usize]) -> Result<(M, Qat)> {
        let config = grids.config(choice).method(self.settings.rounding());
        self.task.calibrated(config, samples)
    }

    /// The calibrated model with the best grids whose file has at most `bytes`.
    fn within(
        &self,
        grids: &Grids,
        bytes: u64,
        teacher: &Teacher<M, S>,
        curvatures: &[Option<Curvature>],
    ) -> Result<(M, Qat)> {
        let stakes = Stakes::of(&teacher.weights, curvatures)?;
        let (offers, mut aim) = (grids.offers(&teacher.weights, &stakes)?, bytes);
        let mut may_grow = true;
        loop {
            let choice = grids.choose(&offers, aim);
            let (model, qat) = self.candidate(grids, &choice, &self.split.tuning)?;
            for (place, finer) in grids.finer(&choice) {
                let (weight, rows) = (&teacher.weights[place], stakes[place].first(finer));
                let fine = fine_rows::rounded(
                    &weight.var,
                    rows.iter().map(|row| row.0).collect(),
                    finer.scheme,
                    None,
                )?;
                let mut latents = qat
                    .latents()
                    .into_iter()
                    .filter(|latent| latent.name() == weight.name);
                latents.try_for_each(|latent| latent.set_fine_rows(Some(&fine)))?;
            }
            let found = self.settings.target.file_size(&qat)?;
            // The header's size was estimated, and in a small file it counts.
            let spare = grids.bytes(&choice).saturating_sub(found);
            if std::mem::take(&mut may_grow)
                && found <= bytes
                && spare > bytes / WORTH_ANOTHER_CHOICE
            {
                aim = bytes.saturating_add(spare);
                continue;
            }
            if found <= bytes {
                return Ok((model, qat));
            }
            if choice == grids.smallest() {
                return Err(self.too_small(grids, bytes, found));
            }
            aim = grids.bytes(&choice).saturating_sub(found - bytes);
        }
    }
}
