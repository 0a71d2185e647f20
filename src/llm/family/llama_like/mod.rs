//! What the families that descend from Llama have in common. Each one's file says where it differs.

pub(super) mod gguf;
pub(super) mod hf;
pub(super) mod layers;
pub(super) mod mixture;
pub(super) mod sizes;
pub(super) mod yarn;
