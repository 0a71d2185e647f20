//! Causal self-attention, with its projections.

use candle_core::{Context, DType, Module, Result, Tensor};

use super::architecture::AttentionSpec;
use super::kv_cache::KvCache;
use super::layers::Layers;
use super::norm::Norm;
use super::projection::Projection;
use super::rope::{Rope, Tables};
use super::states::{columns, replaced};
use super::tensors::Role;
use crate::ops::transformer::{attention, rope_rows};

pub(super) struct Attention {
    spec: AttentionSpec,
    /// The layer of the queries, which makes the keys and values too if it `is_fused`.
    queries: Projection,
    is_fused: bool,
    /// Without a layer of their own, the values are made as the keys, and both are an earlier block's.
    keys: Option<Projection>,
    values: Option<Projection>,
    /// For each head of the queries, the keys and the values.
    head_norms: [Option<Norm>; 3],
    /// For the queries and the keys.
    rope: Option<[Tables; 2]>,
    pub(super) output: Projection,
}

impl Attention {
    pub(super) fn new(spec: &AttentionSpec, layers: &Layers, rope: &Rope) -> Result<Self> {
        let (is_fused, own) = (layers.has(Role::Qkv), |role| {
            layers.has(role).then(|| layers.linear(role)).transpose()
        });
        let plain_norm = || {
            Tensor::ones(
                spec.head_size,
                DType::F32,
                layers.float(Role::AttentionNorm)?.device(),
            )
            .map(|ones| Norm::with_weight(layers.norm, ones))
        };
        Ok(Self {
            spec: spec.clone(),
            queries: layers.linear(if is_fused { Role::Qkv } else { Role::Query })?,
            is_fused,
            keys: own(Role::Key)?,
            values: own(Role::Value)?,
            head_norms: [
                layers.norm(Role::QueryNorm)?,
                layers.norm(Role::KeyNorm)?,
                spec.normalizes_values.then(plain_norm).transpose()?,
            ],
            rope: spec.rope.as_ref().and_then(|spec| rope.of(spec)),
            output: layers.linear(Role::AttentionOut)?,
        })
    }

    /// Queries, keys or values, by their `kind` of 0 to 2, from position `start` on: normalized and turned.
    fn prepared(&self, kind: usize, x: Tensor, start: usize) -> Result<Tensor> {
        let ((batch, positions, _), size) = (x.dims3()?, self.spec.head_size);
        let x = match &self.head_norms[kind] {
            Some(norm) => norm.forward(&x.reshape(((), size))?)?.reshape(x.shape())?,
            None => x,
        };
        let Some(tables) = self.rope.as_ref().and_then(|tables| tables.get(kind)) else {
            return Ok(x);
        };
        let [cos, sin] = tables
            .each_ref()
            .map(|table| table.narrow(0, start, positions));
        let turning = 2 * tables[0].dim(1)?;
        if turning == size {
            return rope_rows(&x, &cos?, &sin?);
        }
        let heads = x.reshape(((), size))?;
        let turned = rope_rows(
            &columns(&heads, &(0..turning))?.reshape((batch, positions, ()))?,
            &cos?,
            &sin?,
        )?;
        replaced(&heads, 0, turned.reshape(((), turning))?)?.reshape(x.shape())
    }

    /// The first column of the states in which it leaves its keys and values to later blocks.
    pub(super) fn shares_in(&self) -> Option<usize> {
        self.spec.shared.filter(|_| self.keys.is_some())
    }

    /// Those of its own layers, from position `start` on.
    pub(super) fn keys_and_values(&self, x: &Tensor, start: usize) -> Result<[Tensor; 2]> {
        let keys = self
            .keys
            .as_ref()
            .context("the block has no keys of its own")?
            .forward(x)?;
        let values = self
            .values
            .as_ref()
            .map_or(Ok(keys.clone()), |layer| layer.forward(x))?;
        Ok([
            self.prepared(1, keys, start)?,
            self.prepared(2, values, start)?,
        ])
    }

    /// What its output layer reads, for the `[batch, positions, hidden]` input `x` that comes from these `states`.
    /// With a `cache`, that is the one position after those in there.
    pub(super) fn inner(
        &self,
        x: &Tensor,
        states: &Tensor,
        cache: Option<&mut KvCache>,
    ) -> Result<Tensor> {
        let AttentionSpec {
            heads,
            kv_heads,
            head_size: size,
            query_scalar,
            ..
        } = self.spec;
        let (mut q, start) = (
            self.queries.forward(x)?,
            cache.as_ref().map_or(0, |cache| cache.len),
        );
        let pair = |all: &Tensor, first: usize| {
            [0, 1].map(|part| {
                columns(
                    all,
                    &(first + part * kv_heads * size..first + (part + 1) * kv_heads * size),
                )
            })
        };
        let [k, v] = match (
            self.is_fused,
            self.spec.shared.filter(|_| self.keys.is_none()),
        ) {
            (true, _) => {
                let [k, v] = pair(&q, heads * size);
                q = columns(&q, &(0..heads * size))?;
                [self.prepared(1, k?, start), self.prepared(2, v?, start)]
            }
            (_, Some(first)) => pair(states, first),
            (_, None) => self.keys_and_values(x, start)?.map(Ok),
        };
        let mut gate = None;
        if self.spec.gates_output {
            let half = |place| {
                columns(&q.reshape(((), 2 * size))?, &place)?.reshape((x.dim(0)?, (), heads * size))
            };
            (q, gate) = (
                half(0..size)?,
                Some(candle_nn::ops::sigmoid(&half(size..2 * size)?)?),
            );
        }
        q = self.prepared(0, q, start)?;
        if query_scalar != size {
            q = (q * (size as f64 / query_scalar as f64).sqrt())?;
        }
        let (all, window) = ([&q, &k?, &v?], self.spec.window.unwrap_or(usize::MAX));
        let attended = match cache {
            Some(cache) => cache.attend(all, window)?,
            None => attention(all, size, window)?,
        };
        gate.map_or(Ok(attended.clone()), |gate| attended * gate)
    }
}
