//! The roundings in few ops, for `f32` positions that are clamped to a modest range.
//!
//! A steep curve is one logistic. Any other is read from a table of chords, which takes the same
//! few ops for both curves at every k.

use std::cell::RefCell;

use candle_core::{DType, Device, Result, Tensor};
use candle_nn::ops::sigmoid;

use crate::kernel::curve::definition::Smooth;
use crate::kernel::quantize::round;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::Real;

/// Positions must be no larger, so that halves are exact.
pub(super) const REACH: u32 = 1 << 21;
/// A chord is off by `0.012 (rate / chords)²`, which this holds to 6e-8.
const CHORDS_PER_RATE: f64 = 450.0;

/// To the nearest integer, ties to even: the sum has no room for a fraction.
pub(super) fn nearest(u: &Tensor) -> Result<Tensor> {
    const SHIFT: f64 = 12_582_912.0;
    (u + SHIFT)? - SHIFT
}

/// The rate of the logistic that a curve tends to.
fn rate(smooth: Smooth) -> f64 {
    smooth.k.min(f32::SHARPEST) * smooth.curve.steepness()
}

pub(super) fn value(u: Tensor, smooth: Smooth) -> Result<Tensor> {
    let below = u.floor()?;
    // This difference is exact near the boundary, where the curve is steep.
    let past = (u - (&below + 0.5)?)?;
    below
        + match smooth.is_logistic::<f32>() {
            true => sigmoid(&(past * rate(smooth))?)?,
            false => read(&Tables::of(smooth, past.device())?.values, past)?,
        }
}

pub(super) fn slope(u: Tensor, smooth: Smooth) -> Result<Tensor> {
    let remainder = (&u - u.round()?)?;
    drop(u);
    if !smooth.is_logistic::<f32>() {
        return read(&Tables::of(smooth, remainder.device())?.slopes, remainder);
    }
    // On its lower half the logistic keeps the faint slopes, which Adam scales up.
    let short = (remainder.abs()? - 0.5)?;
    drop(remainder);
    let step = sigmoid(&(short * rate(smooth))?)?;
    step.affine(-rate(smooth), rate(smooth))? * step
}

/// The chords of a table at `t`, which lies in `[-1/2, 1/2]`.
fn read(table: &Tensor, t: Tensor) -> Result<Tensor> {
    let (shape, count) = (t.shape().clone(), (table.dim(0)? - 1) as f64);
    let index = t.affine(count, count / 2.0)?.to_dtype(DType::U32)?;
    let chords = table.index_select(&index.flatten_all()?, 0)?;
    drop(index);
    let rise = (t.reshape(((), 1))? * chords.narrow(1, 1, 1)?)?;
    drop(t);
    (rise + chords.narrow(1, 0, 1)?)?.reshape(shape)
}

/// For each of equally long stretches of `[-1/2, 1/2]`, and one beyond, `[a, b]` of `a + b t`.
#[derive(Clone)]
struct Tables {
    /// Around the boundary between 0 and 1.
    values: Tensor,
    /// Around 0.
    slopes: Tensor,
}

impl Tables {
    fn of(smooth: Smooth, device: &Device) -> Result<Self> {
        thread_local! {
            /// All the layers of a step ask for the same.
            static LAST: RefCell<Option<(Smooth, Tables)>> = const { RefCell::new(None) };
        }
        LAST.with_borrow_mut(|last| {
            let fits = |(known, tables): &(Smooth, Self)| {
                (known.curve, known.k) == (smooth.curve, smooth.k)
                    && tables.values.device().same_device(device)
            };
            let tables = match last.take().filter(fits) {
                Some((_, tables)) => tables,
                None => Self::new(smooth, device)?,
            };
            Ok(last.insert((smooth, tables)).1.clone())
        })
    }

    fn new(smooth: Smooth, device: &Device) -> Result<Self> {
        let count = ((rate(smooth) * CHORDS_PER_RATE) as usize)
            .next_power_of_two()
            .max(2048);
        let nodes: Vec<_> = (0..count + 2)
            .map(|i| i as f64 / count as f64 - 0.5)
            .collect();
        let table = |heights: Vec<f64>| {
            let chords = heights.windows(2).zip(&nodes).flat_map(|(ends, t)| {
                let rise = ((ends[1] - ends[0]) * count as f64) as f32;
                [(ends[0] - f64::from(rise) * t) as f32, rise]
            });
            Tensor::from_vec(chords.collect(), (count + 1, 2), device)
        };
        let (shifted, ones): (Vec<_>, Vec<_>) = nodes.iter().map(|t| (t + 0.5, 1.0)).unzip();
        Ok(Self {
            values: table(round::forward(Isa::best(), smooth, &shifted))?,
            slopes: table(round::backward(Isa::best(), smooth, [&nodes, &ones], false).0)?,
        })
    }
}
