//! Finds the grid of values that lie on one already, such as the weights of a trained model.

use candle_core::Result;

use super::fit::{Entry, fit};
use super::scheme::{Scheme, Zero};
use crate::kernel::quantize::nearest::extremes;
use crate::kernel::quantize::search::Levels;

/// A value this far from a level, in steps, is on it. An ulp of level 255 is 3e-5.
const SLACK: f32 = 1e-4;

/// A value that was saved as bf16 is this share of itself from its level, at most, if the scale was
/// taken from another such value.
const SAVED_SLACK: f32 = 1.0 / 128.0;
/// On a grid of more bits, that much would hide whole steps.
const MOST_BITS_IF_SAVED: u8 = 6;

/// What each value misses its nearest level by.
fn misses(values: &[f32], [scale, zero]: [f32; 2], levels: &Levels) -> impl Iterator<Item = f32> {
    values
        .iter()
        .map(move |x| ((levels.nearest(x / scale + zero) - zero) * scale - x).abs())
}

/// Whether an entry holds every value, within some `steps` and a `share` of that value.
fn holds(values: &[f32], entry: [f32; 2], levels: &Levels, [steps, share]: [f32; 2]) -> bool {
    misses(values, entry, levels)
        .zip(values)
        .all(|(miss, x)| miss <= steps * entry[0].abs() + share * x.abs())
}

/// The finest entry that holds a group, to the bit if one does.
fn entry_of(scheme: &Scheme, values: &[f32], levels: &Levels, share: f32) -> Option<[f32; 2]> {
    let [low, high] = scheme.ends();
    let [min, max] = extremes(values);
    let (largest, least) = (min.abs().max(max.abs()), min.min(0.0));
    let (reach, signs) = match scheme.zero {
        Zero::Point => (high - low, &[1.0][..]),
        Zero::SignedScale => (-low, &[1.0, -1.0][..]),
        _ => (high.max(-low), &[1.0][..]),
    };
    let entry = |scale: f32| match scheme.zero {
        Zero::Point => [scale, low - (least / scale).round()],
        _ => [scale, 0.0],
    };
    // What the largest value may stand on, farthest first.
    let mut outermost: Vec<f32> = match scheme.uneven() {
        Some(table) => table.levels().iter().map(|level| level.abs()).collect(),
        None => (1..=reach as u16).map(f32::from).collect(),
    };
    outermost.sort_unstable_by(|a, b| b.total_cmp(a));
    let sizes = outermost
        .iter()
        .map(|level| scheme.precision.round(largest / level));
    let [scale, _] = sizes
        .flat_map(|size| signs.iter().map(move |sign| entry(size * sign)))
        .find(|&entry| entry[0].is_normal() && holds(values, entry, levels, [SLACK, share]))?;
    let nearby = [scale, scale.next_up(), scale.next_down()]
        .map(|scale| entry(scheme.precision.round(scale)));
    nearby
        .into_iter()
        .find(|&entry| holds(values, entry, levels, [0.0; 2]))
        .or(Some(nearby[0]))
}

/// The entry of each group, if all lie on a grid of `scheme`: exactly, or as nearly as 16-bit floats can.
/// `known` gives a group's entry if that is there already.
fn grid_of(
    scheme: &Scheme,
    values: &[f32],
    group_size: usize,
    known: impl Fn(usize, &[f32]) -> Option<Entry>,
) -> Option<Vec<Entry>> {
    if scheme.zero == Zero::Offset || scheme.super_block.is_some() {
        return None;
    }
    let levels = &scheme.rounder();
    let within = |share: f32| {
        let entry = |(index, values)| {
            known(index, values).or_else(|| entry_of(scheme, values, levels, share))
        };
        values
            .chunks(group_size)
            .enumerate()
            .map(entry)
            .collect::<Option<Vec<_>>>()
    };
    within(0.0).or_else(|| (scheme.bits <= MOST_BITS_IF_SAVED).then(|| within(SAVED_SLACK))?)
}

/// Whether a matrix lies on a grid of `scheme` already.
#[cfg(feature = "llm")]
pub(crate) fn lies_on_grid(scheme: Scheme, values: &[f32], columns: usize) -> Result<bool> {
    let (scheme, group_size) = scheme.for_weight(&[values.len() / columns, columns])?;
    let of_zeros = |_, group: &[f32]| group.iter().all(|&x| x == 0.0).then_some([1.0, 0.0]);
    Ok(grid_of(&scheme, values, group_size, of_zeros).is_some())
}

/// If every group lies on a grid of `scheme`, puts that grid in place of each entry that misses by more.
fn recover(scheme: &Scheme, values: &[f32], group_size: usize, entries: &mut [Entry]) {
    let levels = &scheme.rounder();
    let exact = |index: usize, group: &[f32]| {
        Some(entries[index]).filter(|&entry| holds(group, entry, levels, [0.0; 2]))
    };
    let found = grid_of(scheme, values, group_size, exact).unwrap_or_default();
    for ((entry, found), group) in entries.iter_mut().zip(found).zip(values.chunks(group_size)) {
        let [ours, theirs] = [found, *entry].map(|entry| {
            misses(group, entry, levels)
                .map(|miss| f64::from(miss).powi(2))
                .sum::<f64>()
        });
        if ours <= theirs {
            *entry = found;
        }
    }
}

/// The grid that `values` lie on, or else the one that suits them.
pub(in crate::quant) fn grid_for(
    scheme: &Scheme,
    values: &[f32],
    group_size: usize,
    importance: Option<&[f32]>,
) -> Result<Vec<Entry>> {
    let mut entries = fit(scheme, values, group_size, importance)?;
    recover(scheme, values, group_size, &mut entries);
    Ok(entries)
}
