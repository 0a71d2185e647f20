//! The kernels against independent sums, on every instruction set that this machine has.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::fake_quant::{FakeQuant, Rule, Wanted};
use super::grid::Grid;
use super::round;
use crate::kernel::curve::definition::{Curve, Smooth};
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::Real;

const CURVES: [Curve; 2] = [Curve::Sigmoid, Curve::Normalized];

fn smooth(curve: Curve, k: f64) -> Smooth {
    Smooth {
        curve,
        k,
        neighbours: None,
    }
}

fn values<T: Real>(isa: Isa, curve: Curve, k: f64, x: &[T]) -> Vec<T> {
    round::forward(isa, smooth(curve, k), x)
}

fn slopes<T: Real>(isa: Isa, curve: Curve, k: f64, x: &[T]) -> Vec<T> {
    round::backward(isa, smooth(curve, k), [x, &vec![T::ONE; x.len()]], false).0
}

/// The tolerances of the value and of the slope.
fn tolerances<T: Real>() -> [f64; 2] {
    if size_of::<T>() == 4 {
        [1e-6, 1e-5]
    } else {
        [1e-13, 1e-12]
    }
}

/// The paper's definitions, term by term. Sound for k from 0.5 to 600.
fn oracle(curve: Curve, x: f64, k: f64) -> [f64; 2] {
    let (n, r) = (x.round(), x - x.round());
    let sigma = |z: f64| 1.0 / (1.0 + (-z).exp());
    let density = |z: f64| sigma(z) * sigma(-z);
    // From the far integers inwards, so that small terms are not lost.
    let integers = (0..(45.0 / k) as i32 + 3)
        .rev()
        .flat_map(|j| [j, -j - 1])
        .map(f64::from);
    let [mut top, mut top_x, mut bottom, mut bottom_x] = [0.0; 4];
    for j in integers {
        let (weight, by_x) = match curve {
            Curve::Sigmoid => {
                let (rise, fall) = (k * (r - (j - 0.5)), k * (r - (j + 0.5)));
                (
                    sigma(rise) * sigma(-fall) * -(-k).exp_m1(),
                    k * (density(rise) - density(fall)),
                )
            }
            Curve::Normalized => {
                let z = k * (r - j);
                (density(z), k * density(z) * (sigma(-z) - sigma(z)))
            }
        };
        (top, top_x, bottom, bottom_x) = (
            top + j * weight,
            top_x + j * by_x,
            bottom + weight,
            bottom_x + by_x,
        );
    }
    match curve {
        Curve::Sigmoid => [n + top, top_x],
        Curve::Normalized => [n + top / bottom, (top_x - top / bottom * bottom_x) / bottom],
    }
}

fn assert_close<T: Real>(found: [T; 2], [y, slope]: [f64; 2], k: f64, case: impl std::fmt::Debug) {
    let ([for_value, for_slope], found) = (tolerances::<T>(), found.map(T::wide));
    assert!(
        (found[0] - y).abs() <= for_value * y.abs().max(1.0),
        "{case:?}: value {} for {y}",
        found[0]
    );
    assert!(
        (found[1] - slope).abs() <= for_slope * k.max(1.0),
        "{case:?}: slope {} for {slope}",
        found[1]
    );
}

/// Runs `check` for each instruction set and curve, in both lane types.
macro_rules! everywhere {
    ($($name:ident => $check:ident,)*) => {$(
        #[test]
        fn $name() {
            for isa in Isa::available() {
                for curve in CURVES {
                    $check::<f32>(isa, curve, &mut ChaCha8Rng::seed_from_u64(1));
                    $check::<f64>(isa, curve, &mut ChaCha8Rng::seed_from_u64(2));
                }
            }
        }
    )*};
}

