//! Which entry of a grid each element has.

use std::ops::Range;

/// Cuts a range of elements where its runs end, and gives the length and the entry of each piece.
#[derive(Clone, Copy)]
pub(in crate::kernel) struct Runs {
    left: usize,
    until_end: usize,
    run: usize,
    entry: usize,
    entries: usize,
}

impl Runs {
    /// Element `i` has entry `i / run % entries`.
    pub(in crate::kernel) fn new(range: Range<usize>, run: usize, entries: usize) -> Self {
        Self {
            left: range.len(),
            until_end: run - range.start % run,
            run,
            entry: range.start / run % entries,
            entries,
        }
    }
}

impl Iterator for Runs {
    type Item = (usize, usize);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let (len, entry) = (self.until_end.min(self.left), self.entry);
        (self.left, self.until_end) = (self.left - len, self.run);
        self.entry = if entry + 1 < self.entries {
            entry + 1
        } else {
            0
        };
        (len > 0).then_some((len, entry))
    }
}
