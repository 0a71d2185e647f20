//! Windows of a text that holds conversations, each starting as a real prompt does.

use candle_core::Result;

use super::conversation::{Conversation, has_role};
use super::prompter::Prompter;

/// Windows one after another, while they are filled.
pub(crate) struct Windows<'a> {
    pub(crate) prompter: &'a Prompter<'a>,
    pub(crate) context: usize,
    /// The tokens that are wanted: some whole windows.
    pub(crate) wanted: usize,
    pub(crate) tokens: Vec<u32>,
}

impl Windows<'_> {
    pub(crate) fn is_full(&self) -> bool {
        self.tokens.len() >= self.wanted
    }

    fn room(&self) -> usize {
        self.context - self.tokens.len() % self.context
    }

    /// Plain text goes on from window to window, after BOS if prompts start with that.
    pub(crate) fn add_text(&mut self, text: &str) -> Result<()> {
        let encoder = &self.prompter.encoder;
        let tokens = encoder.encode(text, self.wanted - self.tokens.len())?;
        let mut rest = tokens.into_iter().peekable();
        while rest.peek().is_some() && !self.is_full() {
            let opened = encoder.tokenizer.opening().into_iter().chain(&mut rest);
            self.tokens.extend(opened.take(self.room()));
        }
        Ok(())
    }

    /// An exchange is a user's turn and all that answers it. One that the window's end cuts starts
    /// the next window, as a conversation of its own with the same system messages and tools. Only
    /// one that is longer than a whole window loses its end.
    pub(crate) fn add_conversation(&mut self, conversation: &Conversation) -> Result<()> {
        let Conversation { messages, tools } = conversation;
        let is_system = |message: &&_| has_role(message, &["system", "developer"]);
        let system = &messages[..messages.iter().take_while(is_system).count()];
        let later_turns = (0..messages.len())
            .filter(|&at| has_role(&messages[at], &["user"]))
            .skip(1);
        let bounds: Vec<usize> = [system.len()]
            .into_iter()
            .chain(later_turns)
            .chain([messages.len()])
            .collect();
        let (exchanges, mut first) = (bounds.len() - 1, 0);
        while first < exchanges && !self.is_full() {
            let (room, mut tokens, mut whole) = (self.room(), Vec::new(), first);
            while whole < exchanges && tokens.len() < room {
                let part = Conversation {
                    messages: [system, &messages[bounds[first]..bounds[whole + 1]]].concat(),
                    tools: tools.clone(),
                };
                tokens = self.prompter.tokens(&part, room + 1)?;
                // llama.cpp puts BOS before a prompt whose template does not.
                let opening = self.prompter.encoder.tokenizer.opening();
                if let Some(bos) = opening.filter(|bos| tokens.first() != Some(bos)) {
                    tokens.insert(0, bos);
                }
                whole += usize::from(tokens.len() <= room);
            }
            first = whole.max(first + usize::from(room == self.context));
            self.tokens.extend(tokens.into_iter().take(room));
        }
        Ok(())
    }
}
