//! What a transport must do.

use std::fmt::Debug;

use candle_core::{Result, Tensor};

/// The operations that all ranks do together. The feature `mpi` has an implementation; give one of
/// your own, on NCCL for example, to [`Team::new`](super::Team::new).
///
/// A [`Team`](super::Team) calls them on all ranks in the same order, one at a time.
pub trait Collective: Debug + Send + Sync {
    /// This process's number, from 0.
    fn rank(&self) -> usize;

    /// The number of processes.
    fn ranks(&self) -> usize;

    /// Gives every rank the bytes of all, in their order. The lengths may differ, or be 0.
    fn gather(&self, bytes: &[u8]) -> Result<Vec<Vec<u8>>>;

    /// Adds up the ranks' `f32` vectors, which have one length. Every rank must get the same bits,
    /// on the device of its own vector.
    fn sum(&self, values: &Tensor) -> Result<Tensor>;

    /// This process's number among those on its host, by which it picks a GPU.
    fn rank_on_host(&self) -> usize {
        self.rank()
    }
}
