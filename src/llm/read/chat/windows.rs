//! Windows of a text that holds conversations, each starting as a real prompt does.

use candle_core::Result;

use super::conversation::{Conversation, has_role};
use super::prompter::Prompter;

/// What has not fitted into a window.
#[derive(Default)]
pub(crate) struct Losses {
    exchanges: usize,
    /// Those that lost their end, and those of them that had nothing but their system messages and tools.
    cut: usize,
    unseen: usize,
}

impl Losses {
    pub(crate) fn notes(&self, context: usize) -> Vec<String> {
        let notes = [
            (
                self.unseen,
                "reach no window, as their system messages and tools fill it, so neither tuning nor scores see them",
            ),
            (self.cut - self.unseen, "lose their end"),
        ];
        let notes = notes.into_iter().filter(|&(count, _)| count > 0);
        notes
            .map(|(count, fate)| {
                format!(
                    "{count} of {} exchanges {fate}; give a context of more than {context} tokens",
                    self.exchanges
                )
            })
            .collect()
    }
}

/// Windows one after another, while they are filled.
pub(crate) struct Windows<'a> {
    pub(crate) prompter: &'a Prompter<'a>,
    pub(crate) context: usize,
    /// The tokens that are wanted: some whole windows.
    pub(crate) wanted: usize,
    pub(crate) tokens: Vec<u32>,
    pub(crate) losses: Losses,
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
            if whole == first && room == self.context {
                // The same window with nothing said shows whether any of the exchange is in it.
                let silent = Conversation {
                    messages: [system, &Conversation::exchange("", "").messages].concat(),
                    tools: tools.clone(),
                };
                let start = self.prompter.tokens(&silent, room).unwrap_or_default();
                self.losses.cut += 1;
                self.losses.unseen += usize::from(
                    start.len() == room
                        && (tokens.starts_with(&start) || tokens[1..].starts_with(&start)),
                );
                whole += 1;
            }
            self.losses.exchanges += whole - first;
            first = whole;
            self.tokens.extend(tokens.into_iter().take(room));
        }
        Ok(())
    }
}
