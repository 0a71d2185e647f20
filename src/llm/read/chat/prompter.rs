//! Conversations as tokens, in which only the template can write a special token.
//!
//! Where a message spells one, a mark goes inside the spelling. It passes through the template,
//! keeps the tokenizer from finding the token, and is dropped before the text is tokenized.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use candle_core::{Result, bail};

use super::conversation::Conversation;
use super::template::Templates;
use crate::llm::read::tokenizer::definition::Tokenizer;
use crate::llm::read::tokenizer::encoder::Encoder;

/// Unicode sets these aside for a program's own use.
const MARKS: std::ops::RangeInclusive<char> = '\u{fdd0}'..='\u{fdef}';

pub(crate) struct Prompter<'a> {
    pub(crate) encoder: Encoder<'a>,
    templates: Templates,
    special: BTreeSet<&'a str>,
    /// The bytes of the longest token.
    longest: usize,
}

impl<'a> Prompter<'a> {
    pub(crate) fn new(encoder: Encoder<'a>, templates: BTreeMap<String, String>) -> Result<Self> {
        let tokenizer: &Tokenizer = encoder.tokenizer;
        let lengths = tokenizer.tokens.values().map(|token| token.text.len());
        Ok(Self {
            templates: Templates::new(templates, tokenizer)?,
            special: tokenizer.special_texts().collect(),
            longest: lengths.max().unwrap_or(1),
            encoder,
        })
    }

    /// A special token that `rest` starts with, or that it would with what a template puts next.
    fn spelled(&self, rest: &str) -> Option<&'a str> {
        let first_from = |start: &str| {
            let mut later = self
                .special
                .range::<str, _>((Bound::Included(start), Bound::Unbounded));
            later
                .next()
                .copied()
                .filter(|token| token.starts_with(start))
        };
        let mut found = None;
        for (at, letter) in rest.char_indices() {
            let start = &rest[..at + letter.len_utf8()];
            found = first_from(start);
            if found? == start {
                break;
            }
        }
        found
    }

    /// The tokens of an exchange before the user's words, and all those after them.
    pub(crate) fn frame(&self) -> Result<[Vec<u32>; 2]> {
        let words = format!("a{}", MARKS.start());
        let prompt = self
            .templates
            .render(&Conversation::exchange(&words, "b"))?;
        let Some((before, after)) = prompt.split_once(&words) else {
            bail!("the model's chat template leaves out the user's words")
        };
        // A space belongs to the token of the word after it.
        let encode = |text| self.encoder.encode(text, usize::MAX);
        Ok([encode(before.trim_end_matches(' '))?, encode(after)?])
    }

    /// A conversation's first tokens, at most `limit` of them.
    pub(crate) fn tokens(&self, conversation: &Conversation, limit: usize) -> Result<Vec<u32>> {
        let mut prompt = self.templates.render(conversation)?;
        let Some(mark) = MARKS.into_iter().find(|&mark| !prompt.contains(mark)) else {
            bail!("it holds all of Unicode's noncharacters U+FDD0 to U+FDEF; remove them")
        };
        let spelled = Cell::new(None);
        let marked = conversation.map_strings(&|text| {
            // Templates trim a message's parts before they join them.
            let (words, mut marked) = (text.trim_end(), String::new());
            for (at, letter) in words.char_indices() {
                marked.push(letter);
                if let Some(token) = self.spelled(&words[at..]) {
                    spelled.set(Some(token));
                    marked.push(mark);
                }
            }
            marked + &text[words.len()..]
        });
        if let Some(token) = spelled.get() {
            let is_same = |marked: &String| marked.replace(mark, "") == prompt;
            let Some(marked) = self.templates.render(&marked).ok().filter(is_same) else {
                bail!(
                    "it spells the special token {token:?}, which the model's chat template does not pass on as text; remove that"
                )
            };
            prompt = marked;
        }
        // So much is more than `limit` tokens, and the rest need not be looked at.
        let enough = limit.saturating_add(64).saturating_mul(self.longest);
        let end = (enough..prompt.len()).find(|&at| prompt.is_char_boundary(at));
        prompt.truncate(end.unwrap_or(prompt.len()));
        let mut tokens = self.encoder.encode_marked(&prompt, mark, &self.special)?;
        tokens.truncate(limit);
        Ok(tokens)
    }
}

/// Whether a template puts BOS before a prompt, and nowhere else: some models' BOS starts each turn.
pub(crate) fn starts_with_bos(templates: BTreeMap<String, String>, tokenizer: &Tokenizer) -> bool {
    let bos = tokenizer
        .roles
        .get("bos")
        .and_then(|&id| tokenizer.text(id));
    bos.is_some_and(|bos| {
        let prompt = Templates::new(templates, tokenizer)
            .and_then(|all| all.render(&Conversation::exchange("a", "b")));
        prompt.is_ok_and(|prompt| {
            prompt
                .strip_prefix(bos)
                .is_some_and(|rest| !rest.contains(bos))
        })
    })
}
