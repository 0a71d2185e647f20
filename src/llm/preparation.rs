//! All that is settled before a run works: what it writes, what it is tuned on, and the effort that fits.

use std::path::Path;
use std::time::Duration;

use candle_core::{Error, Result, bail};

use super::estimate::Estimate;
use super::read::stored_model::Model;
use super::read::text::Text;
use super::read::tokens::LazyTokenizer;
use super::tune::course::fewest_steps;
use super::tune::forecast::fit::{Limits, MOST_WINDOWS, size};
use super::tune::forecast::free::free_memory;
use super::tune::forecast::machine::Machine;
use super::tune::forecast::shape::Shape;
use super::tune::settings::{Effort, Quantize};
use super::tune::types::candidates::Candidates;
use super::tune::types::format::Format;
use super::tune::types::layout::Plan;
use super::tune::windows::Calibration;
use super::tune::workspace::unfinished;
use super::write::output::{Output, check_output};
use crate::error::{Locate, listing};
use crate::export::atomic::folder_of;
use crate::parallel::team::Team;

pub(super) struct Preparation<'a> {
    /// The user's, with no tuning if there is nothing to tune.
    pub(super) settings: Quantize,
    pub(super) model: &'a Model,
    pub(super) candidates: Candidates<'a>,
    /// The bytes that a size leaves for the matrices.
    pub(super) budget: u64,
    pub(super) limits: Limits,
    pub(super) effort: Effort,
    /// Whether the model writes its own text.
    writes: bool,
    pub(super) likely_plan: Plan,
    pub(super) notes: Vec<String>,
}

impl<'a> Preparation<'a> {
    /// Refuses all that would fail later and can be known now. The machine is timed if the run has a time.
    pub(super) fn new(
        settings: &Quantize,
        model: &'a Model,
        text: &Text,
        out: &Path,
    ) -> Result<(Self, Calibration, Output)> {
        check(settings, model, text, out)?;
        let (mut candidates, tokenizer) = (Candidates::new(settings, model)?, model.tokenizer());
        let output = Output::plan(model, &tokenizer, settings.format)?;
        let budget = budget(settings, model, &candidates, &output)?;
        candidates.copy_if_it_fits(model, budget)?;
        let settings = settings
            .clone()
            .method(settings.method.filter(|_| !candidates.are_copies()));
        let reads_text = settings.method.is_some() || candidates.is_open();
        let mut notes = output.notes(model, &tokenizer)?;
        notes.extend(note_on_copies(&candidates));
        let mut prepared = Self {
            limits: limits(&settings, model, reads_text.then_some((&tokenizer, text)))?,
            effort: settings.effort(model, 1.0),
            writes: reads_text && text.is_generated,
            likely_plan: candidates.likely_plan(model, budget)?,
            settings,
            model,
            candidates,
            budget,
            notes,
        };
        prepared.effort = prepared.choose_effort(out)?;
        prepared.settings.check(prepared.effort)?;
        let calibration = Calibration::new(
            &prepared.settings,
            prepared.effort,
            model,
            &tokenizer,
            text,
            prepared.candidates.is_open(),
        )?;
        if let Calibration::Drawn(windows) = &calibration {
            prepared.notes.extend(windows.notes.clone());
        }
        prepared
            .limits
            .check_memory(&prepared.shape(&prepared.likely_plan))?;
        prepared.check_disk(&output, out)?;
        prepared.notes.extend(prepared.notes_on_memory());
        prepared.notes.extend(prepared.note_on_width());
        Ok((prepared, calibration, output))
    }

    pub(super) fn shape<'b>(&'b self, plan: &'b Plan) -> Shape<'b> {
        Shape {
            settings: &self.settings,
            model: self.model,
            plan,
            effort: self.effort,
            writes: self.writes,
            measures: self.candidates.need_sensitivity(&self.settings),
            chooses: self.candidates.is_open(),
        }
    }

