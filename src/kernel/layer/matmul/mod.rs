//! Matrix products, and the choice of their kernel.

mod library;
pub(crate) mod matrix;
#[cfg(target_arch = "x86_64")]
mod packed;
pub(crate) mod product;
#[cfg(target_arch = "x86_64")]
mod shorts;
#[cfg(target_arch = "x86_64")]
mod strips;
#[cfg(target_arch = "x86_64")]
mod vectors;
