//! Whatever the order of the calls, a model is right or says what is wrong.

use std::sync::Barrier;

use candle_core::{DType, Module, ModuleT, Result, Tensor, Var};
use candle_nn::{AdamW, Init, Optimizer, VarBuilder, VarMap};
use candle_qat::*;

use crate::support::*;

const SCALINGS: [Scaling; 4] = [
    Scaling::LearnedOutput,
    Scaling::Learned,
    Scaling::Fixed,
    Scaling::Dynamic,
];

fn seeded() -> VarBuilder<'static> {
    seeded_var_builder(0, CPU)
}

fn trained(config: &Config, steps: usize) -> Result<(Net, Qat)> {
    let (net, qat) = Net::calibrated(config, 0)?;
    net.train(
        &mut Trainer::new(&qat, Schedule::new(40).grid_rate(0.1).scale_rate(0.02))?,
        steps,
    )?;
    Ok((net, qat))
}

#[test]
fn a_request_that_would_do_nothing_is_refused() -> Result<()> {
    let int2 = || Config::new(Scheme::int(2));
    assert_refused(
        Qat::prepare(int2(), seeded(), |_, vb| {
            candle_nn::linear(4, 4, vb.pp("fc"))
        }),
        &["fc.weight", "candle-qat-nn", "qat.linear"],
    );
    assert_refused(
        Qat::prepare(int2().activations(Scheme::int(8)), seeded(), |qat, vb| {
            qat.embedding(4, 4, vb)
        }),
        &["activations"],
    );
    let tied = |qat: &Qat, vb: VarBuilder| {
        qat.embedding(4, 4, vb.pp("embed"))?
            .tied_head(qat, vb.pp("head"))
    };
    for config in [
        int2().exclude("head"),
        int2().weights_for("head", Scheme::int(8)),
    ] {
        assert_refused(
            Qat::prepare(config, seeded(), tied),
            &["`head`", "`embed`", "both"],
        );
    }
    let (_, frozen) = Qat::prepare(int2().freeze("head"), seeded(), tied)?;
    assert_refused(
        Trainer::new(&frozen, Schedule::new(1)),
        &["nothing to train"],
    );
    assert_refused(
        Net::fresh(&int2().exclude("first").lora("first", 2), 0),
        &["`first`", "second"],
    );

    let (net, qat) = Net::fresh(&int2(), 0)?;
    let mut trainer = Trainer::new(&qat, Schedule::new(5))?;
    net.train(&mut trainer, 1)?;
    assert_refused(
        trainer.step(&qat.evaluate(|| net.loss(1))?),
        &["outside Qat::evaluate"],
    );
    Ok(())
}

#[test]
fn the_summary_lists_what_stays_in_float_and_the_size_of_the_file() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    let (_, qat) = Qat::prepare(Config::new(Scheme::int(4)), seeded(), |qat, vb| {
        Ok((
            qat.linear(8, 8, vb.pp("ours"))?,
            candle_nn::linear(8, 8, vb.pp("theirs"))?,
        ))
    })?;
    let summary = qat.summary()?;
    let floats: Vec<_> = summary
        .floats()
        .iter()
        .map(|row| (&*row.name, row.note.is_some()))
        .collect();
    assert_eq!(
        floats,
        [
            ("ours.bias", false),
            ("theirs.bias", false),
            ("theirs.weight", true)
        ]
    );
    qat.export(&path)?;
    let stored: usize = tensors_in(&path)
        .values()
        .map(|t| t.elem_count() * t.dtype().size_in_bytes())
        .sum();
    assert_eq!(summary.bytes(), stored);
    assert!(summary.to_string().ends_with(&stored.to_string()));
    Ok(())
}

