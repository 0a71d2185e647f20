//! Keeps what the last pass has learned in the workspace, so that it goes on after a kill.

use std::time::{Duration, Instant};

use candle_core::Result;

use super::quantized::Quantized;
use super::spill::Spilled;
use super::workspace::Piece;

/// The steps between two saves take at least this many times as long as one save.
const WORK_FOR_EACH_SAVE: u32 = 50;
const KINDS: [Spilled; 2] = [Spilled::Gains, Spilled::Moments];

pub(super) struct LastState<'a> {
    quantized: &'a Quantized<'a>,
    next_save: Instant,
}

impl<'a> LastState<'a> {
    /// Takes up what an earlier run has kept, and returns the steps that it had done.
    pub(super) fn restore(quantized: &'a Quantized<'a>) -> Result<(Self, usize)> {
        let (state, workspace) = (
            Self {
                quantized,
                next_save: Instant::now(),
            },
            &quantized.workspace,
        );
        if !workspace.has(Piece::LastSteps)? {
            return Ok((state, 0));
        }
        let steps = workspace.read(Piece::LastSteps, |bytes| {
            String::from_utf8(bytes).ok()?.parse().ok()
        })?;
        for (block, kind) in state.entries() {
            let bytes = workspace.read(Piece::Last(steps, block, kind), Some)?;
            quantized.spill.keep_bytes(kind, block, &bytes)?;
        }
        Ok((state, steps))
    }

    fn entries(&self) -> impl Iterator<Item = (usize, Spilled)> + use<> {
        (0..self.quantized.model.architecture.blocks.len())
            .flat_map(|block| KINDS.map(|kind| (block, kind)))
    }

    /// Saves the state after so many `steps`, if that is due. The last save holds until this one is whole.
    pub(super) fn offer(&mut self, steps: usize) -> Result<()> {
        let (
            Quantized {
                workspace, spill, ..
            },
            began,
        ) = (self.quantized, Instant::now());
        if workspace.team.first("timing a save", || {
            Ok(vec![(began >= self.next_save).into()])
        })? == [0]
        {
            return Ok(());
        }
        for (block, kind) in self.entries() {
            workspace.keep(
                Piece::Last(steps, block, kind),
                &[spill.bytes(kind, block)?.unwrap_or_default()],
            )?;
        }
        workspace.keep(Piece::LastSteps, &[steps.to_string()])?;
        workspace.forget_last_pass(Some(steps))?;
        self.next_save =
            began + (began.elapsed() * WORK_FOR_EACH_SAVE).min(Duration::from_secs(600));
        Ok(())
    }
}
