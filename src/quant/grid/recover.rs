//! Finds the grid of values that lie on one already, such as the weights of a trained model.

use candle_core::Result;

use super::fit::{Entry, fit};
use super::scheme::{Scheme, Zero};
use crate::kernel::quantize::nearest::extremes;
use crate::kernel::quantize::search::Levels;

/// A value this far from a level, in steps, is on it. An ulp of level 255 is 3e-5.
const SLACK: f32 = 1e-4;

/// Whether `[scale, zero]` holds every value, within `slack` steps.
fn holds(values: &[f32], [scale, zero]: [f32; 2], levels: &Levels, slack: f32) -> bool {
    values.iter().all(|x| {
        let code = levels.nearest(x / scale + zero);
        ((code - zero) * scale - x).abs() <= slack * scale.abs()
    })
}

/// The finest entry that holds a group, to the bit if one does.
fn entry_of(scheme: &Scheme, values: &[f32], levels: &Levels) -> Option<[f32; 2]> {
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
        .find(|&entry| entry[0].is_normal() && holds(values, entry, levels, SLACK))?;
    let nearby = [scale, scale.next_up(), scale.next_down()]
        .map(|scale| entry(scheme.precision.round(scale)));
    nearby
        .into_iter()
        .find(|&entry| holds(values, entry, levels, 0.0))
        .or(Some(nearby[0]))
}

/// If every group lies on a grid of `scheme`, puts that grid in place of each entry that misses.
fn recover(scheme: &Scheme, values: &[f32], group_size: usize, entries: &mut [[f32; 2]]) {
    if scheme.zero == Zero::Offset || scheme.super_block.is_some() {
        return;
    }
    let levels = &scheme.rounder();
    let exact = values
        .chunks(group_size)
        .zip(&*entries)
        .map(|(values, &entry)| match holds(values, entry, levels, 0.0) {
            true => Some(entry),
            false => entry_of(scheme, values, levels),
        });
    if let Some(exact) = exact.collect::<Option<Vec<_>>>() {
        entries.copy_from_slice(&exact);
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
