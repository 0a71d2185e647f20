//! The integer product against sums in `f64`, on every instruction set.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::packed::Packed;
use super::product::linear;
use crate::kernel::quantize::steps::{Shift, Steps};
use crate::kernel::quantize::table::Table;
use crate::kernel::simd::isa::Isa;

/// The portable loop's product, which every other instruction set must give too.
fn on_every_set(packed: &Packed, x: &[f32], bias: Option<&[f32]>, case: &str) -> Vec<f32> {
    let sets = Isa::available();
    let portable = linear(sets[0], packed, x, bias);
    for &isa in &sets[1..] {
        assert_eq!(linear(isa, packed, x, bias), portable, "{case}, {isa:?}");
    }
    portable
}

/// Inputs are ±127 times a power of two, or smaller multiples of it, and every value with an even
/// place in its run is the largest. So each block is rounded without loss.
fn check(rng: &mut ChaCha8Rng, [rows, outputs, columns, run]: [usize; 4], levels: [i32; 2]) {
    let (top, count) = ((levels[1] - levels[0]) as u8, outputs * columns / run);
    let extreme = rng.random_ratio(1, 8);
    let steps: Vec<u8> = (0..outputs * columns)
        .map(|_| {
            if extreme {
                top
            } else {
                rng.random_range(0..=top)
            }
        })
        .collect();
    let mut floats = |len| -> Vec<f32> { (0..len).map(|_| rng.random_range(-2.0..2.0)).collect() };
    let (scales, shifts, bias) = (floats(count), floats(count), floats(outputs));
    let shift = [
        Shift::None,
        Shift::ZeroPoint(&shifts[..]),
        Shift::Offset(&shifts[..]),
    ][rng.random_range(0..3)];
    let weights: Vec<f32> = (0..steps.len())
        .map(|i| {
            let (code, entry) = (f32::from(steps[i]) + levels[0] as f32, i / run);
            match shift {
                Shift::None => code * scales[entry],
                Shift::ZeroPoint(zeros) => (code - zeros[entry]) * scales[entry],
                Shift::Offset(offsets) => code * scales[entry] + offsets[entry],
            }
        })
        .collect();
    let x: Vec<f32> = (0..rows * columns)
        .map(|i| match extreme || i % columns % run % 2 == 0 {
            true => -127.0 / 64.0,
            false => rng.random_range(-127..=127) as f32 / 64.0,
        })
        .collect();
    let (steps, scales) = (&steps[..], &scales[..]);
    let packed = Packed::new(
        Steps {
            levels,
            steps,
            scales,
            shift,
            table: None,
        },
        outputs,
    );
    let case = format!("{rows} x {columns} x {outputs}, runs of {run}, {levels:?}");
    assert_eq!(
        packed.rows(&(0..outputs).collect::<Vec<_>>()),
        weights,
        "{case}"
    );
    let found = on_every_set(&packed, &x, Some(&bias), &case);
    for (at, &found) in found.iter().enumerate() {
        let (x, w) = (
            &x[at / outputs * columns..],
            &weights[at % outputs * columns..][..columns],
        );
        let sum: f64 = x
            .iter()
            .zip(w)
            .map(|(&x, &w)| f64::from(x) * f64::from(w))
            .sum();
        let error = f64::from(found) - sum - f64::from(bias[at % outputs]);
        assert!(
            error.abs() < 2e-6 * f64::from(top) * columns as f64,
            "{case}: {at} is off by {error}"
        );
    }
}

#[test]
fn every_length_of_an_integer_product_is_the_sum_of_its_terms() {
    let rng = &mut ChaCha8Rng::seed_from_u64(0);
    for run in 1..=130 {
        let half = 2 << (run % 7);
        let levels = [[-half, half - 1], [0, 2 * half - 1], [1 - half, half - 1]][run % 3];
        check(
            rng,
            [run % 6, 1 + run % 37, run * (1 + run % 4), run],
            levels,
        );
    }
}

#[test]
fn integer_products_span_slabs_panels_and_tasks() {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    for bits in 2..=8 {
        let levels = [-(1 << (bits - 1)), (1 << (bits - 1)) - 1];
        for sizes in [
            [133, 70, 640, 32],
            [5, 33, 1099, 1099],
            [2, 65, 600, 65 * 600],
            [3, 9, 700, 20],
        ] {
            check(rng, sizes, levels);
        }
    }
}

#[test]
fn the_largest_sums_of_a_block_do_not_overflow() {
    for bits in 2..=8 {
        let top = u8::MAX >> (8 - bits);
        let steps = Steps {
            levels: [0, top.into()],
            steps: &[[0; 32], [top; 32]].concat(),
            scales: &[1.0; 2],
            shift: Shift::None,
            table: None,
        };
        let x = [127.0, -127.0, 127.0, -127.0, -127.0].map(|code| [code; 32]);
        let found = on_every_set(&Packed::new(steps, 2), x.as_flattened(), None, "extremes");
        let expected = x.map(|x| [0.0, 32.0 * x[0] * f32::from(top)]);
        assert_eq!(found, expected.as_flattened(), "{bits} bits");
    }
}

/// Asserts that a product sees each level within `tolerance` of the table's range.
fn check_table(rng: &mut ChaCha8Rng, levels: &[f32], tolerance: f32) {
    let (outputs, columns, run) = (35, 90, 45);
    let steps: Vec<u8> = (0..outputs * columns)
        .map(|_| rng.random_range(0..levels.len() as u8))
        .collect();
    let scales: Vec<f32> = (0..steps.len() / run)
        .map(|_| rng.random_range(-2.0..2.0))
        .collect();
    let packed = Packed::new(
        Steps {
            levels: [0, levels.len() as i32 - 1],
            steps: &steps,
            scales: &scales,
            shift: Shift::None,
            table: Some(&Table::new(levels).unwrap()),
        },
        outputs,
    );
    let (case, weights) = (
        format!("{levels:?}"),
        packed.rows(&Vec::from_iter(0..outputs)),
    );
    // The product with the identity is the weights as the product sees them.
    let identity =
        Vec::from_iter((0..columns * columns).map(|i| f32::from(i % (columns + 1) == 0)));
    let seen = on_every_set(&packed, &identity, None, &case);
    let range = levels[levels.len() - 1] - levels[0];
    for (at, &step) in steps.iter().enumerate() {
        let (level, scale) = (levels[usize::from(step)], scales[at / run]);
        assert_eq!(weights[at], level * scale, "{case}");
        let error = seen[at % columns * outputs + at / columns] / scale - level;
        let allowed = if level == 0.0 { 0.0 } else { tolerance };
        assert!(
            error.abs() <= (allowed + 1e-6) * range,
            "{case}: {level} is off by {error}"
        );
    }
    let x = Vec::from_iter((0..5 * columns).map(|_| rng.random_range(-1.0..1.0)));
    on_every_set(&packed, &x, None, &case);
}

#[test]
fn a_product_moves_the_levels_of_a_table_by_a_508th_of_its_range_at_most() {
    let rng = &mut ChaCha8Rng::seed_from_u64(2);
    for count in 2..=16 {
        let mut levels = vec![-rng.random_range(1.0..3.0), rng.random_range(1.0..3.0), 0.0];
        levels.resize_with(count, || rng.random_range(-1.0..1.0));
        levels.sort_by(f32::total_cmp);
        check_table(rng, &levels, 1.0 / 508.0);
    }
    check_table(rng, &[-128.0, -31.0, 2.0, 77.0, 127.0], 0.0);
    check_table(rng, &[-7.0, -2.0, 1.0, 3.0, 11.0], 0.0);
}
