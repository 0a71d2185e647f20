//! The calibration windows on their way from block to block.

use std::ops::Range;

use candle_core::{Result, Tensor};

use super::quantized::Quantized;
use crate::llm::model::rope::Rope;
use crate::llm::model::states::columns;
use crate::ops::data::to_vec;
use crate::parallel::team::Team;

/// The share of the error so far that a block is asked to undo. What many blocks in a row could
/// not undo is noise, and only blurs the gradient.
const ERROR_KEPT: f64 = 0.85;

/// Both are the states of windows, and lie between the same two blocks.
pub(crate) struct Streams {
    /// What the float blocks make of the windows.
    pub(crate) float: Tensor,
    pub(crate) quantized: Tensor,
    pub(crate) rope: Rope,
    /// The columns of the hidden states.
    pub(super) hidden: Range<usize>,
}

impl Streams {
    /// For this rank's share of the windows of `tokens`.
    pub(crate) fn new(quantized: &Quantized, tokens: &[u32], context: usize) -> Result<Self> {
        let (model, team) = (quantized.model, &quantized.workspace.team);
        let mine = Vec::from_iter(team.share(tokens.chunks(context)).flatten().copied());
        Ok(Self {
            float: model.embed(&mine, context)?,
            hidden: 0..model.architecture.hidden,
            quantized: model.embed_with(&*quantized.rows, &mine, context)?,
            rope: model.rope(context)?,
        })
    }

    /// Moves the float stream a little towards the quantized one, so that old errors fade.
    pub(crate) fn forgive(&self) -> Result<()> {
        for window in 0..self.float.dim(0)? {
            let quantized = self.quantized.narrow(0, window, 1)?;
            let error = (self.float.narrow(0, window, 1)? - &quantized)?;
            self.float
                .slice_set(&(quantized + (error * ERROR_KEPT)?)?, 0, window)?;
        }
        Ok(())
    }

    /// How much the error of each token counts, as `[windows, context, 1]`: the inverse of its
    /// squared size where it enters the block, and at most that of a typical token.
    ///
    /// Attention sinks are hundreds of times larger than other tokens. In the block that makes them
    /// so, they count in full, because every later token attends to them. In the blocks that only
    /// pass them on, they would drown out all the rest.
    pub(crate) fn importance(&self, team: &Team) -> Result<Tensor> {
        let energy = (0..self.float.dim(0)?).map(|window| {
            columns(&self.float.narrow(0, window, 1)?, &self.hidden)?
                .sqr()?
                .sum_keepdim(2)
        });
        let energy = Tensor::cat(&energy.collect::<Result<Vec<_>>>()?, 0)?;
        let mut sizes = team
            .gather_lists("sizing tokens", Ok(vec![to_vec(&energy)?]))?
            .concat()
            .concat();
        let middle = sizes.len() / 2;
        let typical = sizes
            .select_nth_unstable_by(middle, f32::total_cmp)
            .1
            .max(f32::MIN_POSITIVE);
        (energy.maximum(typical)? / f64::from(typical))?.recip()
    }
}
