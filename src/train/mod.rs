//! Annealing, the optimizer, checkpoints, the gradient check and block-wise tuning.

pub(crate) mod adam;
pub(crate) mod block;
mod blockwise;
pub(crate) mod checkpoint;
mod combine;
mod constants;
pub(crate) mod gradients;
pub(crate) mod loss;
mod masks;
mod order;
pub(crate) mod schedule;
pub(crate) mod seeded;
mod taps;
pub(crate) mod trainer;

#[cfg(test)]
mod tests;

pub use adam::{Adam, ParamGroup};
pub use block::BlockTuner;
pub use gradients::check_gradients;
pub use loss::distillation_loss;
pub use schedule::{Ramp, Schedule};
pub use seeded::{Batches, seeded_var_builder};
pub use trainer::Trainer;