#[test]
fn inference_records_no_graph_in_any_layer() -> Result<()> {
    type Forward = Box<dyn Fn() -> Result<Tensor>>;
    fn on(layer: impl ModuleT + 'static, x: Tensor) -> Forward {
        Box::new(move || layer.forward_t(&x, false))
    }
    let build = |qat: &Qat, vb: VarBuilder| {
        let (rows, images) = (random(&[2, 4], 1), random(&[2, 4, 3, 3], 1));
        let weight = qat.weight((4, 4), "w", Init::Const(0.5), &vb.pp("own"))?;
        let (theirs, ours) = (
            candle_nn::linear(4, 4, vb.pp("theirs"))?,
            qat.linear(4, 4, vb.pp("ours"))?,
        );
        Ok([
            on(qat.linear(4, 4, vb.pp("a"))?, rows.clone()),
            on(
                qat.conv1d(4, 4, 1, Default::default(), vb.pp("b"))?,
                random(&[2, 4, 3], 1),
            ),
            on(
                qat.batch_norm(
                    qat.conv2d(4, 4, 1, Default::default(), vb.pp("c"))?,
                    1e-5,
                    vb.pp("d"),
                )?,
                images,
            ),
            on(qat.embedding(4, 4, vb.pp("e"))?, Tensor::new(&[1u32], CPU)?),
            on(nn::rms_norm(4, 1e-5, vb.pp("f"))?, rows.clone()),
            on(nn::layer_norm(4, 1e-5, vb.pp("g"))?, rows.clone()),
            on(move |x: &Tensor| x.apply(&theirs)?.apply(&ours), rows),
            Box::new(move || weight.tensor()),
        ])
    };
    let (_folder, path) = scratch("model.safetensors");
    for config in [
        Config::float(),
        Config::new(Scheme::int(4)).activations(Scheme::int(8)),
    ] {
        let (model, qat) = Qat::prepare(config, seeded(), build)?;
        qat.calibrate(|| model.iter().try_for_each(|layer| layer().map(drop)))?;
        qat.export(&path)?;
        let loaded = [
            Qat::load(&path, CPU, build)?.0,
            Qat::load_integer(&path, CPU, build)?.0,
        ];
        for (index, layer) in model.iter().enumerate() {
            assert!(
                layer()?.track_op() && !qat.evaluate(layer)?.track_op(),
                "layer {index}"
            );
            assert!(
                !loaded[0][index]()?.track_op() && !loaded[1][index]()?.track_op(),
                "layer {index}"
            );
        }
    }
    Ok(())
}

#[test]
fn a_loaded_model_trains_on_and_passes_the_gradient_of_its_input() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    Net::fresh(&Config::new(Scheme::int(4)), 0)?
        .1
        .export(&path)?;
    let ((net, qat), x) = (
        Qat::load(&path, CPU, Net::new)?,
        Var::from_tensor(&random(&[2, 16], 1))?,
    );
    assert!(net.forward(&x)?.backward()?.get(&x).is_some());
    let before = flat(&net.loss(999)?)[0];
    net.train(
        &mut Trainer::new(&qat, Schedule::new(200).grid_rate(0.05))?,
        200,
    )?;
    assert!(flat(&net.loss(999)?)[0] < before / 3.0);
    assert_refused(
        Trainer::new(
            &Qat::load_integer(&path, CPU, Net::new)?.1,
            Schedule::new(1),
        ),
        &["Qat::load"],
    );
    Ok(())
}

