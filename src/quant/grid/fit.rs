//! Finds scales and zero points for given values.

use candle_core::{Result, bail};

use super::scheme::{Calibration, Scheme, Zero};
use super::super_block;
use crate::kernel::quantize::nearest::extremes;
use crate::kernel::quantize::search;
use crate::kernel::simd::threads;

/// A scale and its zero point.
pub(in crate::quant) type Entry = [f32; 2];

/// One entry for each group of finite `values`. `importance` weighs the columns of a matrix.
pub(in crate::quant) fn fit(
    scheme: &Scheme,
    values: &[f32],
    group_size: usize,
    importance: Option<&[f32]>,
) -> Result<Vec<Entry>> {
    // What shares a task must be whole blocks of two-level scales.
    let unit = scheme.super_block.map_or(group_size, |_| super_block::SIZE);
    let searches = scheme.method() == Calibration::LeastError;
    let even = vec![
        1.0;
        if searches || scheme.super_block.is_some() {
            unit
        } else {
            0
        }
    ];
    let importance = importance.filter(|columns| columns.len() >= group_size);
    let (share, shrinks) = (threads::rows_per_task(unit) * unit, shrinks(group_size));
    let levels = scheme.rounder();
    let entries = threads::map(values.chunks(share).enumerate(), |(task, values)| {
        let mut candidates = Vec::new();
        let weights = |index: usize, len: usize| match importance {
            Some(columns) => &columns[(task * share + index * len) % columns.len()..][..len],
            None => &even[..len],
        };
        let one = |(index, values): (usize, &[f32])| {
            let range = match scheme.method() {
                Calibration::Percentile(percent) => percentiles(values, percent),
                _ => extremes(values),
            };
            let covering = cover(scheme, range);
            if !searches || covering[0].abs() < scheme.precision.limits().0 {
                return covering;
            }
            list_candidates(scheme, range, &shrinks, &mut candidates);
            search::least_error(values, weights(index, group_size), &levels, &candidates)
        };
        let mut entries: Vec<_> = values.chunks(group_size).enumerate().map(one).collect();
        if let Some(super_block) = scheme.super_block {
            let blocks = entries
                .chunks_mut(unit / group_size)
                .zip(values.chunks(unit));
            for (index, (entries, values)) in blocks.enumerate() {
                super_block.settle(entries, [values, weights(index, unit)], &levels);
            }
        }
        entries
    })
    .concat();
    match scheme.super_block {
        Some(_) if entries.as_flattened().iter().all(|x| x.is_finite()) => Ok(entries),
        Some(_) => bail!("the values need a scale beyond F16; choose a float type for them"),
        None => settle(scheme, entries),
    }
}

/// The entry that covers a range.
pub(in crate::quant) fn fit_range(scheme: &Scheme, range: [f32; 2]) -> Result<Vec<Entry>> {
    settle(scheme, vec![cover(scheme, range)])
}

pub(in crate::quant) fn percentiles(values: &[f32], percent: f64) -> [f32; 2] {
    let (mut values, last) = (values.to_vec(), values.len() - 1);
    let rank = (last as f64 * percent / 100.0).round() as usize;
    [last - rank, rank].map(|rank| *values.select_nth_unstable_by(rank, f32::total_cmp).1)
}

/// The finest grid that reaches over a range. Its scale is 0 for a range of zeros.
fn cover(scheme: &Scheme, [min, max]: [f32; 2]) -> Entry {
    let [low, high] = scheme.ends();
    let (below, above) = (min.min(0.0), max.max(0.0));
    let span = |min: f32, max: f32| {
        let scale = max / (high - low) - min / (high - low);
        [scale, if scale > 0.0 { low - min / scale } else { 0.0 }]
    };
    match scheme.zero {
        Zero::Symmetric if low == 0.0 => [above / high, 0.0],
        Zero::Symmetric => [(above / high).max(below / low), 0.0],
        Zero::SignedScale if high > -low => {
            [if -below > above { below } else { above } / high, 0.0]
        }
        Zero::SignedScale => [if -below >= above { below } else { above } / low, 0.0],
        // A two-level offset is never above 0.
        Zero::Offset if scheme.super_block.is_some() && max > below => span(below, max),
        Zero::Offset if max - min > 1e-3 * above.max(-below) => span(min, max),
        Zero::Offset => span(below, above),
        Zero::Point => {
            let [scale, zero] = span(below, above);
            [scale, zero.round_ties_even()]
        }
    }
}

/// The fractions of a range to try. Long groups hold rarer outliers, which are worth clipping more.
fn shrinks(group_size: usize) -> Vec<f32> {
    let (count, least, most) = if group_size <= 256 {
        (20, 0.35f32, 1.15f32)
    } else {
        (64, 0.05, 1.15)
    };
    let spaced = (0..count).map(|i| least * (most / least).powf(i as f32 / (count - 1) as f32));
    [1.0].into_iter().chain(spaced).collect()
}

fn list_candidates(
    scheme: &Scheme,
    [min, max]: [f32; 2],
    shrinks: &[f32],
    candidates: &mut Vec<Entry>,
) {
    let [low, high] = scheme.ends();
    let centre = if scheme.zero == Zero::Offset {
        min / 2.0 + max / 2.0
    } else {
        0.0
    };
    candidates.clear();
    for shrink in shrinks {
        let entry = cover(
            scheme,
            [min, max].map(|end| centre + (end - centre) * shrink),
        );
        candidates.push(entry);
        if scheme.zero == Zero::SignedScale {
            // The same extreme on the other outer level.
            let [far, near] = if high > -low {
                [high, low]
            } else {
                [low, high]
            };
            candidates.push([entry[0] * far / near, 0.0]);
        }
    }
}

/// Makes every scale one that the scheme's precision stores, and never zero.
fn settle(scheme: &Scheme, mut entries: Vec<Entry>) -> Result<Vec<Entry>> {
    let (smallest, largest) = scheme.precision.limits();
    // Zeros get the scale of their neighbours, so that steps counted in it can move them.
    let sizes = entries
        .iter()
        .map(|entry| f64::from(entry[0].abs()))
        .filter(|&size| size > 0.0);
    let (total, count) = sizes.fold((0.0, 0.0), |(total, count), size| {
        (total + size, count + 1.0)
    });
    let typical = if scheme.rounder().nearest(0.0) != 0.0 {
        // With no level at 0, only the least scale keeps them.
        0.0
    } else if count > 0.0 {
        total / count
    } else {
        0.1 / f64::from(scheme.ends()[1])
    };
    for [scale, _] in &mut entries {
        let size = if *scale == 0.0 {
            typical as f32
        } else {
            scale.abs()
        };
        if size.is_nan() || size > largest {
            bail!(
                "the values need a scale of {size}, beyond {:?}; use a wider Precision or more bits",
                scheme.precision
            )
        }
        let size = scheme.precision.round(size.max(smallest));
        *scale = if *scale < 0.0 { -size } else { size };
    }
    Ok(entries)
}
