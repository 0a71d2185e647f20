//! The keys and values that one block has made of some sequences, which grow in step.

use candle_core::{DType, Device, Result, Tensor};

use super::architecture::AttentionSpec;
use crate::ops::transformer::attend_once;

pub(crate) struct KvCache {
    /// Each is `[sequences * key-value heads, capacity, head size]`.
    stored: [Tensor; 2],
    /// The positions so far.
    pub(crate) len: usize,
}

impl KvCache {
    pub(crate) fn new(
        a: &AttentionSpec,
        sequences: usize,
        capacity: usize,
        device: &Device,
    ) -> Result<Self> {
        let empty = || {
            Tensor::zeros(
                (sequences * a.kv_heads, capacity, a.head_size),
                DType::F32,
                device,
            )
        };
        Ok(Self {
            stored: [empty()?, empty()?],
            len: 0,
        })
    }

    /// Adds a position, and attends from it to the last `window`. All are `[sequences, 1, heads * size]`.
    pub(super) fn attend(&mut self, [q, k, v]: [&Tensor; 3], window: usize) -> Result<Tensor> {
        let (groups, _, size) = self.stored[0].dims3()?;
        // The queries that share a key head are the rows of one matrix.
        let grouped = |x: &Tensor| x.detach().reshape((groups, (), size));
        for (stored, new) in self.stored.iter().zip([k, v]) {
            stored.slice_set(&grouped(new)?, 1, self.len)?;
        }
        self.len += 1;
        let [keys, values] = &self.stored;
        let seen = self.len.saturating_sub(window)..self.len;
        attend_once([&grouped(q)?, keys, values], seen)?.reshape(q.shape())
    }
}
