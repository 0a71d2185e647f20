//! The layers' kernels at lengths 0 to 130 and odd offsets: the tests to run under valgrind. Each
//! input is a heap block that ends where its slice does. Kernels that start at length 1 are given
//! no empty tensor by their ops.

use super::adam::{Reach, Step};
use super::conv::{Axis, Conv, MaxPool};
use super::matmul::matrix::{Matrix, Write};
use super::matmul::product::{Multiplier, Products};
use super::rowwise;
use crate::kernel::quantize::grid::Grid;
use crate::kernel::quantize::search;
use crate::kernel::simd::elementwise;
use crate::kernel::simd::isa::Isa;

/// Small whole numbers, whose sums and products are exact in any order.
fn block(len: usize, offset: usize) -> Vec<f32> {
    let value = |i: usize| ((i % 7).pow(2) % 7) as f32 - 2.0;
    (0..offset).chain(0..len).map(value).collect()
}

/// Checks that `kernel` gives finite values, and the same wherever its inputs start.
fn at_every_length<const N: usize>(
    first: usize,
    sizes: impl Fn(usize) -> [usize; N],
    kernel: impl Fn(usize, [&[f32]; N]) -> Vec<f32>,
) {
    for len in first..=130 {
        let [even, odd] = [0, 1 + len % 2 * 2].map(|offset| {
            let blocks = sizes(len).map(|size| block(size, offset));
            kernel(len, blocks.each_ref().map(|block| &block[offset..]))
        });
        assert!(even.iter().all(|y| y.is_finite()), "length {len}");
        assert_eq!(even, odd, "length {len}");
    }
}

/// Each kernel that this processor has.
fn multipliers() -> impl Iterator<Item = Multiplier> {
    let all = Isa::available().into_iter();
    all.map(|isa| Multiplier::on(isa, Products::F32))
        .chain([Multiplier::new(Products::Bf16)])
}

/// Checks a product of whole numbers with each kernel, for `a` and `b` as they are or transposed.
fn exact_product(
    [a, b]: [&[f32]; 2],
    [rows, inner, columns]: [usize; 3],
    turned: [bool; 2],
) -> Vec<f32> {
    let view = |data, [rows, columns]: [usize; 2], turned| match turned {
        true => (Matrix::new(data, columns, rows).t(), [1, rows]),
        false => (Matrix::new(data, rows, columns), [columns, 1]),
    };
    let (left, [down, across]) = view(a, [rows, inner], turned[0]);
    let (right, [onward, aside]) = view(b, [inner, columns], turned[1]);
    let term =
        |at: usize, i| a[at / columns * down + i * across] * b[i * onward + at % columns * aside];
    let sum = |at| (0..inner).map(|i| term(at, i)).sum::<f32>();
    let expected: Vec<_> = (0..rows * columns).map(sum).collect();
    for multiplier in multipliers() {
        assert!(
            multiplier.product(left, right) == expected,
            "{rows} x {inner} x {columns}"
        );
        let mut out = expected.clone();
        multiplier.multiply((&mut out, columns), Write::Add, -1.0, left, right);
        assert!(
            out.iter().all(|&left| left == 0.0),
            "{rows} x {inner} x {columns}"
        );
    }
    expected
}

#[test]
fn every_length_of_a_product_is_the_sum_of_its_terms() {
    for turn in 0..3 {
        let shape = |len: usize| -> [usize; 3] {
            let sides = if len.is_multiple_of(5) {
                [len, 5, 19]
            } else {
                [len, 33, 35]
            };
            std::array::from_fn(|axis| sides[(axis + turn) % 3])
        };
        let sizes = |len| {
            let [rows, inner, columns] = shape(len);
            [rows * inner, inner * columns]
        };
        at_every_length(0, sizes, |len, inputs| {
            exact_product(inputs, shape(len), [len % 3 == 0, len % 7 < 3])
        });
    }
}