#[test]
fn a_fold_that_would_change_the_function_is_refused() -> Result<()> {
    let config = || Config::new(Scheme::int(8));
    let fc = |qat: &Qat, vb: &VarBuilder| qat.linear(16, 8, vb.pp("fc"));
    let (folded, _) = Qat::prepare(config(), seeded(), |qat, vb| {
        qat.batch_norm(fc(qat, &vb)?, 1e-5, vb.pp("bn"))
    })?;
    assert_refused(
        folded.forward_t(&random(&[4, 8, 16], 1), false),
        &["`fc`", "[rows, features]"],
    );
    type Misuse = fn(&Qat, nn::Linear, VarBuilder) -> Result<()>;
    let misuses: [Misuse; 3] = [
        |qat, fc, vb| qat.batch_norm(fc.clone(), 1e-5, vb.pp("bn")).map(drop),
        |qat, fc, vb| {
            qat.batch_norm(fc, 1e-5, vb.pp("bn"))
                .and_then(|_| qat.linear(16, 8, vb.pp("fc")))
                .map(drop)
        },
        |qat, fc, vb| {
            vb.get((8, 16), "fc.weight")
                .and_then(|_| qat.batch_norm(fc, 1e-5, vb.pp("bn")))
                .map(drop)
        },
    ];
    for misuse in misuses {
        assert_refused(
            Qat::prepare(config(), seeded(), |qat, vb| misuse(qat, fc(qat, &vb)?, vb)),
            &["fc.weight", "fold"],
        );
    }
    Ok(())
}

#[test]
fn evaluation_moves_no_running_statistic_and_freezing_holds_them() -> Result<()> {
    let build = |qat: &Qat, vb: VarBuilder| {
        qat.batch_norm(qat.linear(4, 4, vb.pp("fc"))?, 1e-5, vb.pp("bn"))
    };
    let mean = |qat: &Qat| flat(&qat.tensors().unwrap()["bn.running_mean"]);
    let (x, (model, qat)) = (
        random(&[8, 4], 1),
        Qat::prepare(Config::float(), seeded(), build)?,
    );
    qat.evaluate(|| model.forward_t(&x, true))?;
    assert_eq!(mean(&qat), [0.0; 4]);
    model.forward_t(&x.to_dtype(DType::BF16)?, true)?;
    assert_ne!(mean(&qat), [0.0; 4]);
    let (model, qat) = Qat::prepare(Config::float().freeze("bn"), seeded(), build)?;
    model.forward_t(&x, true)?;
    assert_eq!(mean(&qat), [0.0; 4]);
    Ok(())
}

#[test]
fn threads_that_overlap_in_evaluate_score_hard_and_leave_training_alone() -> Result<()> {
    let (net, qat) = Net::fresh(&Config::new(Scheme::int(2)), 0)?;
    qat.set_rounding(Rounding::Sigmoid { k: 3.0 })?;
    let score = || bits(&net.forward(&random(&[8, 16], 3)).unwrap());
    let (soft, hard, gates) = (score(), qat.evaluate(score), [3, 3, 3, 2].map(Barrier::new));
    let (meanwhile, scores) = std::thread::scope(|scope| {
        let first = scope.spawn(|| {
            let score =
                qat.evaluate(|| (gates[0].wait(), gates[1].wait(), score(), gates[2].wait()).2);
            gates[3].wait();
            score
        });
        let second = scope.spawn(|| {
            gates[0].wait();
            qat.evaluate(|| (gates[1].wait(), gates[2].wait(), gates[3].wait(), score()).3)
        });
        let meanwhile = (gates[0].wait(), gates[1].wait(), score(), gates[2].wait()).2;
        (
            meanwhile,
            [first, second].map(|thread| thread.join().unwrap()),
        )
    });
    assert!(
        soft != hard
            && scores == [hard.clone(), hard.clone()]
            && meanwhile == soft
            && score() == soft
    );
    assert_eq!(
        qat.evaluate(|| std::thread::scope(|scope| scope.spawn(score).join().unwrap())),
        hard
    );
    Ok(())
}

