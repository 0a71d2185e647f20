//! A weight may be written to at any time. Only scales that do not fit it are refused.

use candle_core::{DType, Module, ModuleT, Result, Tensor, Var};
use candle_nn::{AdamW, Optimizer, SGD, VarBuilder, VarMap};
use candle_qat::*;

use crate::support::*;

fn schemes() -> Vec<Scheme> {
    vec![
        Scheme::ternary(),
        Scheme::int(2),
        Scheme::int(2).scaling(Scaling::Learned),
        Scheme::int(3).scaling(Scaling::Fixed),
        Scheme::int(4).granularity(Granularity::Group(8)),
        Scheme::int(4).scaling(Scaling::Dynamic),
        Scheme::uint(4).asymmetric(),
        Scheme::nf4(),
        Scheme::int(8),
    ]
}

fn values(qat: &Qat) -> Result<Vec<Tensor>> {
    let copy = |var: &Var| var.detach().force_contiguous();
    qat.vars().iter().map(copy).collect()
}

fn set(qat: &Qat, values: &[Tensor]) -> Result<()> {
    let mut pairs = qat.vars().into_iter().zip(values);
    pairs.try_for_each(|(var, values)| var.set(values))
}

fn blend(a: &[Tensor], b: &[Tensor], share: f64) -> Result<Vec<Tensor>> {
    let mix = |(a, b): (&Tensor, &Tensor)| (a * (1.0 - share))? + (b * share)?;
    a.iter().zip(b).map(mix).collect()
}

/// Changes every quantized weight.
fn edit(qat: &Qat, change: impl Fn(&Tensor) -> Result<Tensor>) -> Result<()> {
    let mut vars = qat.named_vars();
    vars.retain(|(name, _)| name.ends_with(".weight"));
    vars.iter()
        .try_for_each(|(_, var)| var.set(&change(&var.detach())?))
}

#[track_caller]
fn assert_exports(net: &Net, qat: &Qat) {
    let (_folder, path) = scratch("model.safetensors");
    qat.export(&path).unwrap();
    let (loaded, other) = Qat::load(&path, CPU, Net::new).unwrap();
    assert_eq!(bits(&loaded.outputs(&other)), bits(&net.outputs(qat)));
}

fn on_a_map(config: Config) -> Result<(Net, Qat, VarMap)> {
    let map = Net::map(0)?;
    let vb = VarBuilder::from_varmap(&map, DType::F32, CPU);
    let (net, qat) = Qat::prepare(config, vb, Net::new)?;
    Ok((net, qat, map))
}

/// Fills the map with the weights of `seed`, times `factor`.
fn load(map: &VarMap, seed: u64, factor: f64) -> Result<()> {
    let tensors = Net::fresh(&Config::float(), seed)?.1.tensors()?;
    let vars = map.data().lock().unwrap();
    vars.iter()
        .try_for_each(|(name, var)| var.set(&(&tensors[name] * factor)?))
}

#[test]
fn a_moving_average_of_the_variables_exports_as_it_evaluates() -> Result<()> {
    for scheme in schemes() {
        for decay in [0.9, 0.99] {
            let (net, qat) = Net::calibrated(&Config::new(scheme), 0)?;
            let mut trainer = Trainer::new(&qat, Schedule::new(80).grid_rate(0.1))?;
            let mut average = values(&qat)?;
            while !trainer.is_finished() {
                trainer.step(&net.loss(trainer.steps_done())?)?;
                let now = values(&qat)?;
                average = blend(&now, &average, decay)?;
                if trainer.steps_done() == 40 {
                    set(&qat, &average)?;
                    assert_exports(&net, &qat);
                    set(&qat, &now)?;
                }
            }
            let last = bits(&net.outputs(&qat));
            set(&qat, &average)?;
            assert_exports(&net, &qat);
            assert_ne!(bits(&net.outputs(&qat)), last);
        }
    }
    Ok(())
}

#[test]
fn a_soup_of_runs_keeps_its_scales_in_a_new_model_and_through_calibration() -> Result<()> {
    for scheme in schemes() {
        let config = Config::new(scheme);
        let run = |steps| -> Result<_> {
            let (net, qat) = Net::fresh(&config, 0)?;
            let schedule = Schedule::new(steps).grid_rate(0.05);
            net.train(&mut Trainer::new(&qat, schedule)?, steps)?;
            Ok((net, qat))
        };
        let ((net, qat), (fresh, other)) = (run(60)?, Net::fresh(&config, 0)?);
        let soup = blend(&values(&qat)?, &values(&run(80)?.1)?, 0.5)?;
        set(&qat, &soup)?;
        set(&other, &soup)?;
        assert_exports(&fresh, &other);
        let outputs = bits(&fresh.outputs(&other));
        assert_eq!(bits(&net.outputs(&qat)), outputs, "{scheme}");
        qat.calibrate(|| net.loss(0).map(drop))?;
        assert_eq!(bits(&net.outputs(&qat)), outputs, "{scheme}");
    }
    Ok(())
}

