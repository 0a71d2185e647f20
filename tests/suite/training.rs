//! Schedules, optimizers, losses and the block tuner.

use candle_core::{Module, Result, Tensor, Var};
use candle_nn::{AdamW, Optimizer, ParamsAdamW, SGD};
use candle_qat::*;

use crate::support::*;

#[test]
fn every_method_trains_a_ternary_model_and_ends_hard() -> Result<()> {
    for method in [Method::Sigmoid, Method::Normalized, Method::Ste] {
        for scaling in [
            Scaling::LearnedOutput,
            Scaling::Learned,
            Scaling::Fixed,
            Scaling::Dynamic,
        ] {
            let (net, qat) = Net::fresh(
                &Config::new(Scheme::ternary().scaling(scaling)).method(method),
                0,
            )?;
            let before = flat(&net.loss(9999)?)[0];
            let mut trainer = Trainer::new(&qat, Schedule::new(400).grid_rate(0.03))?;
            assert_eq!(qat.rounding_gap()? > 0.1, method != Method::Ste);
            net.train(&mut trainer, 400)?;
            assert_eq!((qat.rounding(), qat.rounding_gap()?), (Rounding::Hard, 0.0));
            let after = flat(&net.loss(9999)?)[0];
            assert!(
                after < before / 5.0,
                "{method:?} {scaling:?}: {before} to {after}"
            );
            assert_refused(trainer.step(&net.loss(0)?), &["400 steps"]);
        }
    }
    Ok(())
}

#[test]
fn ramps_pass_through_their_values() -> Result<()> {
    let (_, qat) = Net::fresh(&Config::new(Scheme::int(4)), 0)?;
    let cases = [
        (Ramp::Geometric, [10.0, 20.0, 40.0, 80.0]),
        (Ramp::Linear, [10.0, 100.0 / 3.0, 170.0 / 3.0, 80.0]),
        (Ramp::Cosine, [10.0, 27.5, 62.5, 80.0]),
        (Ramp::Custom(vec![1.0, 8.0, 1.0]), [1.0, 4.0, 4.0, 1.0]),
    ];
    for (ramp, expected) in cases {
        let schedule = Schedule::new(5)
            .hard_finish(0.2)
            .sharpness(10.0, 80.0)
            .ramp(ramp);
        let at = |step| {
            qat.anneal(&schedule, step)
                .map(|()| qat.rounding())
                .unwrap()
        };
        assert_near(
            &[0, 1, 2, 3].map(|step| at(step).sharpness().unwrap()),
            &expected,
            1e-9,
        );
        assert_eq!([at(4), at(5)], [Rounding::Ste, Rounding::Hard]);
    }
    assert_refused(
        Trainer::new(&qat, Schedule::new(9).sharpness(5.0, 20.0).hard_finish(0.0)),
        &["raise the last k to 1000"],
    );
    assert_refused(Trainer::new(&qat, Schedule::new(0)), &["0 steps"]);
    assert_refused(
        Trainer::new(&qat, Schedule::new(9).grid_rate(f64::NAN)),
        &["grid_rate"],
    );
    assert_refused(
        Trainer::new(&qat, Schedule::new(9).ramp(Ramp::Custom(Vec::new()))),
        &["at least one value"],
    );
    Ok(())
}

#[test]
fn the_weights_rate_is_in_grid_steps() -> Result<()> {
    let start = Tensor::new(&[[7f32, 0.4], [700., 40.]], CPU)?;
    let (weight, qat) = lone_weight(
        Config::new(Scheme::int(4).calibration(Calibration::MinMax)),
        &start,
    )?;
    Trainer::new(&qat, Schedule::new(10).grid_rate(0.25).scale_rate(0.0))?
        .step(&weight.tensor()?.sum_all()?)?;
    assert_near(
        &flat(&qat.tensors()?["layer.weight"]),
        &[6.75, 0.15, 675.0, 15.0],
        1e-4,
    );
    Ok(())
}

#[test]
fn candles_optimizers_train_a_quantized_model() -> Result<()> {
    fn run<O: Optimizer>(config: O::Config) -> Result<()> {
        let (net, qat) = Net::calibrated(
            &Config::new(Scheme::int(4)).activations(Scheme::int(8).asymmetric()),
            0,
        )?;
        let (before, mut optimizer, schedule) = (
            flat(&net.loss(9999)?)[0],
            O::new(qat.vars(), config)?,
            Schedule::new(300),
        );
        for step in 0..300 {
            qat.anneal(&schedule, step)?;
            optimizer.backward_step(&net.loss(step)?)?;
        }
        qat.anneal(&schedule, 300)?;
        assert!(flat(&net.loss(9999)?)[0] < before / 5.0);
        Ok(())
    }
    run::<AdamW>(ParamsAdamW {
        lr: 0.003,
        ..Default::default()
    })?;
    run::<SGD>(0.05)
}

