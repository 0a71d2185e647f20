//! Faults that users of other QAT systems have met, each with its right result.

use candle_core::{DType, Module, Result, Tensor};
use candle_nn::{AdamW, Optimizer, ParamsAdamW, VarBuilder};
use candle_qat::*;

use crate::support::*;

#[test]
fn training_and_export_round_alike_on_and_beside_boundaries() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    for (dtype, step) in [(DType::F32, 0.25), (DType::F32, 0.1), (DType::BF16, 0.25)] {
        // The range -3 to 12 steps makes the zero point 3, which is odd.
        let ulp = if dtype == DType::F32 { 1 } else { 1 << 16 };
        let boundaries = (-3..12).map(|level| (level as f32 + 0.5) * step);
        let beside = boundaries.flat_map(|x| {
            [-ulp, 0, ulp].map(|shift| f32::from_bits(x.to_bits().wrapping_add_signed(shift)))
        });
        let values = Tensor::from_iter(beside.chain([-3.0 * step, 12.0 * step]), CPU)?
            .unsqueeze(0)?
            .to_dtype(dtype)?;
        for precision in [Precision::F32, Precision::Bf16] {
            let (weight, qat) = lone_weight(
                Config::new(
                    Scheme::uint(4)
                        .asymmetric()
                        .calibration(Calibration::MinMax)
                        .precision(precision),
                ),
                &values,
            )?;
            qat.export(&path)?;
            assert_eq!(flat(&tensors_in(&path)["layer.weight/zero_point"]), [3.0]);
            let exported = bits(&load_lone_weight(&path, &values)?);
            assert_eq!(exported, bits(&qat.evaluate(|| weight.tensor())?));
            assert_eq!(
                exported,
                bits(&weight.tensor()?),
                "the straight-through forward pass"
            );
        }
    }
    Ok(())
}

#[test]
fn export_holds_the_trained_scale() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    let values = Tensor::new(&[[7f32, -3., 1., 0.]], CPU)?;
    let (weight, qat) = lone_weight(
        Config::new(Scheme::int(4).calibration(Calibration::MinMax)).method(Method::Ste),
        &values,
    )?;
    let mut trainer = Trainer::new(&qat, Schedule::new(300).grid_rate(0.0).scale_rate(0.02))?;
    (0..300).try_for_each(|_| {
        trainer.step(&candle_nn::loss::mse(&weight.tensor()?, &(&values * 0.8)?)?)
    })?;
    // The unrounded weights follow the scale, so nothing counts as rounding error.
    assert_near(
        &flat(&qat.tensors()?["layer.weight"]),
        &flat(&(&values * 0.8)?),
        1e-2,
    );
    assert!(qat.summary()?.layers()[0].error.unwrap() < 1e-3);
    qat.export(&path)?;
    assert_near(
        &flat(&tensors_in(&path)["layer.weight/scale"]),
        &[0.8],
        1e-3,
    );
    assert_eq!(
        tensors_in(&path)["layer.weight/codes"].to_vec1::<u8>()?,
        [0x5f, 0x89]
    );
    Ok(())
}

#[test]
fn zero_constant_and_tiny_groups_stay_finite() -> Result<()> {
    let values = Tensor::new(
        &[[0f32; 4], [0.37; 4], [-5.0; 4], [1e-9, -2e-9, 3e-9, 0.0]],
        CPU,
    )?;
    for scheme in [
        Scheme::int(4),
        Scheme::int(4).signed_scales(),
        Scheme::uint(4).asymmetric(),
        Scheme::ternary(),
    ] {
        for (calibration, scaling) in [
            (Calibration::MinMax, Scaling::Learned),
            (Calibration::LeastError, Scaling::LearnedOutput),
        ] {
            let (weight, qat) = lone_weight(
                Config::new(
                    scheme
                        .precision(Precision::F16)
                        .calibration(calibration)
                        .scaling(scaling),
                ),
                &values,
            )?;
            for (found, value) in flat(&weight.tensor()?).iter().zip(flat(&values)) {
                assert!(
                    (found - value).abs() <= 1e-3 * value.abs() + 1e-8,
                    "{scheme}: {found} for {value}"
                );
            }
            qat.set_rounding(Rounding::Sigmoid { k: 10.0 })?;
            let grads = weight.tensor()?.backward()?;
            assert!(
                qat.vars()
                    .iter()
                    .flat_map(|var| flat(grads.get(var).unwrap()))
                    .all(f64::is_finite)
            );
        }
    }
    Ok(())
}