everywhere! {
    matches_the_60_digit_values => reference,
    matches_the_definition_at_random_points => definition,
    faint_slopes_keep_their_size => faint_slopes,
    is_odd_periodic_and_monotonic => shape,
    is_continuous_across_integers_and_boundaries => continuity,
    tends_to_round_and_to_the_identity => limits,
    stays_finite_and_keeps_nan_and_infinity => extremes,
    every_length_and_offset_gives_the_same_bits => positions,
    every_length_gives_the_same_bits_in_one_loop => loops,
}

fn reference<T: Real>(isa: Isa, curve: Curve, _: &mut ChaCha8Rng) {
    let name = format!("{curve:?}").to_lowercase();
    let rows: Vec<_> = include_str!("../../../tests/data/values.csv")
        .lines()
        .filter_map(|line| line.strip_prefix(&name))
        .collect();
    assert_eq!(rows.len(), 154);
    for row in rows {
        let fields: Vec<f64> = row
            .split(',')
            .skip(1)
            .map(|field| field.parse().unwrap())
            .collect();
        let [x, k, y, slope, by_k] = fields[..] else {
            panic!("{row}")
        };
        let (by_x, found_k) =
            round::backward(isa, smooth(curve, k), [&[T::of(x)], &[T::ONE]], true);
        assert_close(
            [values(isa, curve, k, &[T::of(x)])[0], by_x[0]],
            [y, slope],
            k,
            (isa, curve, x, k),
        );
        assert!(
            (found_k - by_k).abs() <= tolerances::<T>()[0],
            "{curve:?} {row}: {found_k}"
        );
    }
}

/// Sharpnesses on both sides of each change of series, and at random.
fn sharpnesses(rng: &mut ChaCha8Rng) -> Vec<f64> {
    let edges = [
        4.3999, 4.4, 7.9, 8.1, 9.3, 9.4, 11.4, 11.6, 19.3, 19.5, 22.9, 23.1, 36.0, 36.1, 40.0,
        40.01, 76.0, 77.0, 80.0, 80.01, 300.0, 300.1,
    ];
    edges
        .into_iter()
        .chain((0..400).map(|_| 0.5 * 1200f64.powf(rng.random())))
        .collect()
}

fn definition<T: Real>(isa: Isa, curve: Curve, rng: &mut ChaCha8Rng) {
    for k in sharpnesses(rng) {
        let draw = |i: usize| match i % 4 {
            0 => rng.random_range(-1.0..1.0),
            1 => 0.5 + rng.random_range(-3.0..3.0) / k,
            2 => rng.random_range(-3.0..3.0) / k,
            _ => rng.random_range(-1.0..1.0) * 1e6f64.powf(rng.random()),
        };
        let x: Vec<T> = (0..400).map(draw).map(T::of).collect();
        for ((x, y), slope) in x
            .iter()
            .zip(values(isa, curve, k, &x))
            .zip(slopes(isa, curve, k, &x))
        {
            assert_close(
                [y, slope],
                oracle(curve, x.wide(), k),
                k,
                (isa, curve, x.wide(), k),
            );
        }
    }
}

/// Adam scales a faint gradient up, so it must be near the true one in ratio too. At an
/// integer the single logistic gives half of sigmoid's slope, and a quarter of the normalized one.
fn faint_slopes<T: Real>(isa: Isa, curve: Curve, rng: &mut ChaCha8Rng) {
    let x: Vec<T> = (0..=64).map(|i| T::of(f64::from(i) / 128.0)).collect();
    for k in sharpnesses(rng).into_iter().filter(|&k| k < 39.5) {
        for (x, slope) in x.iter().zip(slopes(isa, curve, k, &x)) {
            let ratio = slope.wide() / oracle(curve, x.wide(), k)[1];
            assert!(
                (0.24..1.2).contains(&ratio),
                "{curve:?}, k {k}, x {}: {ratio}",
                x.wide()
            );
        }
    }
}

