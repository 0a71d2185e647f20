//! The ops that run on vector kernels, against candle's own in f64.

use super::*;

fn assert_close(found: &Tensor, expected: &Tensor, name: &str) {
    assert_eq!(found.dims(), expected.dims(), "{name}");
    for (found, expected) in flat(found).into_iter().zip(flat(expected)) {
        let is_close = (found - expected).abs() <= 2e-6 * expected.abs().max(1.0);
        assert!(
            is_close || found.is_nan() && expected.is_nan(),
            "{name}: {found}, not {expected}"
        );
    }
}

fn wide(x: &Tensor) -> Result<Tensor> {
    x.to_dtype(DType::F64)
}

#[test]
fn activations_have_candles_values_and_gradients() -> Result<()> {
    type Op = fn(&Tensor) -> Result<Tensor>;
    let ops: [(&str, Op, Op); 3] = [
        ("gelu", nn::ops::gelu, Tensor::gelu),
        ("gelu_erf", nn::ops::gelu_erf, Tensor::gelu_erf),
        ("silu", nn::ops::silu, Tensor::silu),
    ];
    let steps = (-3000..3000).map(|step| step as f32 / 200.0);
    let x = Tensor::from_iter(steps.chain([-1e6, 1e6, 1e-30, f32::NAN]), CPU)?;
    for (name, ours, theirs) in ops {
        assert_close(&ours(&x)?, &theirs(&wide(&x)?)?, name);
        assert_eq!(ours(&x.to_dtype(DType::F16)?)?.dtype(), DType::F16);
        check_gradient(name, &[&[3, 37]], |x| ours(&(&x[0] * 2.0)?.t()?))?;
    }
    Ok(())
}

#[test]
fn softmax_has_candles_values_and_gives_masked_ones_nothing() -> Result<()> {
    for width in [1, 7, 64, 1500] {
        let x = (random(&[2, width, 3], 1) * 5.0)?.t()?;
        assert_close(
            &nn::ops::softmax_last_dim(&x)?,
            &candle_nn::ops::softmax(&wide(&x)?, 2)?,
            "softmax",
        );
    }
    let (low, nan) = (f32::NEG_INFINITY, f32::NAN);
    let x = Tensor::new(
        &[
            [1.0, low, 1.0],
            [f32::MIN, 0.0, -1e4],
            [low; 3],
            [0.0, nan, 0.0],
            [0.0, -low, 0.0],
        ],
        CPU,
    )?;
    let shares = flat(&nn::ops::softmax(&x, 1)?);
    assert_eq!(shares[..6], [0.5, 0.0, 0.5, 0.0, 1.0, 0.0]);
    assert!(shares[6..].iter().all(|share| share.is_nan()));
    Ok(())
}

#[test]
fn norms_have_candles_values_and_refusals() -> Result<()> {
    for width in [1, 5, 384] {
        let (x, gain, shift) = (
            (random(&[width, 4], 1) + 3.0)?.t()?,
            random(&[width], 2),
            random(&[width], 3),
        );
        let vb = VarBuilder::from_tensors(
            [
                ("weight".into(), gain.clone()),
                ("bias".into(), shift.clone()),
            ]
            .into(),
            DType::F32,
            CPU,
        );
        let ((full, unbiased, rms), qat) = Qat::prepare(Config::float(), vb, |_, vb| {
            Ok((
                nn::layer_norm(width, 1e-3, vb.clone())?,
                nn::layer_norm_no_bias(width, 1e-3, vb.clone())?,
                nn::rms_norm(width, 1e-3, vb)?,
            ))
        })?;
        let centred = candle_nn::LayerNorm::new_no_bias(wide(&gain)?, 1e-3).forward(&wide(&x)?)?;
        assert_close(&unbiased.forward(&x)?, &centred, "no bias");
        assert_close(
            &qat.evaluate(|| full.forward(&x))?,
            &centred.broadcast_add(&wide(&shift)?)?,
            "layer norm",
        );
        let scaled = candle_nn::ops::rms_norm_slow(&wide(&x)?, &wide(&gain)?, 1e-3)?;
        assert_close(&rms.forward(&x)?, &scaled, "rms norm");
        assert!(rms.forward(&random(&[2, width + 1], 2)).is_err());
    }
    Ok(())
}

#[test]
fn an_evaluated_batch_norm_has_candles_values() -> Result<()> {
    let names = ["running_mean", "running_var", "weight", "bias"];
    let tensors = (0..)
        .zip(names)
        .map(|(seed, name)| Ok((name.to_owned(), (random(&[6], seed).abs()? + 0.5)?)));
    let vb = VarBuilder::from_tensors(tensors.collect::<Result<_>>()?, DType::F32, CPU);
    for (affine, shape) in [
        (true, &[2, 6, 5, 3][..]),
        (false, &[3, 6, 9]),
        (true, &[4, 6]),
    ] {
        let (config, x) = (
            candle_nn::BatchNormConfig {
                affine,
                ..Default::default()
            },
            random(shape, 9),
        );
        let (ours, qat) = Qat::prepare(Config::float(), vb.clone(), |_, vb| {
            nn::batch_norm(6, config, vb)
        })?;
        let expected = candle_nn::batch_norm(6, config, vb.clone())?.forward_t(&x, false)?;
        assert_close(
            &qat.evaluate(|| ours.forward_t(&x, false))?,
            &expected,
            "batch norm",
        );
    }
    Ok(())
}