#[test]
fn a_tracked_range_covers_every_call_of_a_step_unless_it_is_frozen() -> Result<()> {
    let config =
        Config::new(Scheme::int(8)).activations(Scheme::int(8).scaling(Scaling::Tracked(0.1)));
    let (large, small) = (
        (random(&[32, 16], 1) * 10.0)?,
        (random(&[32, 16], 2) * 0.5)?,
    );
    for (config, calibration) in [
        (config.clone(), [&small, &small]),
        (config.freeze("first"), [&large, &small]),
    ] {
        let ((net, qat), (float, _)) = (Net::fresh(&config, 0)?, Net::fresh(&Config::float(), 0)?);
        qat.calibrate(|| {
            calibration
                .iter()
                .try_for_each(|x| net.forward(x).map(drop))
        })?;
        let mut trainer = Trainer::new(&qat, Schedule::new(60).float_rate(0.0).scale_rate(0.0))?;
        let frozen = qat
            .named_vars()
            .iter()
            .all(|(name, _)| name.starts_with("second"));
        while !trainer.is_finished() {
            let first = if frozen {
                (&large * 0.3)?
                    .apply(&net)?
                    .add(&float.forward(&large)?.detach())?
            } else {
                net.forward(&large)?
            };
            net.forward(&(&large * 1e3)?)?;
            trainer.step(&(first + net.forward(&small)?)?.sum_all()?)?;
        }
        let (_folder, path) = scratch("model.safetensors");
        qat.export(&path)?;
        let largest = flat(&large.abs()?.max_all()?)[0];
        assert_near(
            &[flat(&tensors_in(&path)["first/activations"])[0] * 127.5 / largest],
            &[1.0],
            0.01,
        );
    }
    Ok(())
}

#[test]
fn every_entry_point_refuses_weights_that_were_loaded_behind_their_scales() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    // Dynamic scales fit any weight.
    for (scaling, steps) in SCALINGS.into_iter().zip([0, 3, 0]) {
        let (config, mut map) = (Config::new(Scheme::int(4).scaling(scaling)), Net::map(1)?);
        let (net, qat) = Qat::prepare(
            config.clone(),
            VarBuilder::from_varmap(&map, DType::F32, CPU),
            Net::new,
        )?;
        let mut trainer = Trainer::new(&qat, Schedule::new(3))?;
        net.train(&mut trainer, steps)?;
        let (reference, source) = Net::calibrated(&config, 5)?;
        map.set(source.tensors()?.iter())?;
        let outcomes = [
            qat.export(&path),
            qat.anneal(&Schedule::new(5), 0),
            qat.set_rounding(Rounding::Ste),
            qat.evaluate(|| net.loss(0)).map(drop),
            net.loss(0).map(drop),
            qat.summary().map(drop),
            qat.rounding_gap().map(drop),
            qat.codes("first.weight").map(drop),
            trainer.save(&path),
        ];
        outcomes
            .into_iter()
            .for_each(|outcome| assert_refused(outcome, &["first.weight", "Qat::calibrate"]));
        qat.calibrate(|| net.forward(&random(&[64, 16], 7)).map(drop))?;
        assert_eq!(bits(&net.outputs(&qat)), bits(&reference.outputs(&source)));
    }
    Ok(())
}

#[test]
fn calibration_keeps_what_was_trained_or_loaded() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    for (scaling, activations) in SCALINGS.into_iter().zip([
        Scaling::Learned,
        Scaling::Tracked(0.3),
        Scaling::Dynamic,
        Scaling::Learned,
    ]) {
        let config = Config::new(Scheme::int(2).scaling(scaling))
            .activations(Scheme::int(6).scaling(activations));
        let by_hand = Net::calibrated(&config, 0)?;
        let mut optimizer = AdamW::new_lr(by_hand.1.vars(), 0.01)?;
        for step in 0..20 {
            optimizer.backward_step(&by_hand.0.loss(step)?)?;
            if activations != Scaling::Learned {
                by_hand.1.anneal(&Schedule::new(40), step + 1)?;
            }
        }
        by_hand.1.export(&path)?;
        for (net, qat) in [
            trained(&config, 40)?,
            trained(&config, 20)?,
            by_hand,
            Qat::load(&path, CPU, Net::new)?,
        ] {
            let before = bits(&net.outputs(&qat));
            qat.calibrate(|| net.forward(&random(&[64, 16], 8)).map(drop))?;
            assert_eq!(bits(&net.outputs(&qat)), before, "{config:?}");
        }
    }
    Ok(())
}

