//! The integer product against sums in `f64`, on every instruction set.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::packed::Packed;
use super::product::linear;
use crate::kernel::quantize::steps::{Shift, Steps};
use crate::kernel::simd::isa::Isa;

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
    let found = linear(Isa::best(), &packed, &x, Some(&bias));
    for isa in Isa::available() {
        assert_eq!(
            linear(isa, &packed, &x, Some(&bias)),
            found,
            "{case}, {isa:?}"
        );
    }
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
