//! The rounding functions and `fake_quantize`.

use candle_core::{DType, Result, Tensor, Var};
use candle_qat::{
    Curve, Rounding, SmoothRound, fake_quantize, round_normalized, round_sigmoid, round_ste,
};

use crate::support::*;

type Round = fn(&Tensor, f64) -> Result<Tensor>;
const ROUNDS: [Round; 3] = [round_sigmoid, round_normalized, |x, _| round_ste(x)];

fn gradient(y: &Tensor, x: &Var) -> Tensor {
    y.sum_all()
        .unwrap()
        .backward()
        .unwrap()
        .get(x)
        .unwrap()
        .clone()
}

fn assert_finite_differences(vars: &[&Var], f: impl Fn() -> Result<Tensor>) -> Result<()> {
    let weights = random(f()?.dims(), 9).to_dtype(DType::F64)?;
    let loss = || (f()? * &weights)?.sum_all();
    let grads = loss()?.backward()?;
    for var in vars {
        let start = flat(var);
        let at = |i: usize, step: f64| {
            let mut moved = start.clone();
            moved[i] += step;
            var.set(&Tensor::from_vec(moved, var.shape(), CPU).unwrap())
                .unwrap();
            flat(&loss().unwrap())[0]
        };
        let numeric: Vec<f64> = (0..start.len())
            .map(|i| (at(i, 1e-6) - at(i, -1e-6)) / 2e-6)
            .collect();
        at(0, 0.0);
        assert_eq!(grads.get(var).unwrap().dims(), var.dims());
        assert_near(&flat(grads.get(var).unwrap()), &numeric, 1e-6);
    }
    Ok(())
}

fn wide(tensor: Tensor) -> Var {
    Var::from_tensor(&tensor.to_dtype(DType::F64).unwrap()).unwrap()
}

#[test]
fn gradients_of_x_and_k_match_finite_differences() -> Result<()> {
    let x = wide(random(&[20], 1));
    for curve in [Curve::Sigmoid, Curve::Normalized] {
        for k in [0.7, 3.0, 4.5, 10.0, 25.0, 90.0] {
            let k = Var::new(k, CPU)?;
            assert_finite_differences(&[&x, &k], || SmoothRound::learned(curve, &k).apply(&x))?;
            assert_finite_differences(&[&x, &k], || {
                SmoothRound::learned(curve, &k).neighbours(3).apply(&x)
            })?;
        }
    }
    Ok(())
}

#[test]
fn fake_quantize_broadcasts_and_matches_finite_differences() -> Result<()> {
    let x = wide(random(&[2, 3, 4], 1));
    let shapes: [&[usize]; 9] = [
        &[],
        &[1],
        &[4],
        &[3, 1],
        &[2, 1, 1],
        &[2, 1, 4],
        &[2, 3, 1],
        &[2, 3, 4],
        &[2, 1, 1, 1],
    ];
    for (i, shape) in shapes.iter().enumerate() {
        for zero_shape in [shape, shapes[(i + 3) % shapes.len()]] {
            let (scale, zero) = (
                wide(random(shape, 2).abs()?.affine(0.2, 0.3)?),
                wide(random(zero_shape, 3)),
            );
            let u = x
                .broadcast_div(&scale)?
                .broadcast_add(&zero)?
                .clamp(-2.0, 3.0)?;
            for (rounding, round) in [
                (Rounding::Sigmoid { k: 6.0 }, ROUNDS[0]),
                (Rounding::Normalized { k: 6.0 }, ROUNDS[1]),
            ] {
                let fused = || fake_quantize(&x, &scale, Some(&zero), -2..=3, rounding);
                assert_near(
                    &flat(&fused()?),
                    &flat(
                        &round(&u, 6.0)?
                            .broadcast_sub(&zero)?
                            .broadcast_mul(&scale)?,
                    ),
                    1e-13,
                );
                assert_finite_differences(&[&x, &scale, &zero], fused)?;
            }
        }
    }
    Ok(())
}

#[test]
fn fake_quantize_has_the_same_gradients_in_f32_as_in_f64() -> Result<()> {
    for k in [1.0, 6.0, 10.0, 20.0, 50.0] {
        for rounding in [Rounding::Sigmoid { k }, Rounding::Normalized { k }] {
            let [narrow, wide] = [DType::F32, DType::F64].map(|dtype| {
                let x = Var::from_tensor(&random(&[9, 8], 1).to_dtype(dtype).unwrap()).unwrap();
                let scale =
                    Var::from_tensor(&(Tensor::ones((9, 1), dtype, CPU).unwrap() * 0.5).unwrap())
                        .unwrap();
                let y = fake_quantize(&x, &scale, None, -2..=3, rounding).unwrap();
                [flat(&gradient(&y, &x)), flat(&gradient(&y, &scale))].concat()
            });
            assert_near(&narrow, &wide, 1e-5 * k);
        }
    }
    Ok(())
}