#[test]
fn a_product_spans_tasks_and_parts() {
    for [rows, inner, columns] in [[2100, 40, 50], [37, 1601, 100], [130, 70, 333]] {
        for turned in [[false, false], [false, true], [true, false], [true, true]] {
            let [a, b] = [block(rows * inner, 0), block(inner * columns, 0)];
            exact_product([&a, &b], [rows, inner, columns], turned);
        }
    }
}

#[test]
fn bf16_products_round_their_factors_to_nearest_and_sum_in_f32() {
    let multiplier = Multiplier::new(Products::Bf16);
    if !multiplier.rounds() {
        // The test harness would hide what eprintln! writes.
        let note = "note: without bf16 instructions, the bf16 kernel was not tested; f32 ran in its place\n";
        std::io::Write::write_all(&mut std::io::stderr(), note.as_bytes()).unwrap();
    }
    let round = |x: f32| match multiplier.rounds() {
        true => half::bf16::from_f32(x).to_f64(),
        false => x.into(),
    };
    let mut a: Vec<f32> = (0..40 * 301).map(|i| (i as f32 * 0.37).sin()).collect();
    a[39 * 301 + 300] = f32::NAN;
    let left = Matrix::new(&a, 40, 301);
    for (at, found) in multiplier.product(left, left.t()).into_iter().enumerate() {
        let terms = a[at / 40 * 301..].iter().zip(&a[at % 40 * 301..][..301]);
        let sum: f64 = terms.map(|(&a, &b)| round(a) * round(b)).sum();
        assert_eq!(found.is_nan(), sum.is_nan());
        assert!(
            sum.is_nan() || (f64::from(found) - sum).abs() < 3e-4,
            "{found} is not {sum}"
        );
    }
}

#[test]
fn every_length_of_a_product_in_16_bits_is_near_the_exact_one_at_any_scale() {
    // Rows that are faint, huge, all zeros, all equal, or nearly one value; and two that are not finite.
    let value = |row: usize, term: usize| {
        let wave = ((row * 7919 + term) as f32 * 0.37).sin();
        match row {
            1 => wave * 1e-25,
            2 => wave * 1e22,
            3 => 0.0,
            4 => -3.0,
            5 if term == 100 => -1e4,
            6 if term == 127 => f32::NAN,
            7 if term == 0 => f32::INFINITY,
            _ => wave,
        }
    };
    for ([rows, terms, columns], turned) in [
        ([128, 128, 128], false),
        ([131, 1601, 177], true),
        ([203, 257, 129], false),
        ([2100, 130, 140], true),
    ] {
        let a = Vec::from_iter((0..rows * terms).map(|at| value(at / terms, at % terms)));
        let b = Vec::from_iter(
            (0..columns * terms)
                .map(|at| value(at / terms + 3 + 5 * usize::from(at / terms > 2), at % terms)),
        );
        let transposed = |all: &[f32], count: usize| {
            Vec::from_iter((0..all.len()).map(|at| all[at % count * terms + at / count]))
        };
        let (a_turned, b_turned) = (transposed(&a, rows), transposed(&b, columns));
        let (left, right) = match turned {
            true => (
                Matrix::new(&a_turned, terms, rows).t(),
                Matrix::new(&b_turned, terms, columns),
            ),
            false => (
                Matrix::new(&a, rows, terms),
                Matrix::new(&b, columns, terms).t(),
            ),
        };
        let dot = |a: &[f32], b: &[f32]| {
            a.iter()
                .zip(b)
                .map(|(&a, &b)| f64::from(a) * f64::from(b))
                .sum::<f64>()
        };
        for isa in Isa::available() {
            let multiplier = Multiplier::on(isa, Products::Bits16);
            let (found, mut alone) = (multiplier.product(left, right), vec![0.0; rows * columns]);
            multiplier.multiply((&mut alone, columns), Write::Add, 1.0, left, right);
            // bf16 has 8 bits for each factor; the integers have 15 for the length of a row.
            let share = if multiplier.rounds() { 8e-3 } else { 1e-3 };
            for (at, (found, alone)) in found.into_iter().zip(alone).enumerate() {
                let (a, b) = (
                    &a[at / columns * terms..][..terms],
                    &b[at % columns * terms..][..terms],
                );
                let (exact, bound) = (dot(a, b), share * (dot(a, a) * dot(b, b)).sqrt());
                assert_eq!(found.is_finite(), exact.is_finite(), "{isa:?} at {at}");
                if exact.is_finite() {
                    for found in [found, alone] {
                        assert!(
                            (f64::from(found) - exact).abs() <= bound,
                            "{isa:?} at {at}: {found} is not {exact}"
                        );
                    }
                }
            }
        }
    }
}

