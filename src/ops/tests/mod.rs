//! Each fused op against its fallback in tensor ops, values and gradients.

mod cost;
mod device;
mod integer;
mod table;

use std::sync::mpsc;
use std::time::Duration;

use candle_core::{DType, Device, Result, Tensor, Var};
use candle_nn::{Conv2dConfig, Init};

use super::data::with_slices;
use super::device::pretence::on_a_device;
use super::quantization::{Grid, Quantization};
use super::rounding::Rounding;
use super::{adam, conv, fallback, linear, round, transformer};
use crate::kernel::curve::definition::{Curve, Smooth};
use crate::kernel::layer::adam::Step;
use crate::kernel::layer::conv::Axis;

fn random(shape: &[usize], seed: u64) -> Tensor {
    let init = Init::Randn {
        mean: 0.0,
        stdev: 1.0,
    };
    crate::seeded_var_builder(seed, &Device::Cpu)
        .get_with_hints(shape, "x", init)
        .unwrap()
}

fn var(shape: &[usize], seed: u64) -> Var {
    Var::from_tensor(&random(shape, seed)).unwrap()
}

fn assert_near(a: &Tensor, b: &Tensor, tolerance: f64, case: &str) {
    assert_eq!(a.dims(), b.dims(), "{case}");
    let flat = |t: &Tensor| {
        t.to_dtype(DType::F64)
            .unwrap()
            .flatten_all()
            .unwrap()
            .to_vec1::<f64>()
            .unwrap()
    };
    let (a, b) = (flat(a), flat(b));
    let size = b.iter().fold(1.0, |size, b| b.abs().max(size));
    for (i, (a, b)) in a.iter().zip(&b).enumerate() {
        assert!(
            (a - b).abs() <= tolerance * size,
            "{case}: element {i} is {a} against {b}"
        );
    }
}

fn assert_fallback_agrees(
    fused: Result<Tensor>,
    fallback: Result<Tensor>,
    vars: &[&Var],
    tolerance: f64,
    case: &str,
) {
    let (fused, fallback) = (fused.unwrap(), fallback.unwrap());
    assert_near(&fused, &fallback, tolerance, case);
    let weights = random(fused.dims(), 99).to_dtype(fused.dtype()).unwrap();
    let [fused, fallback] = [fused, fallback].map(|y| {
        (y * &weights)
            .unwrap()
            .sum_all()
            .unwrap()
            .backward()
            .unwrap()
    });
    for (i, var) in vars.iter().enumerate() {
        assert_near(
            fused.get(var).unwrap(),
            fallback.get(var).unwrap(),
            10.0 * tolerance,
            &format!("{case}, gradient {i}"),
        );
    }
}

#[test]
fn rounding_fallbacks_agree() -> Result<()> {
    for (dtype, tolerance) in [(DType::F32, 1e-6), (DType::F64, 1e-13)] {
        let special = Tensor::new(
            &[0f32, 0.5, -0.5, 1.5, 2.5, 1.0, 0.499_999_97],
            &Device::Cpu,
        )?;
        let x = Var::from_tensor(&Tensor::cat(&[random(&[200], 1), special], 0)?.to_dtype(dtype)?)?;
        assert_fallback_agrees(
            round::round_ste(&x),
            fallback::round::round_ste_fallback(&x),
            &[&x],
            0.0,
            "ste",
        );
        for curve in [Curve::Sigmoid, Curve::Normalized] {
            for (k, neighbours) in [1e-30, 0.5, 4.25, 4.5, 10.0, 64.0, 1e4, 1e30]
                .into_iter()
                .flat_map(|k| [None, Some(4), Some(5)].map(|m| (k, m)))
            {
                let tensor = Var::from_tensor(&Tensor::new(k, &Device::Cpu)?.to_dtype(dtype)?)?;
                let fused = neighbours.into_iter().fold(
                    round::SmoothRound::learned(curve, &tensor),
                    round::SmoothRound::neighbours,
                );
                let fallback = fallback::round::round_smooth_fallback(
                    &x,
                    Smooth {
                        curve,
                        k: super::rounding::scalar(&tensor)?,
                        neighbours,
                    },
                    Some(&tensor),
                );
                assert_fallback_agrees(
                    fused.apply(&x),
                    fallback,
                    &[&x, &tensor],
                    tolerance,
                    &format!("{curve:?} {k} {neighbours:?} {dtype:?}"),
                );
            }
        }
    }
    Ok(())
}