fn shape<T: Real>(isa: Isa, curve: Curve, rng: &mut ChaCha8Rng) {
    let (x, tolerance): (Vec<T>, _) = (
        (-1024..=1024)
            .map(|i| T::of(f64::from(i) / 512.0))
            .collect(),
        tolerances::<T>()[0],
    );
    for k in sharpnesses(rng) {
        let y: Vec<f64> = values(isa, curve, k, &x).into_iter().map(T::wide).collect();
        assert!(
            y.iter().zip(y.iter().rev()).all(|(a, b)| *a == -*b),
            "odd at {k}"
        );
        assert!(
            y.iter()
                .zip(&y[512..])
                .all(|(a, b)| (b - a - 1.0).abs() <= tolerance),
            "periodic at {k}"
        );
        assert!(
            y.windows(2).all(|pair| pair[1] >= pair[0] - tolerance),
            "monotonic at {k}"
        );
        assert!(
            slopes(isa, curve, k, &x)
                .iter()
                .all(|slope| slope.wide() >= 0.0),
            "slope at {k}"
        );
        assert_eq!([y[0], y[512], y[1024]], [-2.0, -1.0, 0.0]);
    }
}

fn continuity<T: Real>(isa: Isa, curve: Curve, rng: &mut ChaCha8Rng) {
    let (step, [for_value, for_slope]) = (
        if size_of::<T>() == 4 {
            2f64.powi(-21)
        } else {
            2f64.powi(-48)
        },
        tolerances::<T>(),
    );
    for k in sharpnesses(rng) {
        for centre in [-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5] {
            let x = [centre - step, centre, centre + step].map(T::of);
            let jump = |y: Vec<T>| {
                y.windows(2)
                    .map(|pair| (pair[1] - pair[0]).wide().abs())
                    .fold(0.0, f64::max)
            };
            assert!(
                jump(values(isa, curve, k, &x)) <= for_value + step * k.max(2.0),
                "value at {centre}, {k}"
            );
            assert!(
                jump(slopes(isa, curve, k, &x)) <= for_slope * k.max(1.0),
                "slope at {centre}, {k}"
            );
        }
    }
}

fn limits<T: Real>(isa: Isa, curve: Curve, rng: &mut ChaCha8Rng) {
    let x: Vec<T> = (0..500)
        .map(|_| T::of(f64::from(rng.random_range(-9..9)) + rng.random_range(-0.49..0.49)))
        .collect();
    let distance = |k: f64, target: fn(f64) -> f64| {
        x.iter()
            .zip(values(isa, curve, k, &x))
            .map(|(x, y)| (y.wide() - target(x.wide())).abs())
            .fold(0.0, f64::max)
    };
    let distances = [3.0, 10.0, 30.0, 100.0, 300.0].map(|k| distance(k, f64::round));
    assert!(
        distances.windows(2).all(|pair| pair[1] < pair[0]),
        "{distances:?}"
    );
    assert_eq!(distance(1e5, f64::round), 0.0);
    assert_eq!(distance(0.1, |x| x), 0.0);
}

fn extremes<T: Real>(isa: Isa, curve: Curve, _: &mut ChaCha8Rng) {
    let finite = [
        0.0,
        -0.0,
        1e-42,
        0.5,
        -0.5,
        0.499_999_97,
        8_388_607.5,
        3e38,
        -3e38,
    ]
    .map(T::of);
    for k in (-30..=30).map(|power| 10f64.powi(power)).chain([
        f64::MIN_POSITIVE,
        f64::MAX,
        f64::INFINITY,
    ]) {
        let (by_x, by_k) = round::backward(isa, smooth(curve, k), [&finite, &[T::ONE; 9]], true);
        assert!(
            by_k.is_finite()
                && by_x
                    .iter()
                    .chain(&values(isa, curve, k, &finite))
                    .all(|y| y.wide().is_finite()),
            "{k}"
        );
        let y = values(
            isa,
            curve,
            k,
            &[f64::NAN, f64::INFINITY, f64::NEG_INFINITY].map(T::of),
        );
        assert!(
            y[0].is_nan() && y[1].wide() == f64::INFINITY && y[2].wide() == f64::NEG_INFINITY,
            "{k}"
        );
    }
}

