//! Conversations, and the chat templates that make prompts of them.

pub(crate) mod conversation;
mod limits;
pub(crate) mod prompter;
mod python;
mod template;
pub(crate) mod windows;
