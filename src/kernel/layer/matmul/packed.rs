//! A product of packed operands, written once for `f32`, bf16 and 16-bit integers.
//!
//! Both operands are copied into [strips](super::strips). A tile is half a strip of `a` times up to three
//! of `b`, and stays in registers. Each element is summed in one order, whatever the number of threads.

use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
use std::mem::MaybeUninit;

use super::matrix::{Matrix, Target, Write};
use super::strips::{Packing, room, strip_len};
use super::vectors::Vector;
use crate::kernel::simd::threads;
use crate::kernel::simd::tiles::pieces;

/// The most words of a sum that are taken at once. Their strips of `b` stay in the second-level cache.
const WORDS: usize = 768;
/// The most rows of `a` that are packed at once.
const ROWS: usize = 2048;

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
unsafe fn tiles<V: Packing, const M: usize, const N: usize>(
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
                        for (strip, &sum) in sums.iter().enumerate() {
                            let (to, count) = (
                                out.at(row, strip * V::LANES).start,
                                columns - strip * V::LANES,
                            );
                            let old = match out.write {
                                Write::Add => V::load(to, count),
                                Write::Replace => V::splat(0.0),
                            };
                            let (sum, factor) = match V::HAS_UNITS {
                                true => (
                                    sum.in_units(b[strip * len + len - 1].assume_init()),
                                    out.factor * *a.add((len - 1) * V::LANES + row - top),
                                ),
                                false => (sum, out.factor),
                            };
                            sum.fma(V::splat(factor), old).store(to, count);
                        }
                    }
                }
            },
        )
    }
}

/// Multiplies `rows` packed rows by a band of at most [`Packing::WIDE`] strips, which it packs.
///
/// # Safety
/// As for [`tiles`].
unsafe fn band<V: Packing>(out: Target, (a, rows): (&[MaybeUninit<V>], usize), b: Matrix) {
    let ([terms, columns], mut strips) = (b.shape, room::<V>(b.t().shape));
    let tiles = match (V::LANES, columns.div_ceil(V::LANES)) {
        (8, 1) => tiles::<V, 8, 1>,
        (8, 3) if V::WIDE == 3 => tiles::<V, 4, 3>,
        (8, _) => tiles::<V, 4, 2>,
        (_, 1) => tiles::<V, 16, 1>,
        (_, 2) => tiles::<V, 8, 2>,
        (_, _) => tiles::<V, 8, 3>,
    };
    // SAFETY: the caller's contract is passed on.
    unsafe {
        V::pack(b.t(), &mut strips);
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
pub(super) unsafe fn alone<V: Packing>(out: Target, a: Matrix, b: Matrix) {
    for (out, a, b) in parts::<V>(out, a, b) {
        let mut strips = room::<V>(a.shape);
        // SAFETY: the caller's contract is passed on, for parts of the product.
        unsafe {
            V::pack(a, &mut strips);
            for columns in pieces(0..b.shape[1], V::WIDE * V::LANES) {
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
pub(super) unsafe fn shared<V: Packing + Send + Sync>(out: Target, a: Matrix, b: Matrix) {
    for (out, a, b) in parts::<V>(out, a, b) {
        let ([rows, terms], columns) = (a.shape, b.shape[1]);
        let (mut strips, len) = (room::<V>(a.shape), strip_len::<V>(terms));
        let share = rows.div_ceil(V::LANES * 2 * threads::count());
        threads::map(
            strips.chunks_mut(share * len).enumerate(),
            |(task, strips)| {
                let top = task * share * V::LANES;
                // SAFETY: the caller vouches for the instructions.
                unsafe { V::pack(a.rows(top..rows.min(top + share * V::LANES)), strips) }
            },
        );
        // The rows are cut too if the bands alone would leave threads idle.
        let (width, wanted) = (V::WIDE * V::LANES, 2 * threads::count());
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