fn bits<T: Real>(values: &[T]) -> Vec<u64> {
    // valgrind gives -0 for a negated multiply-add of zeros. Adding 0 hides that, and -0 does nothing.
    let is_emulated = std::env::var("LD_PRELOAD").is_ok_and(|list| list.contains("vgpreload"));
    let zero = if is_emulated { 0.0 } else { -0.0 };
    values.iter().map(|y| (y.wide() + zero).to_bits()).collect()
}

/// Also the test to run under valgrind: each input is a heap block that ends where its slice does.
fn positions<T: Real>(isa: Isa, curve: Curve, rng: &mut ChaCha8Rng) {
    let all: Vec<T> = (0..140)
        .map(|_| T::of(rng.random_range(-4.0..4.0)))
        .collect();
    for k in [1.0, 5.0, 10.0, 15.0, 30.0, 1000.0] {
        let run = |isa: Isa, x: &[T], run: usize| {
            let grid = Grid {
                scale: &[T::of(0.7); 3],
                zero_point: Some(&[T::ONE; 3]),
            };
            let op = FakeQuant {
                isa,
                one_loop: false,
                rule: Rule::Soft(smooth(curve, k)),
                levels: [-3.0, 3.0].map(T::of),
                run,
                grid,
                anchor: None,
            };
            let by = op.backward(
                x,
                x,
                Wanted {
                    scale: true,
                    zero_point: true,
                    k: true,
                },
            );
            assert!(
                by.scale
                    .iter()
                    .chain(&by.zero_point)
                    .all(|sum| sum.wide().is_finite())
            );
            [
                values(isa, curve, k, x),
                slopes(isa, curve, k, x),
                round::hard(isa, x),
                op.forward(x),
                by.x,
            ]
        };
        let whole = run(Isa::available()[0], &all, 1);
        for (len, offset) in (0..=130).flat_map(|len| [0, 1, 3].map(|offset| (len, offset))) {
            let block = all[..offset + len].to_vec();
            for (part, whole) in run(isa, &block[offset..], 1 + len % 37).iter().zip(&whole) {
                assert_eq!(
                    bits(part),
                    bits(&whole[offset..offset + len]),
                    "{isa:?}, k {k}, {len} at {offset}"
                );
            }
        }
    }
}

/// The long loop against the portable passes, whichever this processor would choose.
fn loops<T: Real>(isa: Isa, curve: Curve, rng: &mut ChaCha8Rng) {
    for len in (0..=130).chain([2500]) {
        let offset = len % 4;
        let [x, grad, scales, zeros] = [offset + len, offset + len, 6, 6].map(|count| {
            (0..count)
                .map(|_| T::of(rng.random_range(-2.0..2.0)))
                .collect::<Vec<_>>()
        });
        let mut grid = |first: usize| Grid {
            scale: &scales[first..first + 3],
            zero_point: rng.random_bool(0.5).then_some(&zeros[first..first + 3]),
        };
        let (outer, inner) = (grid(0), grid(3));
        let smooth = smooth(curve, 10f64.powf(rng.random_range(0.0..3.0)));
        let (run, anchor) = (
            rng.random_range(16..70),
            rng.random_bool(0.5).then_some(inner),
        );
        let wanted = Wanted {
            scale: rng.random_bool(0.7),
            zero_point: false,
            k: false,
        };
        for rule in [
            Rule::Hard,
            Rule::Straight,
            Rule::Surrogate(smooth),
            Rule::Soft(smooth),
        ] {
            let results = |isa, one_loop| {
                let op = FakeQuant {
                    isa,
                    one_loop,
                    rule,
                    levels: [-3.0, 3.0].map(T::of),
                    run,
                    grid: outer,
                    anchor,
                };
                let by = op.backward(&x[offset..], &grad[offset..], wanted);
                [op.forward(&x[offset..]), by.x, by.scale].map(|values| bits(&values))
            };
            assert_eq!(
                results(isa, true),
                results(Isa::available()[0], false),
                "{isa:?}, {rule:?}, {len} in runs of {run}"
            );
        }
    }
}
