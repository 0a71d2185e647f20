//! Notices weights that were loaded only after something had been derived from them.

use std::hash::{DefaultHasher, Hasher};

use candle_core::{Result, Tensor, bail};

use crate::ops::data::to_vec;

/// A tensor as it was when scales, or a folded layer, were computed from it.
#[derive(Debug)]
pub(super) struct Origin {
    weight: String,
    tensor: Tensor,
    fingerprint: u64,
    folded: bool,
}

/// A hash of the first values. Loading a checkpoint changes those too.
fn fingerprint(tensor: &Tensor) -> Result<u64> {
    let mut hasher = DefaultHasher::new();
    let start = tensor
        .flatten_all()?
        .narrow(0, 0, tensor.elem_count().min(4096))?;
    to_vec(&start)?
        .iter()
        .for_each(|value| hasher.write_u32(value.to_bits()));
    Ok(hasher.finish())
}

impl Origin {
    pub(super) fn of_scales(weight: &str, tensor: &Tensor) -> Result<Self> {
        Ok(Self {
            weight: weight.to_owned(),
            tensor: tensor.detach(),
            fingerprint: fingerprint(tensor)?,
            folded: false,
        })
    }

    pub(super) fn of_fold(weight: &str, tensor: &Tensor) -> Result<Self> {
        Ok(Self {
            folded: true,
            ..Self::of_scales(weight, tensor)?
        })
    }

    pub(super) fn check(&self) -> Result<()> {
        let weight = &self.weight;
        match (fingerprint(&self.tensor)? == self.fingerprint, self.folded) {
            (true, _) => Ok(()),
            (false, true) => bail!(
                "`{weight}` was folded with its BatchNorm before their values were loaded; load them before Qat::prepare"
            ),
            (false, false) => bail!(
                "`{weight}` has changed since its scales were found; call Qat::calibrate after loading weights"
            ),
        }
    }

    /// Accepts the present weights, whose scales are being found anew. A fold cannot be redone.
    pub(super) fn renew(origins: &mut [Self]) -> Result<()> {
        origins
            .iter()
            .filter(|origin| origin.folded)
            .try_for_each(Self::check)?;
        origins
            .iter_mut()
            .try_for_each(|origin| fingerprint(&origin.tensor).map(|new| origin.fingerprint = new))
    }
}
