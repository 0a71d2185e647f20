//! One lesson for each model.

pub mod minilm;
pub mod resnet;
pub mod t5;
pub mod whisper;
