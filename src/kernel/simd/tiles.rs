//! Vectorized passes that write into memory nobody has cleared.
//!
//! Most kernels run as a few short passes over a tile that stays in the first-level cache. Short
//! loops let the processor overlap many elements, and each pass is compiled once, whatever
//! comes before or after it.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::isa::Isa;
use super::run_boundaries::Runs;
use super::threads;

/// Elements that go through all the passes together.
pub(in crate::kernel) const TILE: usize = 1024;
/// Elements of a run that are computed at once. Shorter runs go one element at a time.
pub(in crate::kernel) const BLOCK: usize = 16;
/// The most columns that a tile needs: for all the gradients of short runs with an anchor.
const COLUMNS: usize = 16;

/// Room for the intermediate columns of one tile.
#[repr(align(64))]
pub(in crate::kernel) struct Scratch<T>([MaybeUninit<T>; COLUMNS * TILE]);

impl<T: Copy> Scratch<T> {
    pub(in crate::kernel) fn new() -> Self {
        Self([MaybeUninit::uninit(); COLUMNS * TILE])
    }

    pub(in crate::kernel) fn sink(&mut self, isa: Isa) -> Sink<'_, T> {
        Sink {
            rest: &mut self.0,
            isa,
        }
    }
}

/// Uninitialized memory that is filled from the front. All before `rest` has been written.
pub(in crate::kernel) struct Sink<'a, T> {
    rest: &'a mut [MaybeUninit<T>],
    isa: Isa,
}

impl<'a, T: Copy> Sink<'a, T> {
    /// Appends `M` columns, computed row by row from `N` equally long ones.
    #[inline(always)]
    pub(in crate::kernel) fn map<S: Copy, const N: usize, const M: usize>(
        &mut self,
        inputs: [&[S]; N],
        formula: impl Fn([S; N]) -> [T; M],
    ) -> [&'a [T]; M] {
        let columns = std::array::from_fn(|_| self.take(inputs[0].len()));
        fill(self.isa, inputs, columns, formula)
    }

    /// The same, with one column for this sink and one for `other`.
    #[inline(always)]
    pub(in crate::kernel) fn fork<'b, const N: usize>(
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

    /// As [`map`](Self::map), for a formula that also needs something of each run. `runs` must
    /// be as long as the inputs.
    #[inline(always)]
    pub(in crate::kernel) fn map_runs<E: Copy, const N: usize, const M: usize>(
        &mut self,
        inputs: [&[T]; N],
        runs: Runs,
        entry: impl Fn(usize) -> E,
        formula: impl Fn(E, [T; N]) -> [T; M],
    ) -> [&'a [T]; M] {
        let columns = std::array::from_fn(|_| self.take(inputs[0].len()));
        fill_runs(self.isa, inputs, columns, runs, entry, formula)
    }

    /// The same, with one column for this sink and one for `other`.
    #[inline(always)]
    pub(in crate::kernel) fn fork_runs<'b, E: Copy, const N: usize>(
        &mut self,
        other: &mut Sink<'b, T>,
        inputs: [&[T]; N],
        runs: Runs,
        entry: impl Fn(usize) -> E,
        formula: impl Fn(E, [T; N]) -> [T; 2],
    ) -> [&'b [T]; 2]
    where
        'a: 'b,
    {
        let columns = [self.take(inputs[0].len()), other.take(inputs[0].len())];
        fill_runs(self.isa, inputs, columns, runs, entry, formula)
    }

    /// Appends, for each element of `runs`, its entry of `values`. `len` is their number.
    pub(in crate::kernel) fn spread(&mut self, values: &[T], runs: Runs, len: usize) -> &'a [T] {
        let slots = self.take(len);
        let mut rest = &mut *slots;
        self.isa.run(
            #[inline(always)]
            move || {
                for (count, index) in runs {
                    let (now, later) = rest.split_at_mut(count);
                    now.fill(MaybeUninit::new(values[index]));
                    rest = later;
                }
                assert!(rest.is_empty());
            },
        );
        // SAFETY: the loop filled all `len` slots.
        unsafe { std::slice::from_raw_parts(slots.as_ptr().cast(), len) }
    }

    fn take(&mut self, len: usize) -> &'a mut [MaybeUninit<T>] {
        let (taken, rest) = std::mem::take(&mut self.rest).split_at_mut(len);
        self.rest = rest;
        taken
    }
}

/// The length that all inputs and columns must share, and where each column starts.
#[inline(always)]
fn lined_up<S, T, const N: usize, const M: usize>(
    inputs: [&[S]; N],
    columns: [&mut [MaybeUninit<T>]; M],
) -> (usize, [*mut T; M]) {
    let len = inputs[0].len();
    assert!(inputs.iter().all(|input| input.len() == len));
    assert!(columns.iter().all(|column| column.len() == len));
    (len, columns.map(|column| column.as_mut_ptr().cast()))
}

