//! Fills in a scheme's defaults for a weight or an activation, and refuses what cannot work there.

use candle_core::{Result, bail};

use super::scheme::{Calibration, Granularity, Scaling, Scheme, Zero};
use super::super_block;
use crate::error::listing;

impl Scheme {
    fn check(&self) -> Result<()> {
        if !(2..=8).contains(&self.bits) {
            bail!(
                "{} bits are not supported; choose 2 to 8, or Scheme::ternary()",
                self.bits
            )
        }
        if let Some(table) = self.uneven()
            && (self.narrow || self.has_zero_point() || self.bits != Self::bits_of(table.levels()))
        {
            bail!("a table states all its levels; leave out narrow() and asymmetric()")
        }
        let is_share = |share: f64| share > 0.0 && share <= 1.0;
        match (self.method(), self.policy()) {
            (Calibration::Percentile(p), _) if !(p > 50.0 && p <= 100.0) => {
                bail!("the percentile is {p}; choose one above 50 and up to 100, such as 99.9")
            }
            (Calibration::MovingAverage(share), _) | (_, Scaling::Tracked(share))
                if !is_share(share) =>
            {
                bail!(
                    "a moving average gives the newest batch a share of {share}; choose above 0 and up to 1"
                )
            }
            _ => Ok(()),
        }
    }

    /// This scheme with the defaults for a weight, and how many values of a weight of this shape
    /// share a scale.
    pub(crate) fn for_weight(mut self, dims: &[usize]) -> Result<(Self, usize)> {
        self.check()?;
        if matches!(self.policy(), Scaling::Tracked(_)) {
            bail!("Scaling::Tracked is for activations; use Scaling::Dynamic for a weight")
        }
        if dims.is_empty() || dims.contains(&0) {
            bail!("a weight of shape {dims:?} has nothing to quantize; exclude the layer")
        }
        // With the zero point in the middle, unsigned levels are signed ones under other names.
        self.signed |= !self.has_zero_point();
        let columns = dims[1..].iter().product();
        let group_size = match *self.granularity.get_or_insert(Granularity::Channel) {
            Granularity::Tensor => dims[0] * columns,
            Granularity::Channel => columns,
            Granularity::Group(size) => group(size, columns)?,
            Granularity::Token => {
                bail!("Granularity::Token is for activations; use Channel for a weight")
            }
        };
        if self.super_block.is_some() {
            group(super_block::SIZE, columns)?;
        }
        Ok((self, group_size))
    }

    /// This scheme with the defaults for an activation.
    pub(in crate::quant) fn for_activation(mut self) -> Result<Self> {
        let whole = match *self.granularity.get_or_insert(Granularity::Tensor) {
            Granularity::Channel => bail!(
                "Granularity::Channel is for weights; use Tensor, Token or Group for an activation"
            ),
            granularity => granularity == Granularity::Tensor,
        };
        match *self.scaling.get_or_insert(if whole {
            Scaling::Learned
        } else {
            Scaling::Dynamic
        }) {
            Scaling::LearnedOutput => {
                bail!("Scaling::LearnedOutput is for weights; use Learned for an activation")
            }
            Scaling::Dynamic => {}
            scaling if !whole => bail!(
                "scales by token or group depend on the input, so they cannot be {scaling:?}; use Scaling::Dynamic"
            ),
            _ => {}
        }
        if self.uneven().is_some() {
            bail!("a table is for weights; use Scheme::int or Scheme::uint for an activation")
        }
        if matches!(self.zero, Zero::SignedScale | Zero::Offset) {
            bail!(
                "signed scales and float offsets are for weights; use asymmetric() for an activation"
            )
        }
        self.check()?;
        Ok(self)
    }

    /// How many values of an activation of this shape share a scale.
    pub(in crate::quant) fn activation_group_size(&self, dims: &[usize]) -> Result<usize> {
        let last = dims.last().copied().unwrap_or(1);
        match self.granularity {
            Some(Granularity::Token) => Ok(last),
            Some(Granularity::Group(size)) => group(size, last),
            _ => Ok(dims.iter().product()),
        }
    }
}

fn group(size: usize, columns: usize) -> Result<usize> {
    if size == 0 || !columns.is_multiple_of(size) {
        let fitting = (1..=columns.min(1024)).filter(|&size| columns.is_multiple_of(size));
        let sizes = listing(fitting.map(|size| size.to_string()));
        bail!("groups of {size} do not divide {columns} columns; sizes that fit are {sizes}")
    }
    Ok(size)
}