#[test]
fn hard_roundings_have_the_gradients_of_lsq() -> Result<()> {
    let x = Var::new(&[0.3f64, 1.25, -1.0, 9.0, f64::NEG_INFINITY], CPU)?;
    let scale = Var::new(&[0.5f64; 5], CPU)?;
    let y = |rounding| fake_quantize(&x, &scale, None, -2..=3, rounding).unwrap();
    for rounding in [
        Rounding::Ste,
        Rounding::Hard,
        Rounding::SigmoidSlope { k: 4.0 },
        Rounding::NormalizedSlope { k: 4.0 },
    ] {
        assert_eq!(flat(&y(rounding)), [0.5, 1.0, -1.0, 1.5, -1.0]);
    }
    assert_eq!(
        flat(&gradient(&y(Rounding::Ste), &x)),
        [1.0, 1.0, 1.0, 0.0, 0.0]
    );
    assert_near(
        &flat(&gradient(&y(Rounding::Ste), &scale)),
        &[0.4, -0.5, 0.0, 3.0, -2.0],
        1e-15,
    );
    assert_eq!(flat(&gradient(&y(Rounding::Hard), &x)), [0.0; 5]);
    assert_eq!(
        flat(&gradient(&y(Rounding::Hard), &scale)),
        [1.0, 2.0, -2.0, 3.0, -2.0]
    );
    assert_eq!(
        flat(&gradient(&y(Rounding::SigmoidSlope { k: 4.0 }), &x)),
        flat(&gradient(&y(Rounding::Sigmoid { k: 4.0 }), &x))
    );
    Ok(())
}

#[test]
fn ste_rounds_ties_to_even() -> Result<()> {
    let x = Var::new(&[0.5f32, 1.5, 2.5, -0.5, -1.5, 0.499_999_97], CPU)?;
    assert_eq!(flat(&round_ste(&x)?), [0.0, 2.0, 2.0, 0.0, -2.0, 0.0]);
    assert_eq!(flat(&gradient(&round_ste(&x)?, &x)), [1.0; 6]);
    Ok(())
}

#[test]
fn a_window_agrees_with_the_papers_appendix() -> Result<()> {
    let sigma = |z: f64| 1.0 / (1.0 + (-10.0 * z).exp());
    let rho = |z: f64| 10.0 * sigma(z) * (1.0 - sigma(z));
    let sum = |x: f64, from: i32, term: &dyn Fn(f64) -> f64| {
        (from..=2)
            .map(|j| term(x.floor() + f64::from(j)))
            .sum::<f64>()
    };
    let windows = |x: f64| sum(x, -2, &|n| n * (sigma(x - n + 0.5) - sigma(x - n - 0.5)));
    let five = |x: f64| sum(x, -2, &|n| n * rho(x - n)) / sum(x, -2, &|n| rho(x - n)).max(1e-8);
    let four = |x: f64| sum(x, -1, &|n| n * rho(x - n)) / (sum(x, -1, &|n| rho(x - n)) + 1e-8);
    let cases: [(_, _, &dyn Fn(f64) -> f64); 3] = [
        (Curve::Sigmoid, 5, &windows),
        (Curve::Normalized, 5, &five),
        (Curve::Normalized, 4, &four),
    ];
    for dtype in [DType::F32, DType::F64] {
        let x = Tensor::from_iter((0..1000).map(|i| f64::from(i) / 499.5 - 1.0), CPU)?
            .to_dtype(dtype)?;
        for (curve, count, appendix) in cases {
            let y = SmoothRound::new(curve, 10.0).neighbours(count).apply(&x)?;
            assert_near(
                &flat(&y),
                &flat(&x).into_iter().map(appendix).collect::<Vec<_>>(),
                1e-6,
            );
        }
    }
    Ok(())
}

#[test]
fn views_scalars_and_empty_tensors_work() -> Result<()> {
    let x = Var::from_tensor(&random(&[6, 5], 1))?;
    let views = [
        x.t()?,
        x.narrow(0, 2, 3)?,
        x.narrow(1, 1, 2)?,
        x.broadcast_as((2, 6, 5))?,
        x.get(1)?.get(2)?,
        (x.as_tensor() * 3.0)?,
    ];
    let quantize: Round = |x, k| {
        fake_quantize(
            x,
            &Tensor::new(0.3f32, CPU)?,
            None,
            -8..=7,
            Rounding::Sigmoid { k },
        )
    };
    for round in ROUNDS.into_iter().chain([quantize]) {
        for view in &views {
            let copy = Var::from_tensor(
                &Tensor::from_vec(flat(view), view.shape(), CPU)?.to_dtype(DType::F32)?,
            )?;
            let (y, plain) = (round(view, 8.0)?, round(&copy, 8.0)?);
            assert_eq!((y.dims(), bits(&y)), (view.dims(), bits(&plain)));
            assert_near(
                &flat(&gradient(&y, &x)),
                &flat(&gradient(&(view * gradient(&plain, &copy))?, &x)),
                1e-6,
            );
        }
        let empty = Var::zeros((0, 3), DType::F32, CPU)?;
        assert_eq!(
            round(&empty, 8.0)?.backward()?.get(&empty).unwrap().dims(),
            [0, 3]
        );
    }
    let (empty, scale) = (
        Var::zeros((0, 3), DType::F32, CPU)?,
        Var::ones((0, 1), DType::F32, CPU)?,
    );
    assert_eq!(
        fake_quantize(&empty, &scale, None, 0..=1, Rounding::Ste)?
            .backward()?
            .get(&scale)
            .unwrap()
            .dims(),
        [0, 1]
    );
    Ok(())
}

