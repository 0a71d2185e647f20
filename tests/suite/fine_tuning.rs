//! Accumulation, clipping, experts, LoRA, and the blocks of one model in turn.

use candle_core::{Module, Result, Tensor};
use candle_nn::VarBuilder;
use candle_qat::*;

use crate::support::*;

fn int4() -> Config {
    Config::new(Scheme::int(4))
}

/// Adam's first moment after one step, which is a tenth of the gradient.
fn first_moments(trainer: &Trainer) -> Result<Vec<f64>> {
    let (_folder, path) = scratch("run.safetensors");
    trainer.save(&path)?;
    let all: std::collections::BTreeMap<_, _> = tensors_in(&path).into_iter().collect();
    Ok(all
        .iter()
        .filter(|(name, _)| name.ends_with("adam_mean"))
        .flat_map(|(_, mean)| flat(mean))
        .collect())
}

#[test]
fn accumulation_takes_the_mean_and_clipping_the_joint_norm() -> Result<()> {
    let run = |accumulates: bool, max_norm: f64| {
        let (net, qat) = Net::fresh(&int4(), 0)?;
        let mut trainer = Trainer::new(&qat, Schedule::new(9))?.clip_norm(max_norm)?;
        if accumulates {
            trainer.accumulate(&net.loss(0)?)?;
            let loss = net.loss(2)?;
            assert_refused(
                trainer.accumulate(&(&loss - loss.detach())?.sqrt()?),
                &["NaN"],
            );
            assert_refused(trainer.save("never-written"), &["accumulated"]);
            trainer.step(&net.loss(1)?)?;
        } else {
            trainer.step(&((net.loss(0)? + net.loss(1)?)? / 2.0)?)?;
        }
        first_moments(&trainer)
    };
    let whole = run(false, 1e9)?;
    assert_near(&run(true, 1e9)?, &whole, 1e-6);
    let norm = 10.0 * whole.iter().map(|mean| mean * mean).sum::<f64>().sqrt();
    assert_near(
        &run(true, norm / 4.0)?,
        &whole.iter().map(|mean| mean / 4.0).collect::<Vec<_>>(),
        1e-6,
    );
    assert_refused(run(false, 0.0), &["positive"]);
    Ok(())
}

#[test]
fn experts_train_when_a_batch_reaches_them_and_a_cut_one_is_named() -> Result<()> {
    let build = |qat: &Qat, vb: VarBuilder| {
        let expert = |index: usize| {
            let vb = vb.pp("experts").pp(index);
            Ok((qat.linear(4, 4, vb.pp("fc"))?, vb.get(4, "shift")?))
        };
        (0..3).map(expert).collect::<Result<Vec<_>>>()
    };
    let (experts, qat) = Qat::prepare(int4(), seeded_var_builder(0, CPU), build)?;
    let loss = |index: usize| {
        experts[index]
            .0
            .forward(&random(&[2, 4], 1))?
            .broadcast_add(&experts[index].1)?
            .sum_all()
    };
    loss(2)?;
    let (before, mut trainer) = (qat.tensors()?, Trainer::new(&qat, Schedule::new(40))?);
    (0..4).try_for_each(|step| trainer.step(&loss(step % 2)?))?;
    for (name, after) in qat.tensors()? {
        assert_eq!(
            bits(&after) == bits(&before[&name]),
            name.starts_with("experts.2"),
            "{name}"
        );
    }
    let summary = qat.summary()?;
    assert_eq!(
        summary
            .layers()
            .iter()
            .map(|row| row.note.is_some())
            .collect::<Vec<_>>(),
        [false, false, true]
    );
    let outcome = (0..30).try_for_each(|_| trainer.step(&(loss(0)? + loss(2)?.detach())?));
    assert_refused(outcome, &["experts.2.fc.weight"]);
    Ok(())
}

#[test]
fn frozen_layers_get_no_gradient_and_round_hard() -> Result<()> {
    let (net, qat) = Net::fresh(&int4().freeze("*"), 0)?;
    qat.set_rounding(Rounding::Sigmoid { k: 2.0 })?;
    let output = net.forward(&random(&[8, 16], 3))?;
    assert!(!output.track_op() && bits(&output) == bits(&net.outputs(&qat)));
    Ok(())
}

#[test]
fn freezing_a_tensor_by_name_takes_it_past_an_op_without_a_gradient() -> Result<()> {
    let step = |config| {
        let ((fc, table), qat) = Qat::prepare(config, seeded_var_builder(0, CPU), |qat, vb| {
            Ok((
                qat.linear(3, 4, vb.pp("fc"))?,
                vb.get((1, 1, 2, 2), "table")?,
            ))
        })?;
        Trainer::new(&qat, Schedule::new(2))?
            .step(&fc.forward(&table.upsample_nearest2d(3, 3)?)?.sum_all()?)
    };
    assert_refused(step(int4()), &["upscaling", "Config::freeze"]);
    step(int4().freeze("table"))
}

