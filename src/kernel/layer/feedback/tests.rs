use rand::{Rng, SeedableRng};

use super::factors::Feedback;
use super::levels::Runs;
use crate::kernel::layer::matmul::product::{Multiplier, Products};
use crate::kernel::quantize::search::Levels;

/// Given the later columns, no other level lowers the least error that the earlier could reach.
/// The oracle finds that by eliminating from the metric, as GPTQ's paper does.
#[test]
fn it_takes_the_steps_of_explicit_elimination() {
    let (size, rows, mut rng) = (96, 70, rand_chacha::ChaCha8Rng::seed_from_u64(0));
    let mut random = |count| Vec::from_iter((0..count).map(|_| rng.random_range(-1f32..1.0)));
    let (inputs, values) = (random(200 * size), random(rows * size));
    let entry = |at: usize| {
        inputs
            .chunks(size)
            .map(|x| (x[at / size] + x[0]) * (x[at % size] + x[0]))
            .sum::<f32>()
    };
    let metric = Vec::from_iter((0..size * size).map(entry));
    let feedback = Feedback::new(&metric, size, 1).unwrap();
    let (scales, offsets) = (vec![0.13; rows * 3], vec![-1.0; rows * 3]);
    let grid = Runs {
        levels: &Levels::Even([0.0, 15.0]),
        scales: &scales,
        offsets: Some(&offsets),
    };
    let steps = feedback.round(&values, grid);

    // Gauss-Jordan sweeps invert the metric in place, and undo that one column at a time.
    let mut inverse = Vec::from_iter(metric.iter().map(|&x| f64::from(x)));
    let sweep = |m: &mut Vec<f64>, p: usize| {
        let old = m.clone();
        for (at, x) in m.iter_mut().enumerate() {
            let (i, j, pivot) = (at / size, at % size, old[p * size + p]);
            *x = match (i == p, j == p) {
                (true, true) => -1.0 / pivot,
                (false, false) => *x - old[i * size + p] * old[p * size + j] / pivot,
                _ => *x / pivot,
            };
        }
    };
    (0..size).for_each(|p| sweep(&mut inverse, p));
    let mut targets = Vec::from_iter(values.iter().map(|&x| f64::from(x)));
    for &p in &feedback.order {
        let cost = f64::from(feedback.column_costs()[p]);
        assert!((cost * inverse[p * size + p] + 1.0).abs() < 1e-4);
        for (target, steps) in targets.chunks_mut(size).zip(steps.chunks(size)) {
            let place = (target[p] + 1.0) / 0.13;
            assert!((place.clamp(0.0, 15.0) - f64::from(steps[p].0)).abs() < 0.501);
            assert!((target[p] - f64::from(steps[p].1)).abs() < 1e-3);
            let error = (place - f64::from(steps[p].0)) * 0.13 / inverse[p * size + p];
            (0..size).for_each(|j| target[j] -= error * inverse[p * size + j]);
        }
        sweep(&mut inverse, p);
    }
    assert!(Feedback::new(&[1.0, 2.0, 2.0, 1.0], 2, 1).is_none());
}

fn random(count: usize, seed: u64) -> Vec<f32> {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    Vec::from_iter((0..count).map(|_| rng.random_range(-1f32..1.0)))
}

/// `aᵀ b`, for as many rows of each.
fn products(a: &[f32], b: &[f32], rows: usize) -> Vec<f32> {
    let width = b.len() / rows;
    let mut sums = vec![0.0; a.len() / rows * width];
    for (a, b) in a.chunks(a.len() / rows).zip(b.chunks(width)) {
        for (sums, a) in sums.chunks_mut(width).zip(a) {
            sums.iter_mut().zip(b).for_each(|(sum, b)| *sum += a * b);
        }
    }
    sums
}

fn moments(size: usize) -> Vec<f32> {
    let inputs = random(2 * size * size, 1);
    let inputs = Vec::from_iter(
        inputs
            .chunks(size)
            .flat_map(|x| x.iter().map(|own| own + x[0])),
    );
    products(&inputs, &inputs, 2 * size)
}

#[test]
fn the_factors_of_a_metric_of_several_rounds_multiply_back() {
    let (size, metric) = (544, moments(544));
    for together in [1, 32] {
        let feedback = Feedback::new(&metric, size, together).unwrap();
        let order = feedback.order();
        assert!(
            order
                .chunks(together)
                .all(|run| run.iter().copied().eq(run[0]..run[0] + together)
                    && run[0] % together == 0)
        );
        let rows = feedback.shares.chunks(size).zip(order);
        let weighed = Vec::from_iter(
            rows.flat_map(|(row, &column)| row.iter().map(move |x| (x, column)))
                .map(|(x, column)| x * feedback.column_costs()[column]),
        );
        for (at, found) in products(&weighed, &feedback.shares, size)
            .into_iter()
            .enumerate()
        {
            let expected = metric[order[at / size] * size + order[at % size]];
            assert!(
                (found - expected).abs() < 1e-5 * metric[0],
                "{found} against {expected}"
            );
        }
    }
}

/// After the shifts, the slope of the metric by the shifted rows is 0 but for the later turns' terms.
#[test]
fn shifted_rows_leave_nothing_in_their_own_terms() {
    let (size, width) = (96, 40);
    let (feedback, mut errors) = (
        Feedback::new(&moments(size), size, 1).unwrap(),
        random(50 * width, 2),
    );
    errors.extend(
        feedback
            .shifts(Multiplier::new(Products::F32), 50..90, &errors, width)
            .iter()
            .map(|shift| -shift),
    );
    for shares in feedback.shares.chunks(size).take(90).skip(50) {
        assert!(
            products(&shares[..90], &errors, 90)
                .iter()
                .all(|term| term.abs() < 1e-4)
        );
    }
}

#[cfg(feature = "llm")]
#[test]
fn a_regression_keeps_what_both_halves_show_and_drops_the_rest() {
    let (size, rows, metric) = (100, 200, moments(100));
    let (feedback, solution) = (
        Feedback::new(&metric, size, 1).unwrap(),
        random(rows * size, 3),
    );
    let half = Vec::from_iter(
        solution
            .chunks(size)
            .flat_map(|row| products(row, &metric, size))
            .map(|x| x / 2.0),
    );
    let found = feedback.regress(Multiplier::new(Products::F32), [&half, &half]);
    assert!(
        found
            .iter()
            .zip(&solution)
            .all(|(found, x)| (found - x).abs() < 1e-3)
    );

    let noise = [4, 5].map(|seed| random(rows * size, seed));
    let energy = |halves| {
        feedback
            .regress(Multiplier::new(Products::F32), halves)
            .iter()
            .map(|x| x * x)
            .sum::<f32>()
    };
    assert!(energy([&noise[0], &noise[1]]) < 0.03 * energy([&noise[0], &noise[0]]));
}