#[test]
fn half_types_compute_in_f32_and_keep_gradients_finite() -> Result<()> {
    for dtype in [DType::F16, DType::BF16] {
        let x = Var::from_tensor(
            &Tensor::cat(&[random(&[300], 1), Tensor::new(&[0.5f32], CPU)?], 0)?.to_dtype(dtype)?,
        )?;
        for round in ROUNDS {
            let y = round(&x, 10.0)?;
            assert_eq!(
                (y.dtype(), bits(&y)),
                (
                    dtype,
                    bits(&round(&x.to_dtype(DType::F32)?, 10.0)?.to_dtype(dtype)?)
                )
            );
            assert!(
                flat(&gradient(&round(&x, 1e30)?, &x))
                    .iter()
                    .all(|slope| slope.is_finite())
            );
        }
    }
    Ok(())
}

#[test]
fn bad_arguments_are_named() -> Result<()> {
    let (x, one) = (random(&[2, 3], 1), Tensor::new(1f32, CPU)?);
    for k in [0.0, -1.0, f64::NAN] {
        assert_refused(
            round_sigmoid(&x, k),
            &["k must be positive", &k.to_string()],
        );
        assert_refused(
            fake_quantize(&x, &one, None, 0..=1, Rounding::Normalized { k }),
            &["k must be positive"],
        );
    }
    for round in ROUNDS {
        assert_refused(round(&x.to_dtype(DType::I64)?, 1.0), &["i64", "to_dtype"]);
    }
    assert_refused(
        SmoothRound::learned(Curve::Sigmoid, &x).apply(&x),
        &["scalar"],
    );
    assert_refused(
        SmoothRound::new(Curve::Sigmoid, 1.0)
            .neighbours(0)
            .apply(&x),
        &["0 neighbours"],
    );
    assert_refused(
        fake_quantize(
            &x,
            &one,
            None,
            std::ops::RangeInclusive::new(1, 0),
            Rounding::Ste,
        ),
        &["levels", "empty"],
    );
    assert_refused(
        fake_quantize(&x, &random(&[2], 1), None, 0..=1, Rounding::Ste),
        &["scale", "broadcast"],
    );
    assert_refused(
        fake_quantize(&x, &one.zeros_like()?, None, 0..=1, Rounding::Ste),
        &["scale is 0"],
    );
    assert_refused(
        fake_quantize(
            &x,
            &one,
            Some(&Tensor::new(f32::NAN, CPU)?),
            0..=1,
            Rounding::Ste,
        ),
        &["zero point is NaN"],
    );
    assert!(
        flat(&fake_quantize(
            &Tensor::new(f32::NAN, CPU)?,
            &one,
            None,
            0..=1,
            Rounding::Ste
        )?)[0]
            .is_nan()
    );
    Ok(())
}

#[test]
fn the_thread_count_changes_no_bit() -> Result<()> {
    let (x, k) = (
        Var::from_tensor(&random(&[300, 700], 1))?,
        Var::new(9f32, CPU)?,
    );
    let scale = Var::from_tensor(&random(&[700], 2).affine(0.01, 0.3)?)?;
    let y = fake_quantize(
        &SmoothRound::learned(Curve::Normalized, &k).apply(&x)?,
        &scale,
        None,
        -8..=7,
        Rounding::Sigmoid { k: 5.0 },
    )?;
    let grads = y.backward()?;
    let outcome = format!(
        "{:?}",
        [
            &y,
            grads.get(&x).unwrap(),
            grads.get(&k).unwrap(),
            grads.get(&scale).unwrap()
        ]
        .map(bits)
    );
    if let Some(path) = child_path() {
        return Ok(std::fs::write(path, outcome)?);
    }
    for threads in ["1", "3"] {
        let (_folder, path) = scratch("bits");
        assert!(
            child("ops::the_thread_count_changes_no_bit", &path)
                .env("CANDLE_NUM_THREADS", threads)
                .status()?
                .success()
        );
        assert!(std::fs::read_to_string(path)? == outcome);
    }
    Ok(())
}