#[test]
fn preparing_a_models_tensors_keeps_a_finished_training_and_depends_only_on_their_values()
-> Result<()> {
    let again = |config: &Config, qat: &Qat| {
        Qat::prepare(
            config.clone(),
            VarBuilder::from_tensors(qat.tensors()?, DType::F32, CPU),
            Net::new,
        )
    };
    for width in [2, 4, 8] {
        let int = Scheme::int(width);
        for scheme in [
            int,
            int.narrow().precision(Precision::F16),
            int.signed_scales().granularity(Granularity::Group(8)),
            Scheme::uint(width).asymmetric(),
        ] {
            for scaling in SCALINGS {
                let config = Config::new(scheme.scaling(scaling));
                let (net, qat) = trained(&config, 40)?;
                let (copy, other) = again(&config, &qat)?;
                assert_near(
                    &flat(&copy.outputs(&other)),
                    &flat(&net.outputs(&qat)),
                    1e-5,
                );
            }
        }
    }
    let (config, map) = (Config::new(Scheme::int(2)), VarMap::new());
    let prepare = || {
        Qat::prepare(
            config.clone(),
            VarBuilder::from_varmap(&map, DType::F32, CPU),
            Net::new,
        )
    };
    let (net, qat) = prepare()?;
    net.train(&mut Trainer::new(&qat, Schedule::new(5))?, 5)?;
    let (_folder, path) = scratch("float.safetensors");
    map.save(&path)?;
    let copies = VarBuilder::from_tensors(tensors_in(&path), DType::F32, CPU);
    let [(net, qat), (copy, other)] = [prepare()?, Qat::prepare(config.clone(), copies, Net::new)?];
    assert_eq!(bits(&net.outputs(&qat)), bits(&copy.outputs(&other)));

    // In mid-run the copies are unrounded, and so make the float model that is being trained.
    let ((net, qat), x) = (
        trained(&Config::new(Scheme::int(8)), 20)?,
        random(&[8, 16], 3),
    );
    for config in [Config::float(), Config::new(Scheme::int(8))] {
        let found = again(&config, &qat)?.0.forward(&x)?;
        assert!(relative_error(&found, &net.outputs(&qat)) < 0.02);
    }
    Ok(())
}

#[test]
fn a_tensor_that_calibration_saw_nothing_of_is_named_before_training() -> Result<()> {
    let zeros = || VarBuilder::zeros(DType::F32, CPU);
    let (int8, x) = (Config::new(Scheme::int(8)), random(&[4, 16], 1));
    let (net, qat) = Qat::prepare(int8.clone(), zeros(), Net::new)?;
    let remedy = ["first.weight", "all zeros", "Config::exclude"];
    assert_refused(qat.calibrate(|| net.forward(&x).map(drop)), &remedy);
    assert_refused(qat.anneal(&Schedule::new(5), 0), &remedy);
    assert_refused(
        Trainer::new(&qat, Schedule::new(5))?.step(&net.loss(0)?),
        &remedy,
    );

    let config = int8.activations(Scheme::int(8));
    let (net, qat) = Qat::prepare(config.clone().freeze("*"), zeros(), Net::new)?;
    assert_refused(
        qat.calibrate(|| net.forward(&x).map(drop)),
        &["`second`", "all zeros", "Dynamic"],
    );

    let experts = |qat: &Qat, vb: VarBuilder| {
        Ok([
            qat.linear(16, 4, vb.pp("often"))?,
            qat.linear(16, 4, vb.pp("seldom"))?,
        ])
    };
    let ([often, _seldom], qat) = Qat::prepare(config, seeded(), experts)?;
    assert_refused(
        qat.calibrate(|| often.forward(&x).map(drop)),
        &["did not reach `seldom`", "Dynamic"],
    );
    Ok(())
}