    /// What was asked for, which decides whether an unfinished run's effort holds.
    fn asked(&self) -> String {
        let Quantize {
            time,
            steps,
            windows,
            ..
        } = self.settings;
        format!(
            "{} {time:?} {steps:?} {windows:?}",
            self.settings
                .description(self.settings.effort(self.model, 1.0))
        )
    }

    /// The effort as an unfinished run keeps it.
    pub(super) fn effort_to_keep(&self) -> Result<Vec<u8>> {
        serde_json::to_vec(&(self.asked(), self.effort)).map_err(Error::msg)
    }

    /// That of an unfinished run, or else the one that fits.
    fn choose_effort(&self, out: &Path) -> Result<Effort> {
        let kept = self
            .settings
            .team
            .first("looking for an unfinished run", || {
                Ok(unfinished(out).0.unwrap_or_default())
            })?;
        match serde_json::from_slice::<(String, Effort)>(&kept) {
            Ok((asked, effort)) if asked == self.asked() => Ok(effort),
            _ => self.limits.effort(&self.shape(&self.likely_plan)),
        }
    }

    /// Says so if the model's width has left the rounding with nothing to train.
    fn note_on_width(&self) -> Option<String> {
        let fewest = fewest_steps(&self.model.architecture);
        let is_untrained = self.settings.steps.is_none() && self.effort.steps == 0;
        (self.settings.method.is_some() && is_untrained && fewest > 0).then(|| format!("its blocks get error feedback and no steps through the rounding, as a model this wide is not known to gain from fewer than {fewest}; set the steps to train them"))
    }

    fn notes_on_memory(&self) -> Vec<String> {
        let (shape, memory, mut notes) = (
            self.shape(&self.likely_plan),
            size(self.limits.memory),
            Vec::new(),
        );
        let Effort { steps, windows, .. } = self.effort;
        if self.settings.time.is_none()
            && self.settings.method.is_some()
            && self.effort != self.settings.effort(self.model, 1.0)
        {
            notes.push(format!(
                "to fit {memory} of memory, it takes {steps} steps a block on {windows} windows"
            ));
        }
        if self.writes
            && (shape.writing_room(self.limits.memory).resident as f64) < shape.written_with()
        {
            notes.push(format!("the model does not fit {memory} of memory at 8 bits, so it writes its own text slowly; give it a text"));
        }
        notes
    }

    fn disk(&self, output: &Output) -> Result<f64> {
        let bytes = self.candidates.bytes(self.model, &self.likely_plan)?
            + output.overhead(self.model)?.unwrap_or(0);
        Ok(self.shape(&self.likely_plan).disk(bytes as f64))
    }

    fn check_disk(&self, output: &Output, out: &Path) -> Result<()> {
        let check = || {
            let (needed, folder) = (
                self.disk(output)? - unfinished(out).1 as f64,
                folder_of(out),
            );
            // Some file systems give 0 for a size that they do not know.
            let free = fs4::statvfs(folder)
                .ok()
                .filter(|disk| disk.total_space() > 0);
            match free.map(|disk| disk.available_space() as f64) {
                Some(free) if free < needed => bail!(
                    "the run needs about {} more in {}, which has {} free; make room, or choose an output on another disk",
                    size(needed),
                    folder.display(),
                    size(free)
                ),
                _ => Ok(Vec::new()),
            }
        };
        self.settings
            .team
            .first("checking the disk", check)
            .map(drop)
    }

    pub(super) fn estimate(self, output: &Output) -> Result<Estimate> {
        let (shape, memory) = (self.shape(&self.likely_plan), self.limits.memory);
        let seconds = self.limits.seconds(&shape);
        Ok(Estimate {
            time: Duration::try_from_secs_f64(seconds.total()).unwrap_or(Duration::MAX),
            memory: shape.memory(memory) as u64,
            memory_limit: memory as u64,
            disk: self.disk(output)? as u64,
            steps: self.settings.method.map_or(0, |_| self.effort.steps),
            distil_steps: self.effort.last_steps,
            windows: self.effort.windows,
            machine: self.limits.machine,
            notes: self.notes,
        })
    }
}

