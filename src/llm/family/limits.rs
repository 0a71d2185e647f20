//! The limits on the numbers in a configuration.

use candle_core::{Result, bail};

/// The limit on any one size.
pub(super) const MAX_SIZE: usize = 1 << 22;
pub(super) const MAX_BLOCKS: usize = 1024;
pub(super) const MAX_EXPERTS: usize = 4096;
pub(super) const MAX_HEAD_SIZE: usize = 4096;

/// Each entry is a name, a size and its limit.
pub(super) fn check_sizes(sizes: &[(&str, usize, usize)]) -> Result<()> {
    match sizes
        .iter()
        .find(|(_, size, limit)| !(1..=*limit).contains(size))
    {
        Some((name, size, limit)) => bail!("the {name} is {size}; it must be 1 to {limit}"),
        None => Ok(()),
    }
}

pub(super) fn check_positive(name: &str, value: f64) -> Result<()> {
    if value < 0.0 || !(value as f32).is_normal() {
        bail!("the {name} is {value}; it must be positive and finite")
    }
    Ok(())
}