#[test]
fn adam_matches_candles_in_each_group_and_restores_its_state() -> Result<()> {
    let params = [
        ParamsAdamW {
            lr: 0.1,
            ..Default::default()
        },
        ParamsAdamW {
            lr: 0.01,
            beta1: 0.5,
            weight_decay: 0.3,
            ..Default::default()
        },
    ];
    let [ours, theirs] =
        [(); 2].map(|()| [1, 2].map(|seed| Var::from_tensor(&random(&[50], seed)).unwrap()));
    let groups =
        || [0, 1].map(|i| ParamGroup::new([(format!("w{i}"), ours[i].clone())], params[i].clone()));
    let loss = |[a, b]: &[Var; 2]| (a.sin()? * b.sqr()?)?.sum_all();
    let mut adam = Adam::with_groups(groups())?;
    let mut candles =
        [0, 1].map(|i| AdamW::new(vec![theirs[i].clone()], params[i].clone()).unwrap());
    for _ in 0..20 {
        adam.backward_step(&loss(&ours)?)?;
        let (grads, state) = (loss(&theirs)?.backward()?, adam.state()?);
        candles
            .iter_mut()
            .try_for_each(|optimizer| optimizer.step(&grads))?;
        adam = Adam::with_groups(groups())?;
        adam.load_state(&state)?;
    }
    ours.iter()
        .zip(&theirs)
        .for_each(|(ours, theirs)| assert_near(&flat(ours), &flat(theirs), 1e-4));
    assert_refused(adam.load_state(&Default::default()), &["w0/adam_mean"]);
    Ok(())
}

#[test]
fn a_bad_step_changes_nothing() -> Result<()> {
    let (net, qat) = Net::fresh(&Config::new(Scheme::int(4)), 0)?;
    let (mut trainer, before) = (
        Trainer::new(&qat, Schedule::new(5))?,
        bits(&net.outputs(&qat)),
    );
    assert_refused(trainer.step(&(net.loss(0)? * f64::NAN)?), &["loss", "NaN"]);
    let loss = net.loss(0)?;
    assert_refused(
        trainer.step(&(&loss - loss.detach())?.sqrt()?),
        &["gradient of", "NaN"],
    );
    assert_eq!(
        (trainer.steps_done(), bits(&net.outputs(&qat))),
        (0, before)
    );
    Ok(())
}

#[test]
fn frozen_layers_stay() -> Result<()> {
    let (net, qat) = Net::fresh(&Config::new(Scheme::int(4)).freeze("first"), 0)?;
    let before = qat.tensors()?;
    net.train(&mut Trainer::new(&qat, Schedule::new(5))?, 5)?;
    assert!(
        qat.named_vars()
            .iter()
            .all(|(name, _)| name.starts_with("second"))
    );
    for (name, after) in qat.tensors()? {
        assert_eq!(
            bits(&after) == bits(&before[&name]),
            name.starts_with("first")
        );
    }
    Ok(())
}

#[test]
fn distillation_is_the_scaled_divergence() -> Result<()> {
    let teacher = Var::new(&[[2.0 * 3f32.ln(), 0.0, f32::NEG_INFINITY]], CPU)?;
    let student = Var::new(&[[0f32; 3]], CPU)?;
    let loss = distillation_loss(&student, &teacher, 2.0)?;
    assert_near(
        &flat(&loss),
        &[4.0 * (0.75 * 2.25f64.ln() + 0.25 * 0.75f64.ln())],
        1e-6,
    );
    let grads = loss.backward()?;
    assert_near(
        &flat(grads.get(&student).unwrap()),
        &[0.75, 0.25, 0.0].map(|p| 2.0 * (1.0 / 3.0 - p)),
        1e-6,
    );
    assert!(grads.get(&teacher).is_none());
    assert_refused(distillation_loss(&student, &teacher, 0.0), &["temperature"]);
    Ok(())
}

#[test]
fn an_epoch_visits_each_example_once_wherever_it_starts() -> Result<()> {
    let mut batches = Batches::new(12, 4, 1)?;
    let steps: Vec<_> = (0..6)
        .map(|step| flat(&batches.indices(step, CPU).unwrap()))
        .collect();
    let mut epoch = steps[3..].concat();
    assert_ne!(epoch, steps[..3].concat());
    epoch.sort_by(f64::total_cmp);
    assert_eq!(epoch, (0..12).map(f64::from).collect::<Vec<_>>());
    assert_eq!(flat(&Batches::new(12, 4, 1)?.indices(4, CPU)?), steps[4]);
    assert_refused(Batches::new(3, 4, 0), &["batches of 4"]);
    Ok(())
}

#[test]
fn the_block_tuner_brings_any_module_nearer_its_float_original() -> Result<()> {
    let (float, _) = Net::fresh(&Config::float(), 0)?;
    let draw = |seed| {
        random(&[512, 5], seed)
            .matmul(&random(&[5, 16], 1))
            .unwrap()
    };
    let (block, qat) = Net::fresh(&Config::new(Scheme::int(3)), 0)?;
    let error = || {
        flat(
            &candle_nn::loss::mse(
                &block.forward(&draw(3)).unwrap(),
                &float.forward(&draw(3)).unwrap(),
            )
            .unwrap(),
        )[0]
    };
    let (before, mut steps, tuner) = (error(), 0, BlockTuner::new(Schedule::new(300), 64));
    tuner.tune(&qat, &block, &draw(2), &float.forward(&draw(2))?, |done| {
        steps = done
    })?;
    assert!(
        steps == 300 && error() < before / 2.0,
        "{before} to {}",
        error()
    );
    assert_refused(
        tuner.tune(&qat, &block, &draw(2), &draw(2), |_| {}),
        &["must agree"],
    );
    Ok(())
}
