//! The fake-quantize kernel on tensors, for an op that makes it a node of the graph or part of one.

use candle_core::{Result, Tensor};

use super::data::{Lane, like, with_slices};
use super::quantization::Quantization;
use super::record::if_tracked;
use crate::kernel::quantize::fake_quant::{FakeQuant, Rule, Wanted};
use crate::kernel::quantize::grid::Grid;
use crate::kernel::quantize::table_quant::TableQuant;
use crate::kernel::simd::isa::Isa;

/// The quantization of one CPU tensor.
pub(super) struct Fused {
    spec: Quantization,
    rule: Rule,
    x: Tensor,
}

impl Fused {
    pub(super) fn new(spec: &Quantization, x: &Tensor) -> Result<Self> {
        Ok(Self {
            spec: spec.clone(),
            rule: spec.rule()?,
            x: x.clone(),
        })
    }

    pub(super) fn inputs(&self) -> [Tensor; 4] {
        self.spec.inputs(&self.x)
    }

    /// Call this before [`backward`](Self::backward), while no tensor is borrowed.
    pub(super) fn announce_gradient(&self) -> Result<()> {
        self.spec.announce_gradient()
    }

    pub(super) fn forward<T: Lane>(&self) -> Result<Vec<T>> {
        self.with_kernel(|kernel, x| match &self.spec.table {
            Some(table) => TableQuant::new(kernel, table).forward(x),
            None => kernel.forward(x),
        })
    }

    /// The gradients of the [`inputs`](Self::inputs).
    pub(super) fn backward<T: Lane>(&self, grad: &[T]) -> Result<[Option<Tensor>; 4]> {
        let [x, scale, zero_point, k] = &self.inputs();
        let wanted = Wanted {
            scale: scale.track_op(),
            zero_point: zero_point.track_op(),
            k: k.track_op(),
        };
        let by = self.with_kernel(|kernel, x| match &self.spec.table {
            Some(table) => TableQuant::new(kernel, table).backward(x, grad, wanted.k),
            None => kernel.backward(x, grad, wanted),
        })?;
        Ok([
            if_tracked(x, || Ok(like(by.x, x)))?,
            if_tracked(scale, || Ok(like(by.scale, scale)))?,
            if_tracked(zero_point, || Ok(like(by.zero_point, zero_point)))?,
            if_tracked(k, || Ok(like(vec![T::of(by.k)], k)))?,
        ])
    }

    fn with_kernel<T: Lane, R>(&self, body: impl FnOnce(FakeQuant<T>, &[T]) -> R) -> Result<R> {
        let Quantization { grid, anchor, .. } = &self.spec;
        let inner = anchor.as_ref().unwrap_or(grid);
        let [zero, inner_zero] = [grid, inner].map(|g| g.zero_point.as_ref().unwrap_or(&g.scale));
        let tensors = [&self.x, &grid.scale, zero, &inner.scale, inner_zero];
        with_slices(tensors, |[x, scale, zero, inner_scale, inner_zero]| {
            let kernel = FakeQuant {
                isa: Isa::best(),
                one_loop: Isa::best().suits_long_loops(),
                rule: self.rule,
                levels: self.spec.levels.map(|level| T::of(level.into())),
                run: self.spec.group_size,
                grid: Grid {
                    scale,
                    zero_point: grid.zero_point.is_some().then_some(zero),
                },
                anchor: anchor.as_ref().map(|anchor| Grid {
                    scale: inner_scale,
                    zero_point: anchor.zero_point.is_some().then_some(inner_zero),
                }),
            };
            body(kernel, x)
        })
    }
}