#[test]
fn the_default_float_rate_suits_the_float_matrices_and_a_checkpoint_keeps_it() -> Result<()> {
    let largest_move = |schedule: Schedule| {
        let ((net, qat), (_folder, path)) = (
            Net::fresh(&int4().exclude("second"), 0)?,
            scratch("run.safetensors"),
        );
        Trainer::new(&qat, schedule)?.save(&path)?;
        let (mut trainer, before) = (
            Trainer::new(&qat, Schedule::new(1).float_rate(0.5))?,
            qat.tensors()?["second.weight"].clone(),
        );
        trainer.load(&path)?;
        net.train(&mut trainer, 1)?;
        let size = flat(&before.sqr()?.mean_all()?.sqrt()?)[0];
        Result::Ok((
            flat(
                &(&qat.tensors()?["second.weight"] - before)?
                    .abs()?
                    .max_all()?,
            )[0],
            size,
        ))
    };
    let (moved, size) = largest_move(Schedule::new(9))?;
    assert_near(
        &[moved, largest_move(Schedule::new(9).float_rate(0.01))?.0],
        &[(0.003 * size).min(0.001), 0.01],
        1e-6,
    );
    assert!(moved < 0.00099);
    Ok(())
}

#[test]
fn a_few_strong_channels_do_not_make_calibration_clip_the_rest() -> Result<()> {
    // As in a trained BERT: the strong channels have small weights.
    let gains = Tensor::from_iter(
        (0..384).map(|column| if column < 3 { 30f32 } else { 1.0 }),
        CPU,
    )?;
    let weight = random(&[64, 384], 1).broadcast_div(&gains.sqrt()?)?;
    let (fc, qat) = Qat::prepare(
        Config::new(Scheme::int(2)),
        builder([("weight", weight)]),
        |qat, vb| qat.linear_no_bias(384, 64, vb),
    )?;
    let error = || Result::Ok(qat.summary()?.layers()[0].error.unwrap());
    let before = error()?;
    qat.calibrate(|| {
        fc.forward(&random(&[256, 384], 2).broadcast_mul(&gains)?)
            .map(drop)
    })?;
    assert!(error()? < 1.01 * before, "{before} to {}", error()?);
    Ok(())
}

#[test]
fn lora_trains_the_merged_weight_and_exports_an_ordinary_model() -> Result<()> {
    let ((folder, path), config) = (
        scratch("model.safetensors"),
        int4().freeze("*").lora("*", 4),
    );
    let (net, qat) = Net::fresh(&config, 0)?;
    let (plain, other) = Net::fresh(&int4(), 0)?;
    assert_eq!(bits(&net.outputs(&qat)), bits(&plain.outputs(&other)));
    assert!(
        qat.named_vars()
            .iter()
            .all(|(name, _)| name.contains("/lora_"))
    );
    let (before, mut trainer) = (
        flat(&net.loss(999)?)[0],
        Trainer::new(&qat, Schedule::new(300).grid_rate(0.03))?,
    );
    net.train(&mut trainer, 150)?;
    trainer.save(folder.path().join("run"))?;
    net.train(&mut trainer, 300)?;
    assert!(flat(&net.loss(999)?)[0] < before / 3.0);

    let (resumed, again) = Net::fresh(&config, 1)?;
    let mut trainer = Trainer::new(&again, Schedule::new(1))?;
    trainer.load(folder.path().join("run"))?;
    resumed.train(&mut trainer, 300)?;
    assert_eq!(bits(&resumed.outputs(&again)), bits(&net.outputs(&qat)));

    qat.export(&path)?;
    assert!(!String::from_utf8_lossy(&std::fs::read(&path)?).contains("lora"));
    let (loaded, file) = Qat::load(&path, CPU, Net::new)?;
    assert_eq!(bits(&loaded.outputs(&file)), bits(&net.outputs(&qat)));
    assert_refused(
        Net::fresh(&int4().lora("first", 0), 0),
        &["`first`", "rank of 0"],
    );
    Ok(())
}

#[test]
fn codes_and_scales_give_the_rounded_weight() -> Result<()> {
    let (values, (_folder, path)) = (random(&[4, 8], 1), scratch("model.safetensors"));
    let (weight, qat) = lone_weight(
        Config::new(
            Scheme::uint(3)
                .asymmetric()
                .granularity(Granularity::Group(4)),
        ),
        &values,
    )?;
    qat.export(&path)?;
    let packed = Qat::load_integer(&path, CPU, |qat, vb| {
        qat.weight(
            (4, 8),
            "weight",
            candle_nn::Init::Const(0.0),
            &vb.pp("layer"),
        )
    })?
    .1;
    for codes in [qat.codes("layer.weight")?, packed.codes("layer.weight")?] {
        let value = |(i, code): (usize, i32)| {
            f64::from((code as f32 - codes.zero_points().unwrap()[i / 4]) * codes.scales()[i / 4])
        };
        assert_eq!((codes.shape(), codes.run()), (&[4, 8][..], 4));
        assert_eq!(
            codes
                .codes()
                .into_iter()
                .enumerate()
                .map(value)
                .collect::<Vec<_>>(),
            flat(&weight.tensor()?)
        );
    }
    assert_refused(qat.codes("layer"), &["`layer`", "layer.weight"]);
    Ok(())
}