#[test]
fn an_unsigned_grid_refuses_negative_inputs() -> Result<()> {
    for scaling in [
        Scaling::Fixed,
        Scaling::Learned,
        Scaling::Tracked(0.1),
        Scaling::Dynamic,
    ] {
        let config = Config::float().activations(Scheme::uint(8).scaling(scaling));
        assert_refused(
            Net::calibrated(&config, 0),
            &["`first`", "negative", "asymmetric()"],
        );
        Net::calibrated(&config.exclude("first"), 0)?;
    }
    let (net, _) = Net::fresh(
        &Config::float().activations(Scheme::uint(8).granularity(Granularity::Token)),
        0,
    )?;
    assert_refused(net.loss(0), &["`first`", "negative"]);
    Ok(())
}

#[test]
fn a_tensor_of_any_name_loads_or_is_refused_at_export() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    let config = Config::new(Scheme::int(4)).activations(Scheme::int(8));
    let parts = ["scale", "offset", "codes", "zero_point", "activations"]
        .map(|part| (format!("encoder/norm/{part}"), true));
    let others = [
        ("fc.weight/offset", true),
        ("fc.weight/scale", false),
        ("fc/activations", false),
        ("__metadata__", false),
    ];
    for (name, loads) in parts
        .iter()
        .map(|(name, loads)| (name.as_str(), *loads))
        .chain(others)
    {
        let build = |qat: &Qat, vb: VarBuilder| {
            Ok((
                qat.linear(4, 4, vb.pp("fc"))?,
                vb.get_with_hints(4, name, Init::Const(2.0))?,
            ))
        };
        let ((fc, _), qat) = Qat::prepare(config.clone(), seeded(), build)?;
        qat.calibrate(|| fc.forward(&random(&[4, 4], 1)).map(drop))?;
        if loads {
            qat.export(&path)?;
            assert_eq!(flat(&Qat::load(&path, CPU, build)?.0.1), [2.0; 4]);
        } else {
            assert_refused(qat.export(&path), &[name, "rename"]);
        }
    }
    Ok(())
}

#[test]
fn every_layer_takes_half_precision_inputs() -> Result<()> {
    let config =
        Config::new(Scheme::int(8)).activations(Scheme::int(8).granularity(Granularity::Token));
    let (layers, _) = Qat::prepare(
        config,
        seeded(),
        |qat, vb| -> Result<[(Box<dyn Module>, usize); 4]> {
            Ok([
                (Box::new(qat.linear(4, 4, vb.pp("a"))?), 2),
                (
                    Box::new(qat.conv1d(4, 4, 3, Default::default(), vb.pp("b"))?),
                    3,
                ),
                (
                    Box::new(qat.conv2d(4, 4, 3, Default::default(), vb.pp("c"))?),
                    4,
                ),
                (Box::new(nn::layer_norm(4, 1e-5, vb.pp("d"))?), 2),
            ])
        },
    )?;
    for (layer, rank) in layers {
        for dtype in [DType::BF16, DType::F16] {
            let x = random(&[4; 4][..rank], 1);
            let (half, full) = (layer.forward(&x.to_dtype(dtype)?)?, layer.forward(&x)?);
            assert!(half.dtype() == dtype && relative_error(&half, &full) < 0.03);
            half.backward()?;
        }
    }
    Ok(())
}

#[test]
fn a_long_half_precision_row_keeps_its_mean() -> Result<()> {
    let (norm, x) = (
        nn::layer_norm(4096, 1e-5, seeded())?,
        (random(&[2, 4096], 1) + 2.0)?,
    );
    assert!(
        relative_error(
            &norm.forward(&x.to_dtype(DType::BF16)?)?,
            &norm.forward(&x)?
        ) < 0.03
    );
    Ok(())
}

