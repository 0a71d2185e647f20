//! How the windows start that the float model writes. Every other one starts as its prompts do, and so shows
//! what it takes to be usual. The rest start with a random token, and show its range. Half of either kind
//! have a phrase for their first words, which leads into another language or into code.

use std::collections::VecDeque;
use std::hash::{Hash, Hasher};

use candle_core::{Result, bail};
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::phrases::tokenized;
use crate::error::Locate;
use crate::llm::read::stored_model::Model;
use crate::llm::read::tokenizer::special::kind;
use crate::llm::read::tokens::LazyTokenizer;

/// How windows start.
pub(crate) struct Openings {
    bos: Option<u32>,
    /// BOS, and the template's tokens up to the user's first word. Empty if the model has neither.
    prompt: Vec<u32>,
    /// The ordinary tokens, one of which starts a text.
    words: Vec<u32>,
    /// The tokens that end a whole text, not just a turn, so that another must start.
    ends: Vec<u32>,
    /// The tokens of the [phrases](super::phrases) that suit the model.
    phrases: Vec<Vec<u32>>,
}

/// The phrases follow from the tokenizer, and a run that began without them must keep its key.
impl Hash for Openings {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.bos, &self.prompt, &self.words, &self.ends).hash(hasher)
    }
}

/// A window that is being written.
pub(super) struct Draft {
    pub(super) tokens: Vec<u32>,
    pub(super) rng: ChaCha8Rng,
    /// The rest of an opening, which comes before anything is drawn.
    given: VecDeque<u32>,
    is_prompt: bool,
    /// The turn of the phrase that starts its next text, if phrases do.
    turn: Option<usize>,
    /// Whether a text starts with the next token.
    is_due: bool,
}

impl Openings {
    pub(crate) fn new(model: &Model, lazy: &LazyTokenizer, context: usize) -> Result<Self> {
        let (tokenizer, generation) = (lazy.get()?, lazy.generation()?);
        let (bos, vocab) = (tokenizer.opening(), model.architecture.vocab as u32);
        let ([mut prompt, rest], encoder) = match generation.templates.is_empty() {
            true => (Default::default(), tokenizer.encoder()?),
            false => {
                let prompter = lazy.prompter()?;
                let frame = prompter
                    .frame()
                    .at("it cannot start a chat of its own, so give it a text");
                (frame.in_file(&model.path)?, prompter.encoder)
            }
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
        // The model writes at least half of a window.
        let phrases = tokenized(&encoder, vocab, (context / 2).saturating_sub(prompt.len()));
        Ok(Self {
            bos,
            prompt,
            words,
            ends,
            phrases,
        })
    }

    fn is_prompt(&self, window: usize) -> bool {
        window.is_multiple_of(2) && !self.prompt.is_empty()
    }

    /// Moves the first few tokens of each window that is no prompt to its end, unless BOS comes first.
    ///
    /// Without BOS, whichever token comes first must become the attention sink. A model may do that in another
    /// way for its commonest tokens, such as a full stop, and a random draw all but never picks those.
    pub(super) fn start_within_texts(&self, tokens: &mut [u32], context: usize) {
        for (window, tokens) in tokens.chunks_mut(context).enumerate() {
            if self.bos.is_none() && !self.is_prompt(window) {
                tokens.rotate_left(context / 32);
            }
        }
    }

    /// The window of this number, with its first token. The last two of each four take the phrases in turn.
    pub(super) fn start(&self, window: usize, rng: ChaCha8Rng) -> Draft {
        let has_phrase = window % 4 >= 2 && !self.phrases.is_empty();
        let mut draft = Draft {
            tokens: Vec::new(),
            rng,
            given: VecDeque::new(),
            is_prompt: self.is_prompt(window),
            turn: has_phrase.then_some(window / 4 * 2 + window % 2),
            is_due: true,
        };
        self.extend(&mut draft, 0);
        draft
    }

    fn start_text(&self, draft: &mut Draft) {
        match draft.is_prompt {
            true => draft.given.extend(&self.prompt),
            false => draft.given.extend(self.bos),
        }
        match &mut draft.turn {
            Some(turn) => {
                draft
                    .given
                    .extend(&self.phrases[*turn % self.phrases.len()]);
                *turn += 1;
            }
            None if draft.is_prompt => {}
            None => draft.given.extend(self.words.choose(&mut draft.rng)),
        }
    }

    /// Appends the next token: a given one if any is due, and otherwise the one that was drawn.
    pub(super) fn extend(&self, draft: &mut Draft, drawn: u32) {
        if draft.is_due {
            self.start_text(draft);
        }
        let given = draft.given.pop_front();
        draft.is_due = given.is_none() && self.ends.contains(&drawn);
        draft.tokens.push(given.unwrap_or(drawn));
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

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
                phrases: vec![],
            };
            let mut tokens = Vec::from_iter(0..192);
            openings.start_within_texts(&mut tokens, 64);
            assert_eq!([tokens[0], tokens[64], tokens[128]], expected);
        }
    }

    #[test]
    fn a_window_starts_as_its_number_says_and_again_after_the_end_of_a_text() {
        for (prompt, window, expected) in [
            (&[1, 2, 3][..], 0, [1, 2, 3, 5, 9, 1, 2, 3, 5]),
            (&[1, 2, 3], 1, [1, 7, 5, 5, 9, 1, 7, 5, 5]),
            (&[1, 2, 3], 2, [1, 2, 3, 4, 4, 5, 5, 5, 5]),
            (&[1, 2, 3], 3, [1, 6, 5, 5, 9, 1, 8, 5, 5]),
            (&[1, 2, 3], 6, [1, 2, 3, 8, 9, 1, 2, 3, 4]),
            (&[1, 2, 3], 7, [1, 4, 4, 5, 9, 1, 6, 5, 5]),
            // BOS also ends a text here, but only if it is drawn.
            (&[1], 0, [1, 5, 5, 5, 9, 1, 5, 5, 5]),
        ] {
            let openings = Openings {
                bos: Some(1),
                prompt: prompt.to_vec(),
                words: vec![7],
                ends: vec![1, 9],
                phrases: vec![vec![4, 4], vec![6], vec![8]],
            };
            let rng = ChaCha8Rng::seed_from_u64(0);
            let mut draft = openings.start(window, rng);
            for drawn in [5, 5, 5, 9, 5, 5, 5, 5] {
                openings.extend(&mut draft, drawn);
            }
            assert_eq!(draft.tokens, expected);
        }
    }
}