#[test]
fn learned_scales_and_sharpness_stay_positive_at_rate_one() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    for (scaling, direction) in [
        (Scaling::Learned, 1.0),
        (Scaling::Learned, -1.0),
        (Scaling::LearnedOutput, 1.0),
        (Scaling::LearnedOutput, -1.0),
    ] {
        let (weight, qat) = lone_weight(
            Config::new(Scheme::int(4).scaling(scaling).precision(Precision::F16))
                .learned_sharpness(),
            &random(&[4, 8], 1),
        )?;
        qat.set_rounding(Rounding::Sigmoid { k: 5.0 })?;
        let mut optimizer = AdamW::new(
            qat.vars(),
            ParamsAdamW {
                lr: 1.0,
                ..Default::default()
            },
        )?;
        // A forward pass fails on a sharpness that is not positive.
        (0..200).try_for_each(|_| {
            optimizer.backward_step(&(weight.tensor()?.abs()?.sum_all()? * direction)?)
        })?;
        let (_, log_sharpness) = qat
            .named_vars()
            .into_iter()
            .find(|(name, _)| name.ends_with("log_sharpness"))
            .unwrap();
        assert!(flat(&log_sharpness)[0].is_normal());
        qat.export(&path)?;
        assert!(
            flat(&tensors_in(&path)["layer.weight/scale"])
                .iter()
                .all(|&scale| scale > 0.0 && scale.is_finite())
        );
    }
    Ok(())
}

#[test]
fn a_bf16_checkpoint_moves_at_a_small_rate() -> Result<()> {
    let values = random(&[4, 8], 1).affine(0.1, 1.0)?.to_dtype(DType::BF16)?;
    let (weight, qat) = lone_weight(
        Config::new(
            Scheme::int(8)
                .calibration(Calibration::MinMax)
                .scaling(Scaling::Fixed),
        ),
        &values,
    )?;
    AdamW::new_lr(qat.vars(), 1e-5)?.backward_step(&weight.tensor()?.sum_all()?)?;
    let master = &qat.tensors()?["layer.weight"];
    assert_eq!(master.dtype(), DType::F32);
    assert!(
        flat(master)
            .iter()
            .zip(flat(&values))
            .all(|(after, before)| *after < before)
    );
    Ok(())
}

fn observed() -> Config {
    Config::new(Scheme::int(4))
        .activations(Scheme::int(4).asymmetric().scaling(Scaling::Tracked(0.3)))
}

#[test]
fn observers_survive_a_checkpoint() -> Result<()> {
    let ((_folder, path), (net, qat)) =
        (scratch("run.safetensors"), Net::calibrated(&observed(), 0)?);
    let mut trainer = Trainer::new(&qat, Schedule::new(10))?;
    net.train(&mut trainer, 5)?;
    trainer.save(&path)?;
    let (fresh, other) = Net::fresh(&observed(), 1)?;
    Trainer::new(&other, Schedule::new(10))?.load(&path)?;
    assert_eq!(bits(&fresh.outputs(&other)), bits(&net.outputs(&qat)));
    Ok(())
}

#[test]
fn evaluation_changes_no_state() -> Result<()> {
    let run = |evaluates: bool| -> Result<Vec<u64>> {
        let (net, qat) = Net::calibrated(&observed(), 0)?;
        let (mut trainer, huge) = (
            Trainer::new(&qat, Schedule::new(6))?,
            (random(&[8, 16], 2) * 100.0)?,
        );
        for step in 0..6 {
            evaluates.then(|| net.forward(&huge)).transpose()?;
            let loss = net.loss(step)?;
            evaluates
                .then(|| qat.evaluate(|| net.forward(&huge)))
                .transpose()?;
            trainer.step(&loss)?;
        }
        Ok(bits(&net.outputs(&qat)))
    };
    assert_eq!(run(true)?, run(false)?);
    Ok(())
}

#[test]
fn one_bad_batch_poisons_no_range() -> Result<()> {
    let ((net, qat), (clean, other)) = (
        Net::calibrated(&observed(), 0)?,
        Net::calibrated(&observed(), 0)?,
    );
    for bad in [f32::NAN, f32::INFINITY] {
        let batches = [
            (random(&[8, 16], 2) * 100.0)?,
            Tensor::full(bad, (1, 16), CPU)?,
        ];
        assert_refused(
            qat.calibrate(|| batches.iter().try_for_each(|x| net.forward(x).map(drop))),
            &["`first`", "NaN or an infinity"],
        );
        assert_refused(net.forward(&batches[1]), &["`first`", "NaN or an infinity"]);
        assert_eq!(bits(&net.outputs(&qat)), bits(&clean.outputs(&other)));
    }
    qat.calibrate(|| net.forward(&random(&[64, 16], 7)).map(drop))?;
    assert_eq!(
        bits(&net.outputs(&qat)),
        bits(&clean.outputs(&other)),
        "nothing of the failed calibration lingers"
    );
    Ok(())
}

