//! Windows that the float model writes itself. Every other one starts as its prompts do, and so shows what it
//! takes to be usual. The rest start with a random token, and show its range.

use std::collections::VecDeque;

use candle_core::{Result, bail};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::sampler::Sampler;

use super::workspace::{Piece, Workspace};
use crate::error::Locate;

use crate::llm::read::stored_model::Model;
use crate::llm::read::tokenizer::special::kind;
use crate::llm::read::tokens::LazyTokenizer;

/// What the model has to write its own text with.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WritingRoom {
    /// The weights that stay in memory.
    pub(crate) resident: usize,
    /// The windows that each rank writes at once.
    pub(crate) batch: usize,
}

/// How windows start.
#[derive(Hash)]
pub(crate) struct Openings {
    bos: Option<u32>,
    /// BOS, and the template's tokens up to the user's first word. Empty if the model has neither.
    prompt: Vec<u32>,
    /// The ordinary tokens, one of which starts a text.
    words: Vec<u32>,
    /// The tokens that end a whole text, not just a turn, so that another must start.
    ends: Vec<u32>,
}

/// A window that is being written.
struct Draft {
    tokens: Vec<u32>,
    /// The rest of an opening, which comes before anything is drawn.
    given: VecDeque<u32>,
    is_prompt: bool,
    /// Whether a text starts with the next token.
    is_due: bool,
    rng: ChaCha8Rng,
}

impl Draft {
    fn new(is_prompt: bool, rng: ChaCha8Rng) -> Self {
        Self {
            tokens: Vec::new(),
            given: VecDeque::new(),
            is_prompt,
            is_due: true,
            rng,
        }
    }
}

impl Openings {
    pub(crate) fn new(model: &Model, lazy: &LazyTokenizer, context: usize) -> Result<Self> {
        let (tokenizer, generation) = (lazy.get()?, lazy.generation()?);
        let (bos, vocab) = (tokenizer.opening(), model.architecture.vocab as u32);
        let [mut prompt, rest] = match generation.templates.is_empty() {
            true => Default::default(),
            false => lazy
                .prompter()?
                .frame()
                .at("it cannot start a chat of its own, so give it a text")
                .in_file(&model.path)?,
        };
        if let Some(bos) = bos.filter(|bos| prompt.first() != Some(bos)) {
            prompt.insert(0, bos);
        }
        let longest = prompt.len().max(1 + usize::from(bos.is_some()));
        if context <= longest {
            bail!(
                "{}: its prompts start with {longest} tokens, which leaves it no room to write in a window of {context}; give a longer context, or a text",
                model.path.display()
            )
        }
        let words = tokenizer
            .tokens
            .range(..vocab)
            .filter(|(_, token)| token.kind == kind::NORMAL);
        let words = Vec::from_iter(words.map(|(&id, _)| id));
        if words.is_empty() || prompt.iter().chain(&bos).any(|&token| token >= vocab) {
            bail!(
                "{}: its tokenizer does not fit its vocabulary of {vocab}; use the model's own tokenizer",
                model.path.display()
            )
        }
        let ends = generation
            .stops
            .into_iter()
            .filter(|stop| !rest.contains(stop))
            .collect();
        Ok(Self {
            bos,
            prompt,
            words,
            ends,
        })
    }

    fn is_prompt(&self, window: usize) -> bool {
        window.is_multiple_of(2) && !self.prompt.is_empty()
    }

    /// Moves the first few tokens of each window that starts at random to its end, unless BOS comes first.
    ///
    /// Without BOS, whichever token comes first must become the attention sink. A model may do that in another
    /// way for its commonest tokens, such as a full stop, and a random draw all but never picks those.
    fn start_within_texts(&self, tokens: &mut [u32], context: usize) {
        for (window, tokens) in tokens.chunks_mut(context).enumerate() {
            if self.bos.is_none() && !self.is_prompt(window) {
                tokens.rotate_left(context / 32);
            }
        }
    }

    /// Appends the next token: a given one if any is due, and otherwise the one that was drawn.
    fn extend(&self, draft: &mut Draft, drawn: u32) {
        if draft.is_due {
            match draft.is_prompt {
                true => draft.given.extend(&self.prompt),
                false => draft
                    .given
                    .extend(self.bos.iter().chain(self.words.choose(&mut draft.rng))),
            }
        }
        let given = draft.given.pop_front();
        draft.is_due = given.is_none() && self.ends.contains(&drawn);
        draft.tokens.push(given.unwrap_or(drawn));
    }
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
            let mut draft = Draft::new(openings.is_prompt(window), rng);
            openings.extend(&mut draft, 0);
            draft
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_bos_a_window_that_is_no_prompt_starts_within_its_text() {
        for (bos, prompt, expected) in [
            (None, vec![], [2, 66, 130]),
            (None, vec![1], [0, 66, 128]),
            (Some(1), vec![1], [0, 64, 128]),
        ] {
            let openings = Openings {
                bos,
                prompt,
                words: vec![7],
                ends: vec![],
            };
            let mut tokens = Vec::from_iter(0..192);
            openings.start_within_texts(&mut tokens, 64);
            assert_eq!([tokens[0], tokens[64], tokens[128]], expected);
        }
    }

    #[test]
    fn a_window_starts_as_a_prompt_and_again_after_the_end_of_a_text() {
        for (prompt, is_prompt, expected) in [
            (&[1, 2, 3][..], true, [1, 2, 3, 5, 9, 1, 2, 3, 5]),
            (&[1, 2, 3], false, [1, 7, 5, 5, 9, 1, 7, 5, 5]),
            // BOS also ends a text here, but only if it is drawn.
            (&[1], true, [1, 5, 5, 5, 9, 1, 5, 5, 5]),
        ] {
            let openings = Openings {
                bos: Some(1),
                prompt: prompt.to_vec(),
                words: vec![7],
                ends: vec![1, 9],
            };
            let rng = ChaCha8Rng::seed_from_u64(0);
            let mut draft = Draft::new(is_prompt, rng);
            for drawn in [5, 5, 5, 5, 9, 5, 5, 5, 5] {
                openings.extend(&mut draft, drawn);
            }
            assert_eq!(draft.tokens, expected);
        }
    }
}
