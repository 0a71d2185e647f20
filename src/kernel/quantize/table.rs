//! The uneven levels of a grid.

use crate::kernel::simd::lanes::Real;

/// The most levels of a grid's table.
pub(crate) const MOST_LEVELS: usize = 16;

/// From 2 to [`MOST_LEVELS`] finite levels that rise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Table {
    levels: [f32; MOST_LEVELS],
    len: u8,
}

impl Table {
    pub(crate) fn new(given: &[f32]) -> Option<Self> {
        let mut levels = [0.0; MOST_LEVELS];
        levels.get_mut(..given.len())?.copy_from_slice(given);
        let rises = |pair: &[f32]| pair[0] < pair[1] && (pair[1] - pair[0]).is_normal();
        (given.len() > 1 && given.windows(2).all(rises)).then_some(Self {
            levels,
            len: given.len() as u8,
        })
    }

    pub(crate) fn levels(&self) -> &[f32] {
        &self.levels[..self.len.into()]
    }

    pub(crate) fn wide(&self) -> Vec<f64> {
        self.levels().iter().map(|&level| level.into()).collect()
    }

    /// The lowest and the highest level.
    pub(crate) fn ends(&self) -> [f32; 2] {
        [self.levels[0], self.levels[usize::from(self.len) - 1]]
    }

    pub(crate) fn ladder<T: Real>(&self) -> Ladder<T> {
        let rung = |n: usize| match self.levels().get(n..n + 2) {
            Some(&[low, high]) => [low / 2.0 + high / 2.0, high],
            _ => [f32::INFINITY, self.ends()[1]],
        };
        Ladder {
            lowest: T::of(self.levels[0].into()),
            rungs: std::array::from_fn(|n| rung(n).map(|x| T::of(x.into()))),
        }
    }
}

/// Finds the nearest level by comparisons alone, which vectorize. A tie goes to the lower one.
#[derive(Clone, Copy)]
pub(crate) struct Ladder<T> {
    lowest: T,
    /// Each boundary, and the level above it.
    pub(crate) rungs: [[T; 2]; MOST_LEVELS - 1],
}

impl<T: Real> Ladder<T> {
    #[inline(always)]
    pub(crate) fn index(&self, x: T) -> u8 {
        let passed = self.rungs.iter().map(|rung| u32::from(x > rung[0]));
        passed.sum::<u32>() as u8
    }

    #[inline(always)]
    pub(crate) fn nearest(&self, x: T) -> T {
        let mut level = self.lowest;
        for [boundary, above] in self.rungs {
            level = if x > boundary { above } else { level };
        }
        level
    }
}
