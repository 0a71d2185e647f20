//! Causal self-attention, with its projections.

use candle_core::{Module, Result, Tensor};

use super::architecture::AttentionSpec;
use super::kv_cache::KvCache;
use super::layers::Layers;
use super::norm::Norm;
use super::projection::Projection;
use super::rope::Rope;
use super::tensors::Role;
use crate::ops::transformer::{attention, rope_rows};

/// What makes the queries, the keys and the values.
enum Projections {
    Separate(Box<[Projection; 3]>),
    /// One layer, and the widths of the three.
    Fused(Projection, [usize; 3]),
}

pub(super) struct Attention {
    projections: Projections,
    /// For each head of the queries, and of the keys.
    head_norms: [Option<Norm>; 2],
    /// The cosines and the sines of each position.
    rope: Option<[Tensor; 2]>,
    pub(super) output: Projection,
    head_size: usize,
    window: usize,
    /// What the queries are multiplied by, if the scores' divisor is not the head size's root.
    query_gain: Option<f64>,
}

impl Attention {
    pub(super) fn new(spec: &AttentionSpec, layers: &Layers, rope: &Rope) -> Result<Self> {
        let projections = match layers.has(Role::Qkv) {
            true => Projections::Fused(
                layers.linear(Role::Qkv)?,
                [spec.heads, spec.kv_heads, spec.kv_heads].map(|heads| heads * spec.head_size),
            ),
            false => Projections::Separate(Box::new([
                layers.linear(Role::Query)?,
                layers.linear(Role::Key)?,
                layers.linear(Role::Value)?,
            ])),
        };
        Ok(Self {
            projections,
            head_norms: [layers.norm(Role::QueryNorm)?, layers.norm(Role::KeyNorm)?],
            rope: rope.of(spec),
            output: layers.linear(Role::AttentionOut)?,
            head_size: spec.head_size,
            window: spec.window.unwrap_or(usize::MAX),
            query_gain: (spec.query_scalar != spec.head_size)
                .then(|| (spec.head_size as f64 / spec.query_scalar as f64).sqrt()),
        })
    }

    fn project(&self, x: &Tensor) -> Result<[Tensor; 3]> {
        let [q, k, v] = match &self.projections {
            Projections::Separate(layers) => layers.each_ref().map(|layer| layer.forward(x)),
            Projections::Fused(layer, widths) => {
                let (all, mut end) = (layer.forward(x)?, 0);
                widths.map(|width| {
                    end += width;
                    all.narrow(2, end - width, width)?.contiguous()
                })
            }
        };
        Ok([q?, k?, v?])
    }

    /// Queries or keys from position `start` on, normalized and turned.
    fn positioned(&self, x: Tensor, norm: &Option<Norm>, start: usize) -> Result<Tensor> {
        let x = match norm {
            Some(norm) => norm
                .forward(&x.reshape(((), self.head_size))?)?
                .reshape(x.shape())?,
            None => x,
        };
        let Some(tables) = &self.rope else {
            return Ok(x);
        };
        let [cos, sin] = tables
            .each_ref()
            .map(|table| table.narrow(0, start, x.dim(1)?));
        rope_rows(&x, &cos?, &sin?)
    }

    /// What its output layer reads, for `[batch, positions, hidden]`. With a `cache`, that is the one position after
    /// those in there.
    pub(super) fn inner(&self, x: &Tensor, cache: Option<&mut KvCache>) -> Result<Tensor> {
        let ([q, k, v], start) = (
            self.project(x)?,
            cache.as_ref().map_or(0, |cache| cache.len),
        );
        let mut q = self.positioned(q, &self.head_norms[0], start)?;
        if let Some(gain) = self.query_gain {
            q = (q * gain)?;
        }
        let k = self.positioned(k, &self.head_norms[1], start)?;
        match cache {
            Some(cache) => cache.attend([&q, &k, &v], self.window),
            None => attention([&q, &k, &v], self.head_size, self.window),
        }
    }
}
