//! Finds the grid of values that lie on one already, such as the weights of a trained model.

use super::scheme::{Scheme, Zero};

/// A value this far from a level, in steps, is on it. An ulp of level 255 is 3e-5.
const SLACK: f32 = 1e-4;

/// Whether `[scale, zero]` holds every value, within `slack` steps.
fn holds(values: &[f32], [scale, zero]: [f32; 2], [low, high]: [f32; 2], slack: f32) -> bool {
    values.iter().all(|x| {
        let code = (x / scale + zero).round_ties_even().clamp(low, high);
        ((code - zero) * scale - x).abs() <= slack * scale.abs()
    })
}

/// The finest entry that holds a run, to the bit if one does.
fn entry_of(scheme: &Scheme, values: &[f32], levels: [f32; 2]) -> Option<[f32; 2]> {
    let [low, high] = levels;
    let largest = values.iter().fold(0f32, |largest, x| largest.max(x.abs()));
    let least = values.iter().fold(0f32, |least, &x| least.min(x));
    let (reach, signs) = match scheme.zero {
        Zero::Point => (high - low, &[1.0][..]),
        Zero::SignedScale => (-low, &[1.0, -1.0][..]),
        _ => (high.max(-low), &[1.0][..]),
    };
    let entry = |scale: f32| match scheme.zero {
        Zero::Point => [scale, low - (least / scale).round()],
        _ => [scale, 0.0],
    };
    let sizes = (1..=reach as u16)
        .rev()
        .map(|code| scheme.precision.round(largest / f32::from(code)));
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

/// If every run lies on a grid of `scheme`, puts that grid in place of each entry that misses.
pub(super) fn recover(scheme: &Scheme, values: &[f32], run: usize, entries: &mut [[f32; 2]]) {
    if scheme.zero == Zero::Offset {
        return;
    }
    let levels = scheme.levels().map(|level| level as f32);
    let exact = values.chunks(run).zip(&*entries).map(|(values, &entry)| {
        match holds(values, entry, levels, 0.0) {
            true => Some(entry),
            false => entry_of(scheme, values, levels),
        }
    });
    if let Some(exact) = exact.collect::<Option<Vec<_>>>() {
        entries.copy_from_slice(&exact);
    }
}
