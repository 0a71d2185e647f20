//! The calibration windows.

use std::hash::{Hash, Hasher};

use candle_core::{Result, bail};

use super::own_text::Openings;
use super::settings::Quantize;
use super::types::format::Format;
use crate::llm::read::stored_model::Model;
use crate::llm::read::text::Text;
use crate::llm::read::tokens::LazyTokenizer;
use crate::train::seeded::Batches;

/// Windows are drawn from the start of the text, up to this many times as much as they hold.
const SURPLUS: usize = 16;
/// The windows that are kept from tuning, for the report.
const HELD_OUT: usize = 4;
/// The limit on the tokens that a model is asked to write.
const MAX_WRITTEN: usize = 1 << 26;

/// The tokens of whole windows, for each use.
#[derive(Default)]
pub(crate) struct Windows {
    pub(crate) blocks: Vec<u32>,
    /// Where the text has enough, the last pass shares no window with the blocks.
    pub(crate) last_pass: Vec<u32>,
    /// Text that nothing is tuned on, as far as there is any.
    pub(crate) held_out: Vec<u32>,
}

/// Where the windows come from.
pub(crate) enum Calibration {
    Drawn(Windows),
    ToWrite(Openings),
}

impl Calibration {
    /// Hashes all that the blocks' windows depend on, besides the settings and the weights.
    pub(crate) fn hash_into(&self, hasher: &mut impl Hasher) {
        match self {
            Self::Drawn(windows) => windows.blocks.hash(hasher),
            Self::ToWrite(openings) => openings.hash(hasher),
        }
    }
}

impl Quantize {
    fn last_windows(&self) -> usize {
        self.windows
            .min(self.last_steps().saturating_mul(self.windows_per_step()))
    }

    /// The windows that a model writes if it is given no text.
    pub(crate) fn own_windows(&self) -> usize {
        self.windows
            .saturating_add(self.last_windows())
            .saturating_add(HELD_OUT)
    }

    /// Shares out [`own_windows`](Self::own_windows).
    pub(crate) fn share_out(&self, mut blocks: Vec<u32>) -> Windows {
        let mut last_pass = blocks.split_off(self.windows * self.context);
        let held_out = last_pass.split_off(self.last_windows() * self.context);
        Windows {
            blocks,
            last_pass,
            held_out,
        }
    }

    pub(crate) fn calibration(
        &self,
        model: &Model,
        tokenizer: &LazyTokenizer,
        text: &Text,
    ) -> Result<Calibration> {
        if self.method.is_none() && !matches!(self.format, Format::Size(_)) {
            return Ok(Calibration::Drawn(Windows::default()));
        }
        model.rope(self.context)?;
        if !text.is_generated {
            return self.draw(tokenizer, text).map(Calibration::Drawn);
        }
        if self.own_windows().saturating_mul(self.context) > MAX_WRITTEN {
            bail!(
                "{} windows of {} tokens are beyond the limit; have the model write at most {MAX_WRITTEN} tokens in all",
                self.windows,
                self.context
            )
        }
        Openings::new(model, tokenizer, self.context).map(Calibration::ToWrite)
    }

    fn draw(&self, tokenizer: &LazyTokenizer, text: &Text) -> Result<Windows> {
        if self.context == 1 && tokenizer.get()?.opening().is_some() {
            bail!(
                "a window of 1 token would hold only this model's BOS; give a context of at least 2"
            )
        }
        let tokens = tokenizer.windows(text, [self.windows, self.context], SURPLUS)?;
        let available = tokens.len() / self.context;
        let order = Batches::new(available, available, self.seed)?
            .indices(0, &candle_core::Device::Cpu)?
            .to_vec1::<u32>()?;
        let window = |&index: &u32| &tokens[index as usize * self.context..][..self.context];
        let mut picks = order.iter().cycle();
        let [blocks, last_pass] = [self.windows, self.last_windows()].map(|count| {
            picks
                .by_ref()
                .take(count)
                .flat_map(window)
                .copied()
                .collect()
        });
        let (used, spare) = order.split_at(available.min(self.windows + self.last_windows()));
        // Windows of conversations may share an exchange with their neighbours.
        let is_apart = |index: &&u32| {
            !text.has_chats() || used.iter().all(|other| other.abs_diff(**index) > 1)
        };
        let held_out = spare
            .iter()
            .filter(is_apart)
            .take(HELD_OUT)
            .flat_map(window)
            .copied()
            .collect();
        Ok(Windows {
            blocks,
            last_pass,
            held_out,
        })
    }
}