#[test]
fn pruned_edited_and_restored_weights_export_and_train_on() -> Result<()> {
    let edits: [fn(&Tensor) -> Result<Tensor>; 4] = [
        |w| {
            w * w
                .abs()?
                .broadcast_gt(&w.abs()?.mean_all()?)?
                .to_dtype(DType::F32)?
        },
        |w| w * random(w.dims(), 1).gt(1.0)?.to_dtype(DType::F32)?,
        |w| w + (random(w.dims(), 1) * 0.003)?,
        |w| w * 0.8,
    ];
    for scheme in schemes() {
        for (change, steps) in edits.iter().flat_map(|e| [(e, 0), (e, 10), (e, 20)]) {
            let (net, qat) = Net::calibrated(&Config::new(scheme), 0)?;
            let start = values(&qat)?;
            let mut trainer = Trainer::new(&qat, Schedule::new(20).grid_rate(0.05))?;
            net.train(&mut trainer, steps)?;
            edit(&qat, change)?;
            assert_exports(&net, &qat);
            net.train(&mut trainer, 20)?;
            set(&qat, &start)?;
            assert_exports(&net, &qat);
        }
    }
    Ok(())
}

#[test]
fn no_rate_of_ones_own_optimizer_is_refused() -> Result<()> {
    for scheme in schemes() {
        for (rate, steps, anneals) in [
            (0.3, 1, false),
            (3.0, 2, true),
            (0.3, 30, false),
            (1.0, 30, true),
        ] {
            let (net, qat, _map) = on_a_map(Config::new(scheme))?;
            let (mut adam, schedule) = (AdamW::new_lr(qat.vars(), rate)?, Schedule::new(steps));
            let anneal = |step| anneals.then(|| qat.anneal(&schedule, step)).transpose();
            for step in 0..steps {
                anneal(step)?;
                adam.backward_step(&net.loss(step)?)?;
            }
            anneal(steps)?;
            assert_exports(&net, &qat);
            let trained = bits(&net.outputs(&qat));
            qat.calibrate(|| net.loss(0).map(drop))?;
            assert_eq!(bits(&net.outputs(&qat)), trained, "{scheme} at {rate}");
        }
    }
    Ok(())
}

#[test]
fn outlier_columns_and_rows_are_tuned_and_exported() -> Result<()> {
    let spike = |len: usize, height: f32| {
        Tensor::from_iter((0..len).map(|at| if at == 0 { height } else { 1.0 }), CPU)
    };
    let (columns, rows) = (spike(64, 1000.0)?, spike(16, 1000.0)?.unsqueeze(1)?);
    for scheme in schemes() {
        // An input that is as much smaller lets calibration clip the column.
        for (outlier, quiet) in [
            (&columns, 1e-3),
            (&columns, 0.0),
            (&columns, 1.0),
            (&rows, 1.0),
        ] {
            let weight = random(&[16, 64], 1).broadcast_mul(outlier)?;
            let inputs = random(&[64, 64], 2).broadcast_mul(&spike(64, quiet)?)?;
            let targets = inputs.matmul(&weight.t()?)?;
            let shared = Var::from_tensor(&weight)?.into_inner();
            for source in [weight, shared] {
                let build = |qat: &Qat, vb: VarBuilder| qat.linear_no_bias(64, 16, vb.pp("fc"));
                let vb = builder([("fc.weight", source)]);
                let (fc, qat) = Qat::prepare(Config::new(scheme), vb, build)?;
                let tuner = BlockTuner::new(Schedule::new(20).grid_rate(0.1), 16);
                tuner.tune(&qat, &fc, &inputs, &targets, |_| {})?;
                let (_folder, path) = scratch("model.safetensors");
                qat.export(&path)?;
                assert_eq!(
                    bits(&Qat::load(&path, CPU, build)?.0.forward(&inputs)?),
                    bits(&qat.evaluate(|| fc.forward(&inputs))?)
                );
            }
        }
    }
    Ok(())
}

#[test]
fn one_value_anywhere_that_the_grid_cannot_hold_is_refused() -> Result<()> {
    for place in [0, 4097, 65_535] {
        let (weight, qat) = lone_weight(Config::new(Scheme::int(4)), &random(&[256, 256], 1))?;
        edit(&qat, |w| {
            let mut values = w.flatten_all()?.to_vec1::<f32>()?;
            values[place] = 1000.0;
            Tensor::from_vec(values, w.shape(), CPU)
        })?;
        let remedy = ["layer.weight", "clip", "Qat::calibrate"];
        assert_refused(qat.codes("layer.weight"), &remedy);
        assert_refused(qat.evaluate(|| weight.tensor()), &remedy);
        qat.calibrate(|| Ok(()))?;
        assert_near(&flat(&weight.tensor()?)[place..][..1], &[1000.0], 1.0);
    }
    Ok(())
}

