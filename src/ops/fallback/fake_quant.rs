//! Fake quantization. docs/mathematics.md has its gradients.
//!
//! A weight may fill much of a device, so each intermediate tensor is given up after its last use.

use candle_core::{DType, Result, Tensor};

use super::table::Places;
use super::{series, shortcut};
use crate::kernel::quantize::fake_quant::Rule;
use crate::kernel::quantize::table::Table;
use crate::ops::data::working_dtype;
use crate::ops::output::Output;
use crate::ops::quantization::{Grid, Quantization};
use crate::ops::record::{if_tracked, record_with_output};

/// Tensors are `[repeats, entries, group_size]`, and grids `[entries, 1]`. All are untracked.
struct Fallback {
    rule: Rule,
    levels: [f64; 2],
    table: Option<Table>,
    outer: Grid,
    anchor: Option<Grid>,
    /// Whether the shortcuts are exact enough.
    short: bool,
}

pub(in crate::ops) fn fake_quantize_fallback(spec: &Quantization, x: &Tensor) -> Result<Tensor> {
    let (rule, dtype) = (spec.rule()?, working_dtype(x));
    if x.elem_count() == 0 {
        return Ok(x.clone());
    }
    let entries = spec.grid.scale.elem_count();
    let column = |t: &Tensor| t.detach().to_dtype(dtype)?.reshape((entries, 1));
    let rows = {
        let group_size = spec.group_size;
        move |t: &Tensor| t.detach().reshape(((), entries, group_size))
    };
    let fallback = Fallback {
        rule,
        levels: spec.table.map_or(spec.levels.map(f64::from), |table| {
            table.ends().map(f64::from)
        }),
        table: spec.table,
        outer: spec.grid.map(column)?,
        anchor: spec
            .anchor
            .as_ref()
            .map(|anchor| anchor.map(column))
            .transpose()?,
        short: dtype == DType::F32
            && spec
                .levels
                .iter()
                .all(|level| level.unsigned_abs() <= shortcut::REACH),
    };
    let inputs = spec.inputs(&x.to_dtype(dtype)?);
    let y = Output::product(
        &fallback.levels_of(&rows(&inputs[0])?)?,
        &fallback.outer.scale,
        x.shape(),
    )?;
    let on_gradient = spec.on_gradient.clone();
    let y = record_with_output(
        "fake-quantize",
        inputs.each_ref(),
        y,
        move |inputs, y, grad| {
            on_gradient.iter().try_for_each(|notice| notice())?;
            let by = fallback.backward(inputs, [&rows(inputs[0])?, &rows(y)?, &rows(grad)?])?;
            let mut by = by.into_iter().zip(inputs).map(|(by, input)| {
                by.map(|by| by.to_dtype(input.dtype())?.reshape(input.shape()))
                    .transpose()
            });
            let mut next = || by.next().unwrap_or(Ok(None));
            Ok([next()?, next()?, next()?, next()?])
        },
    )?;
    y.to_dtype(x.dtype())
}

/// `value` in the place of every element of `like`, in the memory of one.
fn constant(value: f64, like: &Tensor) -> Result<Tensor> {
    let value = match like.dtype() {
        DType::F64 => Tensor::new(value, like.device())?,
        _ => Tensor::new(value as f32, like.device())?,
    };
    value.broadcast_as(like.shape())
}

/// The sum of the terms of each entry.
fn by_entry(terms: &Tensor) -> Result<Tensor> {
    let sums = terms.sum_keepdim(2)?;
    if sums.dim(0)? == 1 {
        sums.squeeze(0)
    } else {
        sums.sum(0)
    }
}

impl Fallback {
    /// The positions on the grid, before the clamp.
    fn place(&self, x: &Tensor) -> Result<Tensor> {
        let inner = self.anchor.as_ref().unwrap_or(&self.outer);
        let u = x.broadcast_div(&inner.scale)?;
        match &inner.zero_point {
            Some(zero) => u.broadcast_add(zero),
            None => Ok(u),
        }
    }