#[test]
fn the_rounding_fallback_keeps_nan_and_infinity() -> Result<()> {
    let x = Var::new(&[f32::NAN, f32::INFINITY, f32::NEG_INFINITY], &Device::Cpu)?;
    let smooth = Smooth {
        curve: Curve::Normalized,
        k: 10.0,
        neighbours: None,
    };
    for y in [
        fallback::round::round_ste_fallback(&x)?,
        fallback::round::round_smooth_fallback(&x, smooth, None)?,
    ] {
        assert_eq!(format!("{:?}", y.to_vec1::<f32>()?), "[NaN, inf, -inf]");
    }
    Ok(())
}

#[test]
fn fake_quantize_fallbacks_agree() -> Result<()> {
    let wide = |t: Tensor| Var::from_tensor(&t.to_dtype(DType::F64)?);
    let k = 7.0;
    let roundings = [
        Rounding::Hard,
        Rounding::Ste,
        Rounding::Sigmoid { k },
        Rounding::Normalized { k },
        Rounding::SigmoidSlope { k },
        Rounding::NormalizedSlope { k },
    ];
    // The last two span several tasks, with runs that straddle their ends.
    for [outer, entries, run] in [
        [1, 1, 50],
        [1, 6, 32],
        [4, 5, 1],
        [3, 7, 11],
        [2, 35, 500],
        [700, 33, 3],
    ] {
        let x = wide((random(&[outer * entries * run], 1) * 2.0)?)?;
        let (scale, zero) = (
            wide(random(&[entries], 2).abs()?.affine(0.3, 0.4)?)?,
            wide(random(&[entries], 3))?,
        );
        for (rounding, anchored) in roundings
            .into_iter()
            .flat_map(|rounding| [(rounding, false), (rounding, true)])
        {
            let grid = Grid {
                scale: scale.as_tensor().clone(),
                zero_point: Some(zero.as_tensor().clone()),
            };
            let k = rounding
                .sharpness()
                .map(|k| Var::new(&[k], &Device::Cpu))
                .transpose()?;
            let anchor = anchored
                .then(|| grid.map(|t| t.detach() * 1.1))
                .transpose()?;
            let spec = Quantization {
                on_gradient: None,
                table: None,
                grid,
                anchor,
                group_size: run,
                levels: [-4, 3],
                rounding,
                k: k.as_deref().cloned(),
            };
            let vars: Vec<_> = [&x, &scale, &zero].into_iter().chain(&k).collect();
            let fallback = fallback::fake_quant::fake_quantize_fallback(&spec, &x);
            assert_fallback_agrees(
                spec.apply(&x),
                fallback,
                &vars,
                1e-12,
                &format!("{rounding:?} {anchored} {outer} {entries} {run}"),
            );
        }
    }
    Ok(())
}

#[test]
fn linear_fallbacks_agree() {
    for (input, outputs) in [
        (&[5][..], 3),
        (&[2, 3, 7], 4),
        (&[150, 130], 70),
        (&[33, 130], 201),
    ] {
        let (x, w, b) = (
            var(input, 1),
            var(&[outputs, input[input.len() - 1]], 2),
            var(&[outputs], 3),
        );
        assert_fallback_agrees(
            linear::linear(&x, &w, Some(&b)),
            fallback::linear::linear_fallback(&x, &w, Some(&b)),
            &[&x, &w, &b],
            1e-5,
            "linear",
        );
    }
}

