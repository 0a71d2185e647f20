//! Annealing, the optimizer, checkpoints, the gradient check and block-wise tuning.

mod adam;
mod block;
mod checkpoint;
mod gradients;
mod loss;
mod schedule;
mod seeded;
mod trainer;

pub use adam::{Adam, ParamGroup};
pub use block::BlockTuner;
pub use gradients::check_gradients;
pub use loss::distillation_loss;
pub use schedule::{Ramp, Schedule};
pub use seeded::{Batches, seeded_var_builder};
pub use trainer::Trainer;