    /// The output over the scale.
    fn levels_of(&self, x: &Tensor) -> Result<Tensor> {
        let mut u = self.place(x)?;
        // On a GPU, candle's `clamp` would turn NaN into a level.
        let [low, high] = [constant(self.levels[0], &u)?, constant(self.levels[1], &u)?];
        u = u.lt(&low)?.where_cond(&low, &u)?;
        u = u.gt(&high)?.where_cond(&high, &u)?;
        if let Some(table) = &self.table {
            let (places, _) = Places::of_values(&u, table)?;
            return match self.rule {
                Rule::Soft(smooth) => places.value(smooth.k),
                _ => places.nearest(),
            };
        }
        let codes = match (self.rule, self.short) {
            (Rule::Soft(smooth), true) => shortcut::value(u, smooth)?,
            (Rule::Soft(smooth), false) => series::curve(&u, smooth)?[0].clone(),
            (_, true) => shortcut::nearest(&u)?,
            // Adding zero turns -0 into the 0 that an integer code stands for.
            (_, false) => (series::nearest(&u)? + 0.0)?,
        };
        match &self.outer.zero_point {
            Some(zero) => codes.broadcast_sub(zero),
            None => Ok(codes),
        }
    }

    /// The clamped positions, and where the clamp has left them alone.
    fn clamped(&self, x: &Tensor) -> Result<(Tensor, Tensor)> {
        let free = self.place(x)?;
        let u = free.clamp(&constant(self.levels[0], x)?, &constant(self.levels[1], x)?)?;
        let inside = u.eq(&free)?;
        Ok((u, inside))
    }

    /// `grad` times the slope at `u`.
    fn through_rounding(&self, u: Tensor, grad: &Tensor) -> Result<Tensor> {
        match self.rule {
            Rule::Hard => constant(0.0, grad),
            Rule::Straight => Ok(grad.clone()),
            Rule::Soft(smooth) | Rule::Surrogate(smooth) => match (&self.table, self.short) {
                (Some(table), _) => {
                    let (places, gaps) = Places::of_values(&u, table)?;
                    (places.slope(smooth.k)? / gaps)? * grad
                }
                (None, true) => shortcut::slope(u, smooth)? * grad,
                (None, false) => &series::curve(&u, smooth)?[1] * grad,
            },
        }
    }

    /// The gradients of the tracked `inputs`, in no particular shape.
    fn backward(
        &self,
        [input, scale, zero, k]: [&Tensor; 4],
        [x, y, grad]: [&Tensor; 3],
    ) -> Result<[Option<Tensor>; 4]> {
        let (s, moves) = (&self.outer.scale, self.anchor.is_none());
        let (u, inside) = self.clamped(x)?;
        let by_k = if_tracked(k, || match self.rule {
            Rule::Soft(smooth) | Rule::Surrogate(smooth) => {
                let by_k = match &self.table {
                    Some(table) => Places::of_values(&u, table)?.0.by_k(smooth.k)?,
                    None => series::curve(&u, smooth)?[2].clone(),
                };
                (by_k * grad)?.broadcast_mul(s)?.sum_all()
            }
            Rule::Hard | Rule::Straight => k.zeros_like(),
        })?;
        let mut by_x = self.through_rounding(u, grad)?;
        let passed = |terms: Tensor| inside.where_cond(&terms, &constant(0.0, x)?);
        by_x = passed(by_x)?;
        if let Some(anchor) = &self.anchor {
            by_x = by_x.broadcast_mul(&(s / &anchor.scale)?)?;
        }
        // The output over the scale is the code less the zero point, so nothing is rounded again.
        let by_scale = if_tracked(scale, || {
            let mut terms = (y * grad)?;
            if moves {
                // Masked again, as a clipped element may be infinite.
                terms = (terms - passed((&by_x * x)?)?)?;
            }
            by_entry(&terms)? / s
        })?;
        let by_zero = if_tracked(zero, || match moves {
            true => by_entry(&(&by_x - grad)?)? * s,
            false => (by_entry(grad)? * s)?.neg(),
        })?;
        Ok([input.track_op().then_some(by_x), by_scale, by_zero, by_k])
    }
}