#[test]
fn a_whole_model_is_tuned_by_the_names_of_its_blocks_into_one_file() -> Result<()> {
    type Block = (nn::RmsNorm, Net, nn::Linear);
    let build = |qat: &Qat, vb: VarBuilder| {
        let block = |index: usize| {
            let vb = vb.pp("blocks").pp(index);
            Ok((
                nn::rms_norm(16, 1e-5, vb.pp("norm"))?,
                Net::new(qat, vb.clone())?,
                qat.linear(4, 16, vb.pp("out"))?,
            ))
        };
        (0..3).map(block).collect::<Result<Vec<Block>>>()
    };
    let forward = |blocks: &[Block], (x, mask): &(Tensor, Tensor)| {
        blocks.iter().try_fold(x.clone(), |x, (norm, net, out)| {
            x.apply(norm)?.apply(net)?.apply(out)?.broadcast_mul(mask)? + x
        })
    };
    let entry = |seed| {
        (
            random(&[32, 4], seed).matmul(&random(&[4, 16], 0)).unwrap(),
            random(&[32, 1], seed).abs().unwrap(),
        )
    };
    let prepare = |config| Qat::prepare(config, seeded_var_builder(0, CPU), build);
    let (target, (model, qat)) = (
        forward(&prepare(Config::float())?.0, &entry(99))?,
        prepare(Config::new(Scheme::int(3)))?,
    );
    let before = relative_error(&forward(&model, &entry(99))?, &target);

    let (entries, tuner, mut steps): (Vec<_>, _, _) = (
        (1..17).map(entry).collect(),
        BlockTuner::new(Schedule::new(150), 2),
        0,
    );
    let tune = |blocks: &[&str], steps: &mut usize| {
        tuner.tune_model(
            &qat,
            blocks,
            &entries,
            |entry| forward(&model, entry),
            |done| *steps = done,
        )
    };
    assert_refused(
        tune(&["blocks.0", "block.1"], &mut steps),
        &["`block.1`", "blocks.1.out.weight"],
    );
    tune(&["blocks.0", "blocks.1", "blocks.2"], &mut steps)?;
    let (_folder, path) = scratch("model.safetensors");
    qat.export(&path)?;
    let after = relative_error(
        &forward(&Qat::load(&path, CPU, build)?.0, &entry(99))?,
        &target,
    );
    assert!(steps == 450 && after < before / 2.0, "{before} to {after}");
    assert!(qat.summary()?.layers().iter().all(|row| row.note.is_none()));
    Ok(())
}

#[test]
fn padding_that_the_model_masks_out_is_not_fitted() -> Result<()> {
    let build = |qat: &Qat, vb: VarBuilder| {
        let layers = (0..4).map(|index| qat.linear(32, 32, vb.pp("blocks").pp(index)));
        layers.collect::<Result<Vec<_>>>()
    };
    let forward = |layers: &[nn::Linear], (x, mask): &(Tensor, Tensor)| {
        let states = layers
            .iter()
            .try_fold(x.clone(), |x, layer| x.apply(layer)?.tanh()? + x);
        states?.broadcast_mul(mask)
    };
    // Tokens and padding each lie in a few directions of their own.
    let rows =
        |count, seed, kind| random(&[count, 8], seed).matmul(&(random(&[8, 32], kind) * 0.3)?);
    let entry = |seed, padding: usize| {
        let x = Tensor::cat(&[rows(16, seed, 100)?, rows(48, seed + 50, 101)?], 0)?;
        let mask = Tensor::from_iter((0..64).map(|at| f32::from(at < 16)), CPU)?.unsqueeze(1)?;
        Result::Ok((
            x.narrow(0, 0, 16 + padding)?,
            mask.narrow(0, 0, 16 + padding)?,
        ))
    };
    let error = |padding| {
        let mut sum = 0.0;
        for seed in 0..4 {
            let prepare = |config| Qat::prepare(config, seeded_var_builder(seed, CPU), build);
            let entries = (0..16)
                .map(|seed| entry(seed, padding))
                .collect::<Result<Vec<_>>>()?;
            let (model, qat) = prepare(Config::new(Scheme::int(3)))?;
            let (blocks, tuner) = (
                ["blocks.0", "blocks.1", "blocks.2", "blocks.3"],
                BlockTuner::new(Schedule::new(100), 1),
            );
            tuner.tune_model(
                &qat,
                &blocks,
                &entries,
                |entry| forward(&model, entry),
                |_| {},
            )?;
            let test = (rows(256, 99, 100)?, Tensor::new(1f32, CPU)?);
            sum += relative_error(
                &forward(&model, &test)?,
                &forward(&prepare(Config::float())?.0, &test)?,
            );
        }
        Result::Ok(sum)
    };
    let (padded, plain) = (error(48)?, error(0)?);
    assert!(padded < 1.08 * plain, "{padded} against {plain}");
    Ok(())
}
