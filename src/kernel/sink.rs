//! Vectorized passes that write into memory nobody has cleared.
//!
//! A kernel runs as a few short passes over a tile that stays in the first-level cache. Short
//! loops let the processor overlap many elements, and each pass is compiled once, whatever
//! comes before or after it.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::{Isa, threads};

/// Elements that go through all the passes together.
pub(super) const TILE: usize = 512;

/// Room for the intermediate columns of one tile.
#[repr(align(64))]
pub(super) struct Scratch<T>([MaybeUninit<T>; 16 * TILE]);

impl<T: Copy> Scratch<T> {
    pub(super) fn new() -> Self {
        Self([MaybeUninit::uninit(); 16 * TILE])
    }

    pub(super) fn sink(&mut self, isa: Isa) -> Sink<'_, T> {
        Sink {
            rest: &mut self.0,
            isa,
        }
    }
}

/// Uninitialized memory that is filled from the front. All before `rest` has been written.
pub(super) struct Sink<'a, T> {
    rest: &'a mut [MaybeUninit<T>],
    isa: Isa,
}

impl<'a, T: Copy> Sink<'a, T> {
    /// Appends `M` columns, computed row by row from `N` equally long ones.
    #[inline(always)]
    pub(super) fn map<S: Copy, const N: usize, const M: usize>(
        &mut self,
        inputs: [&[S]; N],
        formula: impl Fn([S; N]) -> [T; M],
    ) -> [&'a [T]; M] {
        let columns = std::array::from_fn(|_| self.take(inputs[0].len()));
        fill(self.isa, inputs, columns, formula)
    }

    /// The same, with one column for this sink and one for `other`.
    #[inline(always)]
    pub(super) fn fork<'b, const N: usize>(
        &mut self,
        other: &mut Sink<'b, T>,
        inputs: [&[T]; N],
        formula: impl Fn([T; N]) -> [T; 2],
    ) -> [&'b [T]; 2]
    where
        'a: 'b,
    {
        let columns = [self.take(inputs[0].len()), other.take(inputs[0].len())];
        fill(self.isa, inputs, columns, formula)
    }

    /// Appends `len` elements: `first` copies of the first value, then `run` of each later one.
    /// The values start at `values[index]` and wrap around.
    pub(super) fn spread(
        &mut self,
        values: &[T],
        mut index: usize,
        [first, run]: [usize; 2],
        len: usize,
    ) -> &'a [T] {
        let slots = self.take(len);
        let mut rest = &mut *slots;
        self.isa.run(
            #[inline(always)]
            move || {
                let mut count = first;
                while !rest.is_empty() {
                    let (now, later) = rest.split_at_mut(count.min(rest.len()));
                    now.fill(MaybeUninit::new(values[index]));
                    index = if index + 1 == values.len() {
                        0
                    } else {
                        index + 1
                    };
                    (rest, count) = (later, run);
                }
            },
        );
        // SAFETY: the loop ends only when it has filled all `len` slots.
        unsafe { std::slice::from_raw_parts(slots.as_ptr().cast(), len) }
    }

    fn take(&mut self, len: usize) -> &'a mut [MaybeUninit<T>] {
        let (taken, rest) = std::mem::take(&mut self.rest).split_at_mut(len);
        self.rest = rest;
        taken
    }
}

/// Writes all of `columns`, row by row.
#[inline(always)]
fn fill<'a, S: Copy, T: Copy, const N: usize, const M: usize>(
    isa: Isa,
    inputs: [&[S]; N],
    columns: [&'a mut [MaybeUninit<T>]; M],
    formula: impl Fn([S; N]) -> [T; M],
) -> [&'a [T]; M] {
    let len = inputs[0].len();
    assert!(inputs.iter().all(|input| input.len() == len));
    assert!(columns.iter().all(|column| column.len() == len));
    let starts = columns.map(|column| column.as_mut_ptr().cast::<T>());
    isa.run(
        #[inline(always)]
        move || {
            // Local copies cannot alias the output, so their loads leave the loop.
            let (inputs, starts, formula) = (inputs, starts, formula);
            for i in 0..len {
                // SAFETY: every input has `len` elements, as asserted above.
                let row = std::array::from_fn(|n| unsafe { *inputs[n].get_unchecked(i) });
                for (start, value) in starts.into_iter().zip(formula(row)) {
                    // SAFETY: so has every column.
                    unsafe { start.add(i).write(value) };
                }
            }
        },
    );
    // SAFETY: the loop wrote all `len` slots of each column, which is ours alone for `'a`.
    starts.map(|start| unsafe { std::slice::from_raw_parts(start, len) })
}

/// Makes a vector of `len` elements on all threads. `fill` must append the elements of the range
/// it is given; what it returns is collected in order. The ranges depend on `len` alone.
pub(super) fn build<T: Copy + Send, R: Send>(
    isa: Isa,
    len: usize,
    fill: impl Fn(Range<usize>, &mut Sink<T>) -> R + Sync,
) -> (Vec<T>, Vec<R>) {
    let mut out = Vec::with_capacity(len);
    let chunks = out.spare_capacity_mut()[..len].chunks_mut(threads::CHUNK);
    let results = threads::map(chunks.enumerate(), |(index, rest)| {
        let start = index * threads::CHUNK;
        let range = start..start + rest.len();
        let mut sink = Sink { rest, isa };
        let result = fill(range, &mut sink);
        assert!(
            sink.rest.is_empty(),
            "a kernel left part of its output unwritten"
        );
        result
    });
    // SAFETY: the chunks cover `..len`, each sink was used up, and a sink gives up a slot only by
    // writing it. A panic on any thread resumes in `threads::map`, before this line.
    unsafe { out.set_len(len) };
    (out, results)
}

/// Cuts a range into tiles.
pub(super) fn tiles(range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range
        .step_by(TILE)
        .map(move |start| start..end.min(start + TILE))
}
