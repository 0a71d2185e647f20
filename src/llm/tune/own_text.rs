//! The stage in which the float model writes its calibration data, a batch of windows at a time.

use candle_core::Result;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::openings::Openings;
use super::sampler::Sampler;
use super::workspace::{Piece, Workspace};
use crate::llm::read::stored_model::Model;

/// What the model has to write its own text with.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WritingRoom {
    /// The weights that stay in memory.
    pub(crate) resident: usize,
    /// The windows that each rank writes at once.
    pub(crate) batch: usize,
}

/// The stage in which the model writes.
pub(crate) struct TextWriter<'a> {
    pub(crate) model: &'a Model,
    pub(crate) openings: &'a Openings,
    pub(crate) workspace: &'a Workspace,
    /// The tokens in a window.
    pub(crate) context: usize,
    pub(crate) seed: u64,
    pub(crate) room: WritingRoom,
}

impl TextWriter<'_> {
    /// The windows that all ranks write at once, when `left` remain.
    fn batch_of(&self, left: usize) -> usize {
        left.div_ceil(left.div_ceil(self.room.batch * self.workspace.team.ranks()))
    }

    /// Writes `count` windows, but for the batches that the workspace has. It reports the share
    /// that is done, and whether the batch at hand was there.
    pub(crate) fn run(&self, count: usize, mut report: impl FnMut(f64, bool)) -> Result<Vec<u32>> {
        let (model, workspace, team) = (self.model, self.workspace, &self.workspace.team);
        let (mut bytes, mut sampler, width) = (Vec::new(), None, 4 * self.context);
        while bytes.len() < count * width {
            let first = bytes.len() / width;
            if workspace.has(Piece::Text(first))? {
                let is_whole =
                    |kept: &Vec<u8>| !kept.is_empty() && kept.len().is_multiple_of(width);
                bytes.extend(
                    workspace.read(Piece::Text(first), |kept| Some(kept).filter(is_whole))?,
                );
                bytes.truncate(count * width);
                report((bytes.len() / width) as f64 / count as f64, true);
                continue;
            }
            let windows = first..first + self.batch_of(count - first);
            let mut report = |positions: usize| {
                let done = first * self.context + windows.len() * positions;
                report(done as f64 / (count * self.context) as f64, false)
            };
            report(0);
            let sampler = match &sampler {
                Some(sampler) => sampler,
                None => sampler.insert(Sampler::new(model, self.context, self.room.resident)?),
            };
            // Between the weights and the cache, a caller can have its allocator release what loading has freed.
            report(0);
            let written = match &Vec::from_iter(team.share(windows.clone()))[..] {
                [] => Ok(Vec::new()),
                mine => self.write_batch(sampler, mine, report),
            };
            let written =
                written.map(|tokens| tokens.into_iter().flat_map(u32::to_le_bytes).collect());
            let shares = team.gather("writing text", written)?;
            let in_turn = (0..windows.len())
                .map(|at| &shares[at % shares.len()][at / shares.len() * width..][..width]);
            let batch = Vec::from_iter(in_turn).concat();
            workspace.keep(Piece::Text(first), &[&batch])?;
            bytes.extend(batch);
        }
        let tokens = bytes.as_chunks().0.iter();
        let mut tokens = Vec::from_iter(tokens.map(|&token| u32::from_le_bytes(token)));
        self.openings.start_within_texts(&mut tokens, self.context);
        Ok(tokens)
    }

    fn write_batch(
        &self,
        sampler: &Sampler,
        windows: &[usize],
        mut report: impl FnMut(usize),
    ) -> Result<Vec<u32>> {
        let (openings, mut caches) = (self.openings, sampler.caches(windows.len(), self.context)?);
        let mut drafts = Vec::from_iter(windows.iter().map(|&window| {
            let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
            rng.set_stream(window as u64);
            openings.start(window, rng)
        }));
        for position in 1..self.context {
            let last = Vec::from_iter(drafts.iter().map(|draft| draft.tokens[position - 1]));
            let drawn = sampler.next(&last, &mut caches, |window| drafts[window].rng.random())?;
            drafts
                .iter_mut()
                .zip(drawn)
                .for_each(|(draft, token)| openings.extend(draft, token));
            report(position + 1);
        }
        Ok(drafts.into_iter().flat_map(|draft| draft.tokens).collect())
    }
}