/// Writes all of `columns`, row by row.
#[inline(always)]
fn fill<'a, S: Copy, T: Copy, const N: usize, const M: usize>(
    isa: Isa,
    inputs: [&[S]; N],
    columns: [&'a mut [MaybeUninit<T>]; M],
    formula: impl Fn([S; N]) -> [T; M],
) -> [&'a [T]; M] {
    let (len, starts) = lined_up(inputs, columns);
    isa.run(
        #[inline(always)]
        move || {
            // Local copies cannot alias the output, so their loads leave the loop.
            let (inputs, starts, formula) = (inputs, starts, formula);
            for i in 0..len {
                // SAFETY: every input has `len` elements, as `lined_up` asserted.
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

/// Writes all of `columns`, run by run.
#[inline(always)]
fn fill_runs<'a, T: Copy, E: Copy, const N: usize, const M: usize>(
    isa: Isa,
    inputs: [&[T]; N],
    columns: [&'a mut [MaybeUninit<T>]; M],
    runs: Runs,
    entry: impl Fn(usize) -> E,
    formula: impl Fn(E, [T; N]) -> [T; M],
) -> [&'a [T]; M] {
    let (len, starts) = lined_up(inputs, columns);
    isa.run(
        #[inline(always)]
        move || {
            let (inputs, starts, entry, formula) = (inputs, starts, entry, formula);
            let mut end = 0;
            for (count, index) in runs {
                assert!(count <= len - end);
                let (entry, mut at) = (entry(index), end);
                end += count;
                while at < end && count >= BLOCK {
                    // The last block may overlap the one before it, and write the same values again.
                    let from = at.min(end - BLOCK);
                    // SAFETY: the block ends by `end`, within the `len` of all inputs and columns.
                    unsafe { block::<_, _, N, M, BLOCK>(inputs, starts, from, entry, &formula) };
                    at += BLOCK;
                    // Keeps the optimizer from vectorizing across the blocks as well, which is slower.
                    std::hint::black_box(());
                }
                for at in at..end {
                    // SAFETY: as above.
                    unsafe { block::<_, _, N, M, 1>(inputs, starts, at, entry, &formula) };
                }
            }
            assert!(end == len);
        },
    );
    // SAFETY: the loop wrote all `len` slots of each column, which is ours alone for `'a`.
    starts.map(|start| unsafe { std::slice::from_raw_parts(start, len) })
}

/// Writes `W` rows from `at` on. It reads them all first, so it vectorizes without the tests for
/// overlap that a loop would repeat at every run.
///
/// # Safety
/// Each input must be readable, and each column writable, up to `at + W`.
#[inline(always)]
unsafe fn block<T: Copy, E: Copy, const N: usize, const M: usize, const W: usize>(
    inputs: [&[T]; N],
    columns: [*mut T; M],
    at: usize,
    entry: E,
    formula: &impl Fn(E, [T; N]) -> [T; M],
) {
    // SAFETY: the caller vouches for these `W` elements.
    let read: [[T; W]; N] = std::array::from_fn(|n| unsafe { *inputs[n].as_ptr().add(at).cast() });
    let mut made = [read[0]; M];
    for lane in 0..W {
        let values = formula(entry, std::array::from_fn(|n| read[n][lane]));
        for (column, value) in made.iter_mut().zip(values) {
            column[lane] = value;
        }
    }
    for (column, values) in columns.into_iter().zip(made) {
        // SAFETY: and for these.
        unsafe { column.add(at).cast::<[T; W]>().write(values) };
    }
}

/// Makes a vector of `len` elements on all threads. `fill` must append the elements of the range
/// it is given; what it returns is collected in order. The ranges depend on `len` alone.
pub(in crate::kernel) fn build<T: Copy + Send, R: Send>(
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

/// Makes a vector of `len` zeros on all threads, and lets `fill` change each chunk of `size` while
/// that is in the cache. `fill` is told where its chunk starts; what it returns is collected in order.
pub(in crate::kernel) fn zeroed<R: Send>(
    len: usize,
    size: usize,
    fill: impl Fn(usize, &mut [f32]) -> R + Sync,
) -> (Vec<f32>, Vec<R>) {
    let mut out = Vec::with_capacity(len);
    let chunks = out.spare_capacity_mut()[..len].chunks_mut(size);
    let results = threads::map(chunks.enumerate(), |(index, slots)| {
        slots.fill(MaybeUninit::new(0f32));
        // SAFETY: all these slots have just been written.
        let chunk =
            unsafe { std::slice::from_raw_parts_mut(slots.as_mut_ptr().cast(), slots.len()) };
        fill(index * size, chunk)
    });
    // SAFETY: the chunks cover `..len`. A panic on any thread resumes before this line.
    unsafe { out.set_len(len) };
    (out, results)
}

/// Cuts a range into pieces of `size`, and a shorter last one.
pub(in crate::kernel) fn pieces(
    range: Range<usize>,
    size: usize,
) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range
        .step_by(size)
        .map(move |start| start..end.min(start + size))
}