#[test]
fn every_length_of_a_convolution_and_a_pool() {
    let axis = |input, kernel, stride, padding| Axis {
        input,
        kernel,
        stride,
        padding,
        dilation: 1,
    };
    let sizes = |len: usize| [4 * 2 * len, 6 * 2 * 9, 6 * 2 * len.div_ceil(2)];
    at_every_length(1, sizes, |len, [x, weight, grad]| {
        let conv = Conv {
            groups: 2,
            inputs: 2,
            outputs: 3,
            axes: [axis(2, 3, 1, 1), axis(len, 3, 2, 1)],
            multiplier: Multiplier::new(Products::F32),
        };
        let pool = MaxPool([axis(2, 2, 1, 0), axis(len, 1, 2, 0)]);
        [
            conv.forward(x, weight, Some(&weight[..6])),
            conv.input_gradient(weight, grad),
            conv.weight_gradient(x, grad),
            conv.bias_gradient(grad),
            pool.backward(x, &pool.forward(x)),
        ]
        .concat()
    });
}

#[test]
fn every_length_of_the_row_kernels() {
    let sizes = |len| [2 * len, len];
    at_every_length(1, sizes, |len, [x, weight]| {
        let step = Step {
            betas: [0.9, 0.99],
            rate: 0.1,
            correction: 1.0,
            epsilon: 1e-8,
            keep: 1.0,
        };
        let limits = Reach {
            run: len,
            grid: Grid {
                scale: &[1.0; 2],
                zero_point: None,
            },
            span: Some([-1.0, 1.0]),
        };
        let mut state = [x.to_vec(), x.to_vec(), vec![1.0; x.len()]];
        step.apply(state.each_mut().map(Vec::as_mut_slice), x, Some(limits));
        assert!(elementwise::all_finite(x));
        let candidates: Vec<_> = (0..len).map(|i| [1.0 + i as f32, 0.0]).collect();
        [
            state.concat(),
            rowwise::rms_norm(x, weight, 1e-5),
            rowwise::rms_norm_backward(x, weight, 1e-5, x).concat(),
            rowwise::rope(x, [weight; 2], [1, len], 1.0),
            search::least_error(
                weight,
                &x[len..],
                &search::Levels::Even([-2.0, 1.0]),
                &candidates,
            )
            .to_vec(),
        ]
        .concat()
    });
}

#[cfg(feature = "llm")]
#[test]
fn every_length_of_attention_and_the_gate() {
    use super::attention::Attention;
    use super::gate::{self, Activation};

    for kind in [Activation::Silu, Activation::Gelu] {
        at_every_length(
            0,
            |len| [len],
            |_, [x]| {
                [
                    gate::forward(kind, [x]),
                    gate::forward(kind, [x, x]),
                    gate::backward(kind, [x, x]),
                    gate::backward(kind, [x, x, x]),
                ]
                .concat()
            },
        );
    }
    at_every_length(
        1,
        |len| [12 * len, 6 * len],
        |positions, [q, k]| {
            let attention = Attention {
                batch: 1,
                positions,
                heads: 2,
                kv_heads: 1,
                size: 6,
                window: 40,
                multiplier: Multiplier::new(Products::F32),
            };
            [
                attention.forward([q, k, k]),
                attention.backward([q, k, k], q).concat(),
            ]
            .concat()
        },
    );
}