#[test]
fn tied_weights_are_quantized_and_exported_once() -> Result<()> {
    type Head = fn(&Qat, &nn::Embedding, VarBuilder) -> Result<nn::Linear>;
    let (table, (_folder, path), config) = (
        random(&[10, 8], 1),
        scratch("model.safetensors"),
        Config::new(Scheme::int(4)),
    );
    let source = builder([("embed.weight", table.clone()), ("head.weight", table)]);
    let heads: [Head; 3] = [
        |qat, embedding, vb| embedding.tied_head(qat, vb.pp("head")),
        |qat, _, vb| qat.linear_no_bias(8, 10, vb.pp("embed")),
        |qat, _, vb| qat.linear_no_bias(8, 10, vb.pp("head")),
    ];
    for head in heads {
        let build = |qat: &Qat, vb: VarBuilder| {
            let embedding = qat.embedding(10, 8, vb.pp("embed"))?;
            Ok((head(qat, &embedding, vb)?, embedding))
        };
        let logits = |(head, embedding): &(nn::Linear, nn::Embedding)| {
            Tensor::arange(0u32, 10, CPU)?.apply(embedding)?.apply(head)
        };
        let (model, qat) = Qat::prepare(config.clone(), source.clone(), build)?;
        Trainer::new(&qat, Schedule::new(1).grid_rate(0.5))?.step(&logits(&model)?.sum_all()?)?;
        qat.export(&path)?;
        assert_eq!(
            (qat.summary()?.layers().len(), tensors_in(&path).len()),
            (1, 2)
        );
        assert_eq!(bits(&logits(&model)?), bits(&logits(&model)?.t()?));
        assert_eq!(
            bits(&logits(&Qat::load(&path, CPU, build)?.0)?),
            bits(&logits(&model)?)
        );
    }
    let half_tied = |qat: &Qat, vb: VarBuilder| {
        Ok((
            qat.embedding(10, 8, vb.pp("embed"))?,
            candle_nn::linear_no_bias(8, 10, vb.pp("embed"))?,
        ))
    };
    assert_refused(
        Qat::prepare(config, source, half_tied),
        &["embed.weight", "tied_head"],
    );
    Ok(())
}

#[test]
fn a_group_size_that_does_not_divide_is_refused() {
    let scheme = Scheme::int(4).granularity(Granularity::Group(128));
    for config in [Config::new(scheme), Config::float().activations(scheme)] {
        let outcome = Qat::prepare(config, seeded_var_builder(0, CPU), |qat, vb| {
            qat.linear(576, 2, vb.pp("mlp.up"))
        });
        assert_refused(
            outcome,
            &["`mlp.up`", "128", "576", "32, 36, 48, 64, 72, 96, 144, 192"],
        );
    }
}

#[test]
fn a_cut_gradient_is_named_at_the_first_step() -> Result<()> {
    let build = |qat: &Qat, vb: VarBuilder| {
        Ok((
            qat.linear(4, 4, vb.pp("before"))?,
            candle_nn::rms_norm(4, 1e-5, vb.pp("norm"))?,
            qat.linear(4, 4, vb.pp("after"))?,
        ))
    };
    let ((before, norm, after), qat) = Qat::prepare(
        Config::new(Scheme::int(4)),
        seeded_var_builder(0, CPU),
        build,
    )?;
    let hidden = before.forward(&random(&[2, 4], 1))?;
    for cut in [
        norm.forward(&hidden)?,
        candle_nn::ops::softmax_last_dim(&hidden)?,
    ] {
        let message = Trainer::new(&qat, Schedule::new(5))?
            .step(&after.forward(&cut)?.sum_all()?)
            .unwrap_err()
            .to_string();
        assert!(
            message.contains("before.weight")
                && message.contains("candle_qat::nn")
                && !message.contains("after.weight"),
            "{message}"
        );
    }
    Ok(())
}

#[test]
fn a_rule_that_matches_nothing_lists_the_names() {
    let base = || Config::new(Scheme::int(4));
    for config in [
        base().exclude("frist"),
        base().weights_for("frist", Scheme::int(8)),
        base().activations_for("frist", Scheme::int(8)),
        base().freeze("frist"),
    ] {
        assert_refused(Net::fresh(&config, 0), &["`frist`", "first", "second"]);
    }
    assert_refused(Net::fresh(&base().exclude("fir"), 0), &["`fir`"]);
}
