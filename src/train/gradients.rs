//! Finds weights that a loss does not reach. candle's optimizers skip them without a word.

use candle_core::backprop::GradStore;
use candle_core::{Result, Var, bail};

use crate::error::listing;

/// Fails, naming them, if any of `vars` has no gradient. [`Trainer`](crate::Trainer) does this
/// at its first step.
pub fn check_gradients(
    vars: impl IntoIterator<Item = (String, Var)>,
    grads: &GradStore,
) -> Result<()> {
    let cut: Vec<_> = vars
        .into_iter()
        .filter(|(_, var)| grads.get(var).is_none())
        .map(|(name, _)| name)
        .collect();
    if !cut.is_empty() {
        bail!(
            "the loss gives no gradient to {}. candle's RmsNorm, LayerNorm, softmax_last_dim, rope, round and KV caches \
             cut it silently: use the functions of candle_qat::nn instead. If these are not meant to train, name them in Config::freeze",
            listing(cut)
        )
    }
    Ok(())
}
