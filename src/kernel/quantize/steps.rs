//! A tensor as codes on a grid.

use super::table::Table;

/// What moves a run's levels away from zero.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Shift<T> {
    None,
    /// `(code - zero point) * scale`.
    ZeroPoint(T),
    /// `code * scale + offset`.
    Offset(T),
}

impl<T> Shift<T> {
    #[inline(always)]
    pub(crate) fn map<U>(&self, change: impl FnOnce(&T) -> U) -> Shift<U> {
        match self {
            Self::None => Shift::None,
            Self::ZeroPoint(zero) => Shift::ZeroPoint(change(zero)),
            Self::Offset(offset) => Shift::Offset(change(offset)),
        }
    }
}

impl Shift<f32> {
    /// What a code stands for.
    #[inline(always)]
    pub(crate) fn value(self, code: f32, scale: f32) -> f32 {
        match self {
            Self::None => code * scale,
            Self::ZeroPoint(zero) => (code - zero) * scale,
            Self::Offset(offset) => code * scale + offset,
        }
    }
}

/// Runs of codes of one length, each with a scale and a shift.
#[derive(Clone, Copy)]
pub(crate) struct Steps<'a> {
    pub(crate) levels: [i32; 2],
    /// Each code less the lowest level.
    pub(crate) steps: &'a [u8],
    pub(crate) scales: &'a [f32],
    pub(crate) shift: Shift<&'a [f32]>,
    /// Uneven levels, which the steps index. With them there is no shift.
    pub(crate) table: Option<&'a Table>,
}

impl Steps<'_> {
    pub(crate) fn run(&self) -> usize {
        self.steps.len() / self.scales.len()
    }
}