#[test]
fn a_quantized_linear_layer_is_its_two_ops_whichever_inputs_train() -> Result<()> {
    let scale = Var::from_tensor(&random(&[18], 3).abs()?.affine(0.3, 0.4)?)?;
    let k = Var::new(&[7f32], &Device::Cpu)?;
    let vars = [
        var(&[2, 5, 40], 1),
        var(&[9, 40], 2),
        scale,
        var(&[18], 4),
        k,
        var(&[9], 5),
    ];
    for choice in 1..64 {
        let trains = |i: &usize| choice >> i & 1 == 1;
        let [x, latent, scale, zero, k, bias] = std::array::from_fn(|i| match trains(&i) {
            true => vars[i].as_tensor().clone(),
            false => vars[i].detach(),
        });
        let spec = Quantization {
            on_gradient: None,
            table: None,
            grid: Grid {
                scale,
                zero_point: Some(zero),
            },
            anchor: None,
            group_size: 20,
            levels: [-4, 3],
            rounding: Rounding::Sigmoid { k: 7.0 },
            k: Some(k),
        };
        let weight = fallback::fake_quant::fake_quantize_fallback(&spec, &latent)?;
        let trained: Vec<_> = (0..6).filter(trains).map(|i| &vars[i]).collect();
        assert_fallback_agrees(
            linear::quantized_linear(&x, (&spec, &latent), Some(&bias)),
            fallback::linear::linear_fallback(&x, &weight, Some(&bias)),
            &trained,
            1e-5,
            &format!("inputs {choice:06b}"),
        );
    }
    Ok(())
}

#[test]
fn convolution_fallbacks_agree() {
    for [padding, stride, dilation, groups] in [
        [0, 1, 1, 1],
        [1, 2, 1, 1],
        [2, 3, 2, 2],
        [4, 1, 1, 4],
        [1, 2, 3, 1],
    ] {
        let config = Conv2dConfig {
            padding,
            stride,
            dilation,
            groups,
            ..Default::default()
        };
        for (input, filter) in [
            (&[9, 4, 9, 8][..], &[8, 4 / groups, 3, 3][..]),
            (&[2, 4, 12], &[8, 4 / groups, 3]),
        ] {
            let (x, w, b) = (var(input, 1), var(filter, 2), var(&[8], 3));
            assert_fallback_agrees(
                conv::conv(&x, &w, Some(&b), config),
                on_a_device(|| conv::conv(&x, &w, Some(&b), config)),
                &[&x, &w, &b],
                1e-5,
                &format!("{config:?}"),
            );
        }
    }
}

#[test]
fn max_pool_fallbacks_agree_with_ties_and_overlap() -> Result<()> {
    let x = Var::from_tensor(&random(&[2, 3, 9, 8], 1).round()?)?;
    for (kernel, stride) in [(2, 2), (3, 2), (3, 1)] {
        let axes = [9, 8].map(|input| Axis {
            input,
            kernel,
            stride,
            padding: 0,
            dilation: 1,
        });
        assert_fallback_agrees(
            conv::max_pool2d(&x, kernel, stride),
            fallback::conv::max_pool_fallback(&x, axes),
            &[&x],
            1e-6,
            "pool",
        );
    }
    Ok(())
}

#[test]
fn rms_norm_and_rope_agree_with_candles_slow_versions() {
    let (x, w) = (var(&[3, 5, 130, 20], 1), var(&[20], 2));
    assert_fallback_agrees(
        transformer::rms_norm(&x, &w, 1e-5),
        candle_nn::ops::rms_norm_slow(&x, &w, 1e-5),
        &[&x, &w],
        1e-5,
        "norm",
    );
    let (cos, sin) = (random(&[140, 10], 3), random(&[140, 10], 4));
    assert_fallback_agrees(
        transformer::rope(&x, &cos, &sin),
        candle_nn::rotary_emb::rope_slow(&x, &cos, &sin),
        &[&x],
        1e-6,
        "rope",
    );
}

