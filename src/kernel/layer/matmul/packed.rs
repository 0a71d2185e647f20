//! A product of packed operands, written once for `f32` and bf16.
//!
//! Both operands are copied into strips: `LANES` rows of `a`, or columns of `b`, as one vector for
//! each word along the sum. A tile is half a strip of `a` times up to three of `b`, and stays in
//! registers. Each element is summed in one order, whatever the number of threads.

use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
use std::mem::MaybeUninit;

use super::matrix::{Matrix, Target, Write};
use super::vectors::Vector;
use crate::kernel::simd::threads;
use crate::kernel::simd::tiles::pieces;

/// The strips of `b` in a tile.
const WIDE: usize = 3;
/// The most words of a sum that are taken at once. Their strips of `b` stay in the second-level cache.
const WORDS: usize = 768;
/// The most rows of `a` that are packed at once.
const ROWS: usize = 2048;
/// The rows to read ahead, where a strip takes a little of each.
const AHEAD: usize = 16;

/// The vectors that a strip takes for a sum of this length.
fn strip_len<V: Vector>(terms: usize) -> usize {
    terms.div_ceil(V::DEPTH).next_multiple_of(V::LANES)
}

/// Room for the strips of a `[lanes, terms]` matrix.
fn room<V: Vector>([lanes, terms]: [usize; 2]) -> Box<[MaybeUninit<V>]> {
    Box::new_uninit_slice(lanes.div_ceil(V::LANES) * strip_len::<V>(terms))
}

/// Copies a `[lanes, terms]` matrix into strips. It writes every word that has a term.
///
/// # Safety
/// The processor must have the instructions of `V`.
unsafe fn pack<V: Vector>(source: Matrix, strips: &mut [MaybeUninit<V>]) {
    let ([lanes, terms], [apart, onward]) = (source.shape, source.strides);
    let (from, len) = (source.data.as_ptr(), strip_len::<V>(terms));
    let strips = &mut strips[..lanes.div_ceil(V::LANES) * len];
    // SAFETY: each read starts at an element of `source`, and takes no more than is left of it
    // along the axis whose stride is 1. A prefetch may point anywhere.
    unsafe {
        V::run(
            #[inline(always)]
            move || {
                if onward != 1 {
                    for word in 0..terms.div_ceil(V::DEPTH) {
                        let term = word * V::DEPTH;
                        for strip in 0..lanes.div_ceil(V::LANES) {
                            let first = from.add(term * onward + strip * V::LANES);
                            for row in AHEAD..AHEAD + V::DEPTH {
                                _mm_prefetch::<_MM_HINT_T0>(
                                    first.wrapping_add(row * onward).cast(),
                                );
                            }
                            let second = (term + 1 < terms).then_some(first.wrapping_add(onward));
                            strips[strip * len + word].write(V::across(
                                first,
                                second,
                                lanes - strip * V::LANES,
                            ));
                        }
                    }
                    return;
                }
                for (index, strip) in strips.chunks_mut(len).enumerate() {
                    for (block, out) in strip.chunks_exact_mut(V::LANES).enumerate() {
                        let (top, term) = (index * V::LANES, block * V::LANES * V::DEPTH);
                        let mut rows = [V::splat(0.0); 16];
                        for (lane, row) in rows[..V::LANES].iter_mut().enumerate() {
                            // Lanes beyond the last repeat it. Their sums are not stored.
                            let lane = (top + lane).min(lanes - 1);
                            let first = from.add(lane * apart + term);
                            for line in 0..V::DEPTH {
                                // Rows are too short for the processor to learn their stride.
                                let next = first.wrapping_add(V::LANES * (apart + line));
                                _mm_prefetch::<_MM_HINT_T1>(next.cast());
                            }
                            *row = V::along(first, terms - term);
                        }
                        V::transpose(&mut rows);
                        for (out, row) in out.iter_mut().zip(rows) {
                            out.write(row);
                        }
                    }
                }
            },
        )
    }
}