#[test]
fn a_map_that_is_loaded_in_any_state_is_refused_until_it_is_calibrated() -> Result<()> {
    type Reach = fn(&Net, &Qat, &mut Trainer) -> Result<()>;
    let states: [Reach; 5] = [
        |_, _, _| Ok(()),
        |net, _, _| net.loss(0)?.backward().map(drop),
        |net, _, trainer| net.train(trainer, 5),
        |net, _, trainer| net.train(trainer, 10),
        |net, qat, _| {
            let mut sgd = SGD::new(qat.vars(), 0.01)?;
            (0..3).try_for_each(|step| sgd.backward_step(&net.loss(step)?))
        },
    ];
    let (config, (_folder, path)) = (Config::new(Scheme::int(4)), scratch("model.safetensors"));
    for (index, reach) in states.into_iter().enumerate() {
        // After a single gradient, much larger values could be those of one huge step.
        for factor in [0.05, 1.0, 20.0]
            .into_iter()
            .take(if index == 1 { 2 } else { 3 })
        {
            let (net, qat, map) = on_a_map(config.clone())?;
            let mut trainer = Trainer::new(&qat, Schedule::new(10))?;
            reach(&net, &qat, &mut trainer)?;
            load(&map, 5, factor)?;
            let remedy = [".weight", "Qat::calibrate"];
            assert_refused(qat.export(&path), &remedy);
            assert_refused(qat.evaluate(|| net.loss(0)), &remedy);
            if !trainer.is_finished() {
                assert_refused(net.loss(0).and_then(|loss| trainer.step(&loss)), &remedy);
            }

            let (reference, source, other) = on_a_map(config.clone())?;
            load(&other, 5, factor)?;
            for (net, qat) in [(&net, &qat), (&reference, &source)] {
                qat.calibrate(|| net.loss(0).map(drop))?;
            }
            assert_eq!(
                bits(&net.outputs(&qat)),
                bits(&reference.outputs(&source)),
                "state {index}, factor {factor}"
            );
        }
    }
    Ok(())
}

#[test]
fn dynamic_scales_follow_loaded_weights_but_the_ranges_of_activations_do_not() -> Result<()> {
    let config = Config::new(Scheme::int(4).scaling(Scaling::Dynamic));
    let (net, qat, map) = on_a_map(config.clone())?;
    load(&map, 5, 1.0)?;
    let (reference, source) = Net::fresh(&config, 5)?;
    assert_exports(&net, &qat);
    assert_eq!(bits(&net.outputs(&qat)), bits(&reference.outputs(&source)));

    let (net, qat, map) = on_a_map(config.activations(Scheme::int(8)))?;
    qat.calibrate(|| net.loss(0).map(drop))?;
    load(&map, 5, 20.0)?;
    let (_folder, path) = scratch("model.safetensors");
    assert_refused(qat.export(&path), &["first.weight", "Qat::calibrate"]);
    Ok(())
}

#[test]
fn the_sources_of_a_fold_may_train_on_beside_it_but_not_be_replaced() -> Result<()> {
    let build = |qat: &Qat, vb: VarBuilder| {
        qat.batch_norm(qat.linear(64, 64, vb.pp("fc"))?, 1e-5, vb.pp("bn"))
    };
    let (x, (_folder, path)) = (random(&[16, 64], 1), scratch("model.safetensors"));
    let loss = |model: &dyn ModuleT| model.forward_t(&x, false)?.sqr()?.mean_all();
    for steps in [0, 5] {
        let map = VarMap::new();
        let vb = VarBuilder::from_varmap(&map, DType::F32, CPU);
        let (float, beside) = Qat::prepare(Config::float(), vb.clone(), build)?;
        let (folded, qat) = Qat::prepare(Config::new(Scheme::int(4)), vb, build)?;
        let weight = map.data().lock().unwrap()["fc.weight"].clone();
        let mut trainer = Trainer::new(&qat, Schedule::new(5))?;
        let mut adam = AdamW::new_lr(beside.vars(), 3e-3)?;
        for _ in 0..steps {
            trainer.step(&loss(&folded)?)?;
            adam.backward_step(&loss(&float)?)?;
        }
        qat.export(&path)?;
        // Before training, one value in the last row is enough.
        weight.set(&match steps {
            0 => weight.slice_assign(&[63..64, 63..64], &Tensor::full(3f32, (1, 1), CPU)?)?,
            _ => (random(&[64, 64], 2) * 0.2)?,
        })?;
        assert_refused(qat.export(&path), &["fc.weight", "before Qat::prepare"]);
        assert_refused(
            qat.calibrate(|| Ok(())),
            &["fc.weight", "before Qat::prepare"],
        );
    }
    Ok(())
}

#[test]
fn training_a_model_of_packed_weights_fails_with_the_reason() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    let (_, trained) = Net::fresh(&Config::new(Scheme::int(4)), 0)?;
    trained.export(&path)?;
    let (net, qat) = Qat::load_integer(&path, CPU, Net::new)?;
    let before = bits(&net.loss(0)?);
    let mut optimizer = AdamW::new_lr(qat.vars(), 0.01)?;
    let reason = ["Qat::load_integer", "open it with Qat::load"];
    assert_refused(optimizer.backward_step(&net.loss(0)?), &reason);
    assert_refused(qat.anneal(&Schedule::new(5), 0), &reason);
    assert_eq!(bits(&net.loss(0)?), before, "it still runs");
    assert!(!net.outputs(&qat).track_op());
    Ok(())
}
