//! The calibration data, as windows of tokens.

use std::hash::{DefaultHasher, Hash};

use candle_core::{Result, bail};

use super::openings::Openings;
use super::settings::{Effort, Quantize};

use crate::llm::read::stored_model::Model;
use crate::llm::read::text::Text;
use crate::llm::read::tokens::LazyTokenizer;
use crate::train::seeded::Batches;

/// Windows are drawn from the start of the text, up to this many times as much as they hold.
const SURPLUS: usize = 16;
/// The windows that are kept from tuning for the report, and as many to judge the last pass by.
pub(super) const HELD_OUT: usize = 4;
/// The limit on the tokens that a model is asked to write.
const MAX_WRITTEN: usize = 1 << 26;

/// The tokens of whole windows, for each use.
#[derive(Default)]
pub(crate) struct Windows {
    pub(crate) blocks: Vec<u32>,
    /// Where the text has enough, the last pass shares no window with the blocks.
    pub(crate) last_pass: Vec<u32>,
    /// What tells how much the last pass has helped. Where the text has no more, it is some of that pass's own.
    pub(crate) validation: Vec<u32>,
    /// Text that nothing is tuned on, as far as there is any.
    pub(crate) held_out: Vec<u32>,
    /// What of the text no window could have.
    pub(crate) notes: Vec<String>,
}

/// Where the windows come from.
pub(crate) enum Calibration {
    Drawn(Windows),
    ToWrite(Openings),
}

impl Calibration {
    pub(crate) fn new(
        settings: &Quantize,
        effort: Effort,
        model: &Model,
        tokenizer: &LazyTokenizer,
        text: &Text,
        has_choice: bool,
    ) -> Result<Self> {
        if settings.method.is_none() && !has_choice {
            return Ok(Self::Drawn(Windows::default()));
        }
        model.rope(settings.context)?;
        if !text.is_generated {
            return Windows::drawn(settings, effort, tokenizer, text).map(Self::Drawn);
        }
        if Windows::to_write(settings, effort).saturating_mul(settings.context) > MAX_WRITTEN {
            bail!(
                "{} windows of {} tokens are beyond the limit; have the model write at most {MAX_WRITTEN} tokens in all",
                effort.windows,
                settings.context
            )
        }
        Openings::new(model, tokenizer, settings.context).map(Self::ToWrite)
    }

    /// A hasher that has seen all that the blocks' windows depend on, besides the settings and the weights.
    pub(crate) fn hasher(&self) -> DefaultHasher {
        let mut hasher = DefaultHasher::new();
        match self {
            Self::Drawn(windows) => windows.blocks.hash(&mut hasher),
            Self::ToWrite(openings) => openings.hash(&mut hasher),
        }
        hasher
    }
}

/// The windows of the last pass.
pub(super) fn last_windows(settings: &Quantize, effort: Effort) -> usize {
    let seen = effort
        .last_steps
        .saturating_mul(settings.windows_per_step());
    effort.windows.min(seen)
}

pub(super) fn validation_windows(effort: Effort) -> usize {
    if effort.last_steps > 0 { HELD_OUT } else { 0 }
}

impl Windows {
    /// How many a model writes if it is given no text.
    pub(crate) fn to_write(settings: &Quantize, effort: Effort) -> usize {
        effort
            .windows
            .saturating_add(last_windows(settings, effort))
            .saturating_add(HELD_OUT + validation_windows(effort))
    }

    /// Shares out those that it wrote.
    pub(crate) fn written(settings: &Quantize, effort: Effort, mut blocks: Vec<u32>) -> Self {
        let mut last_pass = blocks.split_off(effort.windows * settings.context);
        let mut validation = last_pass.split_off(last_windows(settings, effort) * settings.context);
        let held_out = validation.split_off(validation_windows(effort) * settings.context);
        Self {
            validation,
            blocks,
            last_pass,
            held_out,
            notes: Vec::new(),
        }
    }

    /// Picks them from a text.
    fn drawn(
        settings: &Quantize,
        effort: Effort,
        tokenizer: &LazyTokenizer,
        text: &Text,
    ) -> Result<Self> {
        if settings.context == 1 && tokenizer.get()?.opening().is_some() {
            bail!(
                "a window of 1 token would hold only this model's BOS; give a context of at least 2"
            )
        }
        let (tokens, notes) =
            tokenizer.windows(text, [effort.windows, settings.context], SURPLUS)?;
        let available = tokens.len() / settings.context;
        let order = Batches::new(available, available, settings.seed)?
            .indices(0, &candle_core::Device::Cpu)?
            .to_vec1::<u32>()?;
        let window =
            |&index: &u32| &tokens[index as usize * settings.context..][..settings.context];
        let mut picks = order.iter().cycle();
        let [blocks, last_pass]: [Vec<u32>; 2] = [effort.windows, last_windows(settings, effort)]
            .map(|count| {
                picks
                    .by_ref()
                    .take(count)
                    .flat_map(window)
                    .copied()
                    .collect()
            });
        let (used, spare) =
            order.split_at(available.min(effort.windows + last_windows(settings, effort)));
        // Windows of conversations may share an exchange with their neighbours.
        let is_apart = |index: &&u32| {
            !text.has_chats() || used.iter().all(|other| other.abs_diff(**index) > 1)
        };
        let mut spare = spare.iter().filter(is_apart).map(window);
        let held_out = spare.by_ref().take(HELD_OUT).flatten().copied().collect();
        let validation = spare
            .chain(last_pass.chunks(settings.context))
            .take(validation_windows(effort));
        Ok(Self {
            validation: validation.flatten().copied().collect(),
            blocks,
            last_pass,
            held_out,
            notes,
        })
    }
}