/// Adds one word's products to a tile. `a` points to the tile's first lane in its strip, and the
/// strips of `b` are `len` apart.
///
/// # Safety
/// The processor must have the instructions of `V`, and that word of each strip be written.
#[inline(always)]
unsafe fn add_word<V: Vector, const M: usize, const N: usize>(
    sums: &mut [[V; N]; M],
    a: *const f32,
    (b, len): (&[MaybeUninit<V>], usize),
    word: usize,
) {
    // SAFETY: the caller vouches for the instructions and the words.
    unsafe {
        let mut right = sums[0];
        for (strip, right) in right.iter_mut().enumerate() {
            *right = b.get_unchecked(strip * len + word).assume_init();
        }
        for (row, sums) in sums.iter_mut().enumerate() {
            let left = V::splat(*a.add(word * V::LANES + row));
            for (sum, right) in sums.iter_mut().zip(right) {
                *sum = left.dot(right, *sum);
            }
        }
    }
}

/// Multiplies the strips of `a` by `N` strips of `b`, in tiles of `M` rows.
///
/// # Safety
/// The processor must have the instructions of `V`. `a` and `b` must be packed from matrices of
/// these sizes, and `out` be as for [`alone`].
unsafe fn tiles<V: Vector, const M: usize, const N: usize>(
    out: Target,
    [a, b]: [&[MaybeUninit<V>]; 2],
    [rows, terms, columns]: [usize; 3],
) {
    let (len, words) = (strip_len::<V>(terms), terms.div_ceil(V::DEPTH));
    assert!(a.len() >= rows.div_ceil(V::LANES) * len && b.len() >= N * len);
    // SAFETY: the reads stay within the words that `pack` wrote, and the writes within the rows
    // and columns that the caller vouches for.
    unsafe {
        V::run(
            #[inline(always)]
            move || {
                for top in (0..rows).step_by(M) {
                    let a = a
                        .as_ptr()
                        .add(top / V::LANES * len)
                        .cast::<f32>()
                        .add(top % V::LANES);
                    let mut sums = [[V::splat(0.0); N]; M];
                    for row in top..top + M {
                        for strip in 0..N {
                            _mm_prefetch::<_MM_HINT_T1>(out.at(row, strip * V::LANES).start.cast());
                        }
                    }
                    // Four words a turn: with AVX2, the loop's own instructions would hold it up.
                    for word in (0..words / 4).map(|turn| 4 * turn) {
                        add_word(&mut sums, a, (b, len), word);
                        add_word(&mut sums, a, (b, len), word + 1);
                        add_word(&mut sums, a, (b, len), word + 2);
                        add_word(&mut sums, a, (b, len), word + 3);
                    }
                    for word in words / 4 * 4..words {
                        add_word(&mut sums, a, (b, len), word);
                    }
                    // A copy, so that the loop above keeps its sums in registers.
                    let sums = std::hint::black_box(sums);
                    for (row, sums) in (top..rows).zip(&sums) {
                        for (strip, sum) in sums.iter().enumerate() {
                            let (to, count) = (
                                out.at(row, strip * V::LANES).start,
                                columns - strip * V::LANES,
                            );
                            let old = match out.write {
                                Write::Add => V::load(to, count),
                                Write::Replace => V::splat(0.0),
                            };
                            sum.fma(V::splat(out.factor), old).store(to, count);
                        }
                    }
                }
            },
        )
    }
}

