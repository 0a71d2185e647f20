//! Conversations, and the chat templates that make prompts of them.

pub(crate) mod conversation;
pub(crate) mod prompter;
mod python;
mod template;
pub(crate) mod windows;