#[test]
fn calibration_keeps_an_adapter_that_an_optimizer_of_ones_own_trained() -> Result<()> {
    let (net, qat) = Net::fresh(&Config::new(Scheme::int(4)).freeze("*").lora("*", 2), 0)?;
    let (start, mut optimizer) = (bits(&net.outputs(&qat)), AdamW::new_lr(qat.vars(), 0.1)?);
    (0..10).try_for_each(|step| optimizer.backward_step(&net.loss(step)?))?;
    let trained = bits(&net.outputs(&qat));
    qat.calibrate(|| net.loss(0).map(drop))?;
    assert!(trained != start && bits(&net.outputs(&qat)) == trained);
    Ok(())
}

#[test]
fn a_write_removes_what_a_killed_one_left_but_not_a_running_ones_file() -> Result<()> {
    let (folder, path) = scratch("model.safetensors");
    let [dead, live] =
        ["dead", "live"].map(|name| folder.path().join(format!(".candle-qat-{name}.tmp")));
    std::fs::write(&dead, "half a file")?;
    let writer = std::fs::File::create(&live)?;
    writer.lock()?;
    Net::fresh(&Config::float(), 0)?.1.export(&path)?;
    assert!(!dead.exists() && live.exists());
    Ok(())
}

#[test]
fn a_tensor_that_a_constant_was_computed_from_does_not_train() -> Result<()> {
    let build = |qat: &Qat, vb: VarBuilder| {
        let [gain, shift] =
            ["gain", "shift"].map(|name| vb.get_with_hints(4, name, Init::Const(0.5)));
        Ok((
            qat.linear(4, 4, vb.pp("fc"))?,
            gain?.exp()?,
            shift?.unsqueeze(0)?,
        ))
    };
    let forward = |(fc, gain, shift): &(nn::Linear, Tensor, Tensor)| {
        fc.forward(&random(&[1, 4], 1))?.broadcast_mul(gain)? + shift
    };
    let (_folder, path) = scratch("model.safetensors");
    let run = |steps: usize| -> Result<_> {
        let (model, qat) = Qat::prepare(Config::new(Scheme::int(4)), seeded(), build)?;
        let mut trainer = Trainer::new(&qat, Schedule::new(steps))?;
        (0..steps).try_for_each(|_| trainer.step(&forward(&model)?.sum_all()?))?;
        qat.export(&path)?;
        assert_eq!(
            bits(&forward(&Qat::load(&path, CPU, build)?.0)?),
            bits(&forward(&model)?)
        );
        Ok((model, qat))
    };
    run(1)?;
    run(2)?;
    let (model, qat) = run(5)?;
    assert_ne!(flat(&model.2), [0.5; 4], "a view follows its variable");
    let summary = qat.summary()?;
    let noted: Vec<_> = summary
        .floats()
        .iter()
        .filter(|row| row.note.is_some())
        .map(|row| &row.name)
        .collect();
    assert_eq!(noted, ["gain"]);
    Ok(())
}

#[test]
fn a_tensor_that_each_forward_pass_computes_with_trains_from_the_first_step() -> Result<()> {
    let ((fc, gain), qat) = Qat::prepare(Config::new(Scheme::int(4)), seeded(), |qat, vb| {
        let gain = vb.get_with_hints(4, "gain", Init::Const(0.5))?;
        Ok((qat.linear(4, 4, vb.pp("fc"))?, gain))
    })?;
    let mut trainer = Trainer::new(&qat, Schedule::new(5))?;
    while !trainer.is_finished() {
        let (before, shared) = (flat(&gain), gain.exp()?);
        let loss = |seed| {
            random(&[1, 4], seed)
                .apply(&fc)?
                .broadcast_mul(&shared)?
                .sum_all()
        };
        trainer.accumulate(&loss(1)?)?;
        trainer.step(&loss(2)?)?;
        assert_ne!(flat(&gain), before);
    }
    assert!(qat.summary()?.floats().iter().all(|row| row.note.is_none()));
    Ok(())
}