/// Multiplies `rows` packed rows by a band of at most [`WIDE`] strips, which it packs.
///
/// # Safety
/// As for [`tiles`].
unsafe fn band<V: Vector>(out: Target, (a, rows): (&[MaybeUninit<V>], usize), b: Matrix) {
    let ([terms, columns], mut strips) = (b.shape, room::<V>(b.t().shape));
    let tiles = match (V::LANES, columns.div_ceil(V::LANES)) {
        (8, 1) => tiles::<V, 8, 1>,
        (8, 2) => tiles::<V, 4, 2>,
        (8, _) => tiles::<V, 4, WIDE>,
        (_, 1) => tiles::<V, 16, 1>,
        (_, 2) => tiles::<V, 8, 2>,
        (_, _) => tiles::<V, 8, WIDE>,
    };
    // SAFETY: the caller's contract is passed on.
    unsafe {
        pack(b.t(), &mut strips);
        tiles(out, [a, &strips], [rows, terms, columns]);
    }
}

/// Cuts a product into ones that are small enough to pack. Later parts of a sum add to the first.
fn parts<'a, V: Vector>(
    out: Target,
    a: Matrix<'a>,
    b: Matrix<'a>,
) -> impl Iterator<Item = (Target, Matrix<'a>, Matrix<'a>)> {
    let [rows, terms] = a.shape;
    assert_eq!(terms, b.shape[0]);
    let even = |len: usize, most: usize| len.div_ceil(len.div_ceil(most)).next_multiple_of(32);
    pieces(0..rows, even(rows, ROWS)).flat_map(move |rows| {
        pieces(0..terms, even(terms, WORDS * V::DEPTH)).map(move |terms| {
            let write = if terms.start == 0 {
                out.write
            } else {
                Write::Add
            };
            let out = Target {
                write,
                ..out.at(rows.start, 0)
            };
            (
                out,
                a.rows(rows.clone()).columns(terms.clone()),
                b.rows(terms),
            )
        })
    })
}

/// `a * b` on this thread, for matrices that are not empty.
///
/// # Safety
/// The processor must have the instructions of `V`. `out` must be writable, and initialized for
/// `Write::Add`, at every row of `a` and column of `b`.
pub(super) unsafe fn alone<V: Vector>(out: Target, a: Matrix, b: Matrix) {
    for (out, a, b) in parts::<V>(out, a, b) {
        let mut strips = room::<V>(a.shape);
        // SAFETY: the caller's contract is passed on, for parts of the product.
        unsafe {
            pack(a, &mut strips);
            for columns in pieces(0..b.shape[1], WIDE * V::LANES) {
                band(
                    out.at(0, columns.start),
                    (&strips, a.shape[0]),
                    b.columns(columns),
                );
            }
        }
    }
}

/// The same on all threads.
///
/// # Safety
/// As for [`alone`].
pub(super) unsafe fn shared<V: Vector + Send + Sync>(out: Target, a: Matrix, b: Matrix) {
    for (out, a, b) in parts::<V>(out, a, b) {
        let ([rows, terms], columns) = (a.shape, b.shape[1]);
        let (mut strips, len) = (room::<V>(a.shape), strip_len::<V>(terms));
        let share = rows.div_ceil(V::LANES * 2 * threads::count());
        threads::map(
            strips.chunks_mut(share * len).enumerate(),
            |(task, strips)| {
                let top = task * share * V::LANES;
                // SAFETY: the caller vouches for the instructions.
                unsafe { pack(a.rows(top..rows.min(top + share * V::LANES)), strips) }
            },
        );
        // The rows are cut too if the bands alone would leave threads idle.
        let (width, wanted) = (WIDE * V::LANES, 2 * threads::count());
        let bands = columns.div_ceil(width);
        let height = rows
            .div_ceil(wanted.div_ceil(bands))
            .next_multiple_of(V::LANES);
        threads::map(0..bands * rows.div_ceil(height), |task| {
            let (top, left) = (task / bands * height, task % bands * width);
            let a = (&strips[top / V::LANES * len..], height.min(rows - top));
            // SAFETY: this patch is part of `out`, and no other task has any of it.
            unsafe {
                band(
                    out.at(top, left),
                    a,
                    b.columns(left..columns.min(left + width)),
                )
            }
        });
    }
}