#[cfg(feature = "llm")]
#[test]
fn attention_and_gate_fallbacks_agree() -> Result<()> {
    use crate::kernel::layer::gate::Activation;

    for (positions, window) in [
        (1, usize::MAX),
        (7, 7),
        (130, usize::MAX),
        (7, 1),
        (130, 9),
        (200, 65),
    ] {
        let (q, k, v) = (
            var(&[2, positions, 48], 1),
            var(&[2, positions, 16], 2),
            var(&[2, positions, 16], 3),
        );
        let inputs = [q.as_tensor(), k.as_tensor(), v.as_tensor()];
        assert_fallback_agrees(
            transformer::attention(inputs, 8, window),
            fallback::transformer::attention_fallback(inputs, 8, window),
            &[&q, &k, &v],
            1e-5,
            "attention",
        );
        assert_fallback_agrees(
            transformer::gated(Activation::Silu, &k, &v),
            k.silu()? * v.as_tensor(),
            &[&k, &v],
            1e-6,
            "silu",
        );
        // candle's own GELU rounds the constants of its slope to six digits.
        let tanh = ((k.as_tensor() + (k.sqr()? * k.as_tensor())? * 0.044715)?
            * (2.0 / std::f64::consts::PI).sqrt())?
        .tanh()?;
        assert_fallback_agrees(
            transformer::activate(Activation::Gelu, &k),
            tanh.affine(0.5, 0.5)? * k.as_tensor(),
            &[&k],
            1e-6,
            "gelu without a gate",
        );
        assert_fallback_agrees(
            transformer::gated(Activation::Gelu, &k, &v),
            (tanh.affine(0.5, 0.5)? * k.as_tensor())? * v.as_tensor(),
            &[&k, &v],
            1e-6,
            "gelu",
        );
    }
    Ok(())
}

#[test]
fn adam_fallbacks_agree() -> Result<()> {
    let step = Step {
        betas: [0.9, 0.99],
        rate: 0.3,
        correction: 2.0,
        epsilon: 1e-8,
        keep: 0.99,
    };
    let limits = |shifted: bool, span| adam::Limits {
        group_size: 350,
        grid: Grid {
            scale: random(&[100], 7),
            zero_point: shifted.then(|| random(&[100], 8)),
        },
        span,
    };
    let span = Some([-2.0, 1.0]);
    for limits in [
        None,
        Some(&limits(false, span)),
        Some(&limits(true, span)),
        Some(&limits(true, None)),
    ] {
        let start = || {
            [
                var(&[100, 350], 1),
                var(&[100, 350], 2),
                Var::ones((100, 350), DType::F32, &Device::Cpu).unwrap(),
            ]
        };
        let (fused, fallback) = (start(), start());
        for seed in 3..6 {
            adam::update(step, fused.each_ref(), &random(&[100, 350], seed), limits)?;
            adam::fallback(
                step,
                fallback.each_ref(),
                &random(&[100, 350], seed),
                limits,
            )?;
        }
        fused
            .iter()
            .zip(&fallback)
            .for_each(|(fused, fallback)| assert_near(fused, fallback, 1e-6, "adam"));
    }
    Ok(())
}

/// Fails, rather than hangs, if `body` deadlocks.
fn finishes(body: impl FnOnce() -> Result<()> + Send + 'static) {
    let (done, outcome) = mpsc::channel();
    std::thread::spawn(move || done.send(body()));
    let outcome = outcome.recv_timeout(Duration::from_secs(60));
    outcome.expect("no deadlock").unwrap();
}

#[test]
fn views_of_one_storage_are_read_while_a_writer_waits() {
    finishes(|| {
        let x = Var::new(&[1f32, 2.0, 3.0], &Device::Cpu)?;
        let (view, alias, target) = (x.narrow(0, 1, 2)?, x.detach(), x.clone());
        let new = x.zeros_like()?;
        let (writer, seen) = with_slices([&x], |[_]: [&[f32]; 1]| {
            let writer = std::thread::spawn(move || target.set(&new));
            // Time for the writer to queue up behind the first lock.
            std::thread::sleep(Duration::from_millis(200));
            let seen = with_slices([&x, &view, &alias], |all: [&[f32]; 3]| all.concat());
            (writer, seen)
        })?;
        assert_eq!(seen?, [1.0, 2.0, 3.0, 2.0, 3.0, 1.0, 2.0, 3.0]);
        writer.join().unwrap()
    });
}

