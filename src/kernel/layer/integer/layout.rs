//! How rows are cut into blocks, and how a block lies in memory.

use std::ops::Range;

/// Outputs that are computed side by side, one in each vector lane.
pub(super) const PANEL: usize = 32;
/// The most values in a block.
pub(super) const BLOCK: usize = 32;
/// Blocks of a panel that are unpacked at once. They stay in the first-level cache.
pub(super) const SLAB: usize = 16;

/// For each output of a panel, four neighbouring steps, the first in the low byte.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Quad(pub(super) [u32; PANEL]);

/// For each output of a panel, the line from a block's steps to its weights.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Line {
    pub(super) scale: [f32; PANEL],
    /// The weight at step 0.
    pub(super) least: [f32; PANEL],
}

/// A block of one input row. Codes beyond its end are 0.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Rounded {
    pub(super) codes: [[i8; 4]; BLOCK / 4],
    /// What a code of 1 stands for. NaN if the block holds a value that is not finite.
    pub(super) unit: f32,
    /// The sum of the codes.
    pub(super) total: f32,
}

/// Some blocks of one panel, unpacked.
#[derive(Clone, Copy)]
pub(super) struct Slab<'a> {
    /// One for each block.
    pub(super) lines: &'a [Line],
    /// `depth` for each block.
    pub(super) quads: &'a [Quad],
    pub(super) depth: usize,
    /// The bits that a step takes at most.
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]
    pub(super) bits: usize,
}

/// The same numbers as vectors, or back.
#[cfg(any(
    target_arch = "x86_64",
    target_arch = "aarch64",
    target_feature = "simd128"
))]
#[inline(always)]
pub(super) fn cast<A: Copy, B: Copy>(numbers: &A) -> B {
    const { assert!(size_of::<A>() == size_of::<B>()) };
    // SAFETY: the sizes agree, and this folder casts only arrays of numbers and of vectors, for
    // which all bits are valid.
    unsafe { std::mem::transmute_copy(numbers) }
}

/// Cuts each run of a row into blocks of one length, and pads the last.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cut {
    pub(super) columns: usize,
    pub(super) run: usize,
    pub(super) blocks_per_run: usize,
    /// The quads in a block.
    pub(super) depth: usize,
}

impl Cut {
    pub(super) fn new(columns: usize, run: usize) -> Self {
        let blocks_per_run = run.div_ceil(BLOCK);
        Self {
            columns,
            run,
            blocks_per_run,
            depth: run.div_ceil(4 * blocks_per_run),
        }
    }

    pub(super) fn runs(self) -> usize {
        self.columns / self.run
    }

    pub(super) fn blocks(self) -> usize {
        self.runs() * self.blocks_per_run
    }

    /// The columns of each block.
    pub(super) fn spans(self) -> impl Iterator<Item = Range<usize>> {
        let len = 4 * self.depth;
        (0..self.runs()).flat_map(move |index| {
            let (start, end) = (index * self.run, (index + 1) * self.run);
            (0..self.blocks_per_run).map(move |i| start + i * len..end.min(start + (i + 1) * len))
        })
    }
}