/// Refuses settings and an output that would fail later, and ranks that differ in them.
fn check(settings: &Quantize, model: &Model, text: &Text, out: &Path) -> Result<()> {
    let asked = format!(
        "{:?} {}",
        settings.clone().team(&Team::alone()),
        out.display()
    );
    settings.team.require_same("their settings", &asked)?;
    settings.team.first("checking the output", || {
        check_output(out, settings.format.target(), [&*model.path, &text.origin])
            .at(format_args!("cannot write {}", out.display()))?;
        Ok(Vec::new())
    })?;
    let effort = settings.effort(model, 1.0);
    settings.check(Effort {
        windows: settings
            .windows
            .unwrap_or(effort.windows.max(settings.windows_per_step())),
        ..effort
    })
}

fn budget(
    settings: &Quantize,
    model: &Model,
    candidates: &Candidates,
    output: &Output,
) -> Result<u64> {
    let (Format::Size(bytes), Some(overhead)) = (settings.format, output.overhead(model)?) else {
        return Ok(u64::MAX);
    };
    let smallest = overhead + candidates.smallest(model)?;
    if bytes < smallest {
        bail!(
            "{} does not fit in {bytes} bytes; its smallest file has {smallest}, so ask for {:.1}MB or more",
            model.path.display(),
            smallest.div_ceil(100_000) as f64 / 10.0
        )
    }
    Ok(bytes - overhead)
}

/// Rank 0's speed. All ranks time their machines, since those that share one slow each other down.
pub(super) fn timed_machine(settings: &Quantize, model: &Model) -> Result<Machine> {
    let mine = Machine::time(settings.products_for(model), &model.device)
        .and_then(|machine| serde_json::to_vec(&machine).map_err(Error::msg));
    serde_json::from_slice(&settings.team.gather("timing the machine", mine)?[0])
        .map_err(Error::msg)
}

/// The limits that hold on every rank.
fn limits(
    settings: &Quantize,
    model: &Model,
    text: Option<(&LazyTokenizer, &Text)>,
) -> Result<Limits> {
    let all = |purpose, mine: f32| {
        Ok::<_, Error>(
            settings
                .team
                .gather_lists(purpose, Ok(vec![vec![mine]]))?
                .concat()
                .concat()
                .into_iter(),
        )
    };
    let on_host = all("counting ranks", settings.team.rank_on_host() as f32)?.fold(0.0, f32::max)
        as usize
        + 1;
    let free = all(
        "sizing the memory",
        free_memory(&model.device, on_host) as f32,
    )?
    .fold(f32::MAX, f32::min);
    // Only a run that chooses its windows takes as many as the text has.
    let windows = match text.filter(|(_, text)| {
        !text.is_generated && settings.time.is_some() && settings.windows.is_none()
    }) {
        Some((tokenizer, text)) => {
            tokenizer
                .windows(text, [1, settings.context], MOST_WINDOWS)?
                .0
                .len()
                / settings.context
        }
        None => usize::MAX,
    };
    Ok(Limits {
        machine: match (settings.machine, settings.time) {
            (Some(known), _) => known,
            (None, Some(_)) => timed_machine(settings, model)?,
            (None, None) => Machine::TYPICAL,
        },
        memory: settings.memory.map_or(free.into(), |bytes| bytes as f64),
        windows,
    })
}

/// What to say of the blocks' matrices that are copied from the source.
fn note_on_copies(candidates: &Candidates) -> Option<String> {
    let copied = candidates
        .0
        .iter()
        .filter(|matrix| matrix.spec.is_block_matrix() && matrix.options == [None]);
    match Vec::from_iter(copied.map(|matrix| matrix.spec.name())) {
        names if names.is_empty() => None,
        _ if candidates.are_copies() => Some(
            "no matrix was quantized, as the size has room for all or no type fits them".to_owned(),
        ),
        names => Some(format!(
            "these matrices stay as in the source, as the size has room for them or no type's groups divide their rows: {}",
            listing(names)
        )),
    }
}