#[test]
fn adam_takes_a_gradient_that_is_a_view_of_the_weight() {
    finishes(|| {
        let step = Step {
            betas: [0.9, 0.99],
            rate: 0.3,
            correction: 2.0,
            epsilon: 1e-8,
            keep: 1.0,
        };
        let start = || {
            [
                var(&[6], 1),
                var(&[6], 2),
                Var::from_tensor(&random(&[6], 3).abs().unwrap()).unwrap(),
            ]
        };
        let (aliased, apart) = (start(), start());
        adam::update(step, aliased.each_ref(), &aliased[0].detach(), None)?;
        adam::update(step, apart.each_ref(), &random(&[6], 1), None)?;
        assert_near(&aliased[0], &apart[0], 0.0, "adam");
        Ok(())
    });
}

#[test]
fn every_layer_takes_every_float_dtype() -> Result<()> {
    type Layer<'a> = &'a dyn Fn(&Tensor, &Tensor, &Tensor) -> Result<Tensor>;
    let config = Conv2dConfig {
        padding: 1,
        stride: 2,
        ..Default::default()
    };
    let tables = [random(&[30, 4], 4), random(&[30, 4], 5)];
    let spec = Quantization {
        on_gradient: None,
        table: None,
        grid: Grid {
            scale: Tensor::new(&[0.25f32], &Device::Cpu)?,
            zero_point: None,
        },
        anchor: None,
        group_size: 64,
        levels: [-8, 7],
        rounding: Rounding::Ste,
        k: None,
    };
    let convolve: Layer = &|x, w, b| conv::conv(x, w, Some(b), config);
    // Enough rows that a sum kept in half precision would stall.
    let layers: [(&str, &[usize], &[usize], Layer); 7] = [
        ("linear", &[3000, 8], &[8, 8], &|x, w, b| {
            linear::linear(x, w, Some(b))
        }),
        ("quantized", &[3000, 8], &[8, 8], &|x, w, b| {
            linear::quantized_linear(x, (&spec, w), Some(b))
        }),
        ("conv1d", &[30, 3, 90], &[8, 3, 3], convolve),
        ("conv2d", &[30, 3, 19, 20], &[8, 3, 3, 3], convolve),
        ("pool", &[2, 3, 9, 8], &[1], &|x, _, _| {
            conv::max_pool2d(x, 3, 2)
        }),
        ("norm", &[3000, 8], &[8], &|x, w, _| {
            transformer::rms_norm(x, w, 1e-5)
        }),
        ("rope", &[2, 3, 20, 8], &[1], &|x, _, _| {
            transformer::rope(x, &tables[0], &tables[1])
        }),
    ];
    for (name, input, weight, layer) in layers {
        for (dtype, tolerance) in [(DType::BF16, 8e-3), (DType::F16, 1e-3), (DType::F64, 1e-4)] {
            let x = Var::from_tensor(&random(input, 1).to_dtype(dtype)?)?;
            let (w, b) = (var(weight, 2), var(&[8], 3));
            let found = layer(&x, &w, &b)?;
            let expected = layer(&x.to_dtype(DType::F32)?, &w, &b)?;
            let case = format!("{name} in {dtype:?}");
            assert_eq!(found.dtype(), dtype, "{case}");
            assert_near(&found, &expected, tolerance, &case);
            let (found, expected) = (found.backward()?, expected.backward()?);
            for var in [&x, &w, &b] {
                assert_eq!(found.get(var).is_some(), expected.get(var).is_some());
                if let (Some(found), Some(expected)) = (found.get(var), expected.get(var)) {
                    assert_near(found, expected, tolerance, &case);
                }
            }
        }
    }
    Ok(())
}
