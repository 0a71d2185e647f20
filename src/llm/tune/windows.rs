//! The calibration windows.

use candle_core::{Result, bail};

use super::settings::Quantize;
use crate::llm::read::stored_model::Model;
use crate::llm::read::text::Text;
use crate::llm::read::tokens::LazyTokenizer;
use crate::train::seeded::Batches;

/// Windows are drawn from the start of the text, up to this many times as much as they hold.
const SURPLUS: usize = 16;

impl Quantize {
    /// The tokens to tune the blocks on, and those of the last pass. Where the text has enough,
    /// the two share no window.
    pub(crate) fn draw_windows(
        &self,
        model: &Model,
        tokenizer: &LazyTokenizer,
        text: &Text,
    ) -> Result<[Vec<u32>; 2]> {
        if self.method.is_none() {
            return Ok(Default::default());
        }
        model.rope(self.context)?;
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
        let mut picks = order.iter().cycle();
        let last = self
            .windows
            .min(self.last_steps().saturating_mul(self.batch));
        Ok([self.windows, last].map(|count| {
            picks
                .by_ref()
                .take(count)
                .flat_map(|&window| &tokens[window as usize * self.context..][..self.context])
                .copied()
                .collect()
        }))
    }
}
