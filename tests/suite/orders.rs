//! Random models, and random orders of the public calls on them.

use candle_core::{DType, Module, ModuleT, Result, Tensor, Var};
use candle_nn::{Init, Optimizer, SGD, VarBuilder, VarMap};
use candle_qat::*;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::*;

const WIDTH: usize = 8;

#[derive(Clone, Copy, Debug)]
enum Part {
    Plain,
    CalledTwice,
    /// With the name, and so the weight, of the first part.
    Shared,
    Normalized,
    Tied,
    Candles,
    /// With a second layer that no batch reaches.
    Expert,
}

type Stage = Box<dyn Fn(&Tensor) -> Result<Tensor> + Send + Sync>;

fn build(parts: &[Part], qat: &Qat, vb: VarBuilder) -> Result<Stage> {
    let embedding = qat.embedding(WIDTH, WIDTH, vb.pp("embed"))?;
    let mut stages: Vec<Stage> = Vec::new();
    for (index, part) in parts.iter().enumerate() {
        let here = vb.pp(if matches!(part, Part::Shared) {
            0
        } else {
            index
        });
        let linear = || qat.linear(WIDTH, WIDTH, here.clone());
        stages.push(match part {
            Part::Plain | Part::Shared => {
                linear().map(|fc| Box::new(move |x: &Tensor| fc.forward(x)))?
            }
            Part::CalledTwice => linear().map(|fc| {
                Box::new(move |x: &Tensor| fc.forward(x)? + fc.forward(&(x * 0.1)?)?)
            })?,
            Part::Normalized => {
                let layer = qat.batch_norm(linear()?, 1e-5, here.pp("bn"))?;
                Box::new(move |x| layer.forward_t(x, false))
            }
            Part::Tied => embedding
                .tied_head(qat, here)
                .map(|fc| Box::new(move |x: &Tensor| fc.forward(x)? * 0.3))?,
            Part::Candles => candle_nn::linear(WIDTH, WIDTH, here)
                .map(|fc| Box::new(move |x: &Tensor| fc.forward(x)))?,
            Part::Expert => {
                let experts = [linear()?, qat.linear(WIDTH, WIDTH, here.pp("other"))?];
                Box::new(move |x| experts[usize::from(x.elem_count() == 0)].forward(x))
            }
        });
    }
    Ok(Box::new(move |tokens| {
        stages
            .iter()
            .try_fold(embedding.forward(tokens)?, |x, stage| {
                (stage(&x)? * 0.5)? + x
            })
    }))
}

/// Gives every tensor of the map new values. The first row of the embedding is `outlier` times the rest.
fn refill(map: &VarMap, seed: u64, outlier: f32) -> Result<()> {
    for (name, var) in map.data().lock().unwrap().iter() {
        let (lo, up) = if name.ends_with("running_var") || name.ends_with("bn.weight") {
            (0.5, 1.5)
        } else {
            (-0.6, 0.6)
        };
        var.set(&seeded_var_builder(seed, CPU).get_with_hints(
            var.shape(),
            name,
            Init::Uniform { lo, up },
        )?)?;
        if name == "embed.weight" {
            enlarge_first_row(var, outlier)?;
        }
    }
    Ok(())
}

fn enlarge_first_row(var: &Var, factor: f32) -> Result<()> {
    let factors = (0..WIDTH).map(|row| if row == 0 { factor } else { 1.0 });
    var.set(&var.broadcast_mul(&Tensor::from_iter(factors, CPU)?.unsqueeze(1)?)?)
}

/// Writes that leave the function nearly as it is, and that no scales may be refused for.
fn nudge(qat: &Qat, earlier: &mut Vec<(Var, Tensor)>, prunes: bool) -> Result<()> {
    for (var, then) in earlier.drain(..) {
        var.set(&((var.as_tensor() + then)? * 0.5)?)?;
    }
    for var in qat.vars() {
        if prunes && var.dims() == [WIDTH, WIDTH] {
            var.set(&(var.as_tensor() * var.abs()?.gt(0.01)?.to_dtype(DType::F32)?)?)?;
        }
        earlier.push((var.clone(), var.detach().force_contiguous()?));
    }
    Ok(())
}

fn random_config(rng: &mut ChaCha8Rng) -> Config {
    let scaling = *[
        Scaling::LearnedOutput,
        Scaling::Learned,
        Scaling::Fixed,
        Scaling::Dynamic,
    ]
    .choose(rng)
    .unwrap();
    let mut config = Config::new(Scheme::int(8).scaling(scaling));
    if rng.random() {
        let scaling = *[
            Scaling::Learned,
            Scaling::Fixed,
            Scaling::Dynamic,
            Scaling::Tracked(0.1),
        ]
        .choose(rng)
        .unwrap();
        config = config.activations(Scheme::int(8).scaling(scaling));
    }
    let name = *["embed", "0", "1"].choose(rng).unwrap();
    match rng.random_range(0..5) {
        0 => config.freeze(name),
        1 => config.exclude(name),
        2 => config.lora(name, 2),
        _ => config,
    }
}

fn run(seed: u64) -> Result<()> {
    use Part::*;
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let kinds = [
        Plain,
        CalledTwice,
        Shared,
        Normalized,
        Tied,
        Candles,
        Expert,
    ];
    let parts: Vec<_> = (0..rng.random_range(2..5))
        .map(|_| *kinds.choose(&mut rng).unwrap())
        .collect();
    let (config, map, (folder, path)) = (
        random_config(&mut rng),
        VarMap::new(),
        scratch("model.safetensors"),
    );
    let (make, tokens) = (
        |qat: &Qat, vb: VarBuilder| build(&parts, qat, vb),
        Tensor::arange(0, WIDTH as u32, CPU)?,
    );
    let vb = VarBuilder::from_varmap(&map, DType::F32, CPU);
    let (float, _) = Qat::prepare(Config::float(), vb.clone(), make)?;
    let outlier = [1.0, 1.0, 4.0][seed as usize % 3];
    refill(&map, 0, outlier)?;
    let mut target = float(&tokens)?.detach();
    let (mut model, mut qat) = Qat::prepare(config.clone(), vb, make)?;
    let (schedule, checkpoint) = (
        Schedule::new(4).float_rate(1e-4).scale_rate(1e-4),
        folder.path().join("run"),
    );
    let (mut trainer, mut shares_map) = (None::<Trainer>, true);
    let (mut earlier, mut has_own_optimizer) = (Vec::new(), false);
    let calibration = rng.random_range(0..3);
    for turn in 0..12 {
        let loss = || candle_nn::loss::mse(&model(&tokens)?, &target);
        match if turn == calibration {
            0
        } else {
            rng.random_range(0..15)
        } {
            0 => qat.calibrate(|| model(&tokens).map(drop))?,
            1 => trainer = Some(Trainer::new(&qat, schedule.clone())?),
            2 | 3 => trainer
                .iter_mut()
                .filter(|trainer| !trainer.is_finished())
                .try_for_each(|trainer| trainer.step(&loss()?))?,
            4 => {
                has_own_optimizer = true;
                SGD::new(qat.vars(), 1e-3)?.backward_step(&loss()?)?;
            }
            5 => qat.anneal(&schedule, rng.random_range(0..=4))?,
            6 => trainer.iter_mut().try_for_each(|trainer| {
                trainer
                    .save(&checkpoint)
                    .and_then(|()| trainer.load(&checkpoint))
            })?,
            7 => drop((qat.evaluate(loss)?, qat.summary()?)),
            8 => {
                qat.export(&path)?;
                ((model, qat), trainer, shares_map) = (Qat::load(&path, CPU, make)?, None, false);
            }
            9 if rng.random_ratio(1, 3) => {
                let vb = VarBuilder::from_tensors(qat.tensors()?, DType::F32, CPU);
                ((model, qat), trainer, shares_map) =
                    (Qat::prepare(config.clone(), vb, make)?, None, false);
            }
            10 if shares_map && rng.random_ratio(1, 2) => {
                refill(&map, turn + 1, outlier)?;
                target = float(&tokens)?.detach();
                earlier.clear();
            }
            11 => {
                let was_sound = qat.summary().is_ok();
                nudge(&qat, &mut earlier, rng.random())?;
                assert!(!was_sound || qat.summary().is_ok(), "seed {seed}");
            }
            12 if shares_map && rng.random_ratio(1, 2) => {
                let mut vars = qat.named_vars().into_iter();
                let embedding = vars.find(|(name, _)| name == "embed.weight");
                // A float embedding has no scales to misfit. Under an optimizer of one's own, the
                // write would pass for a step.
                let is_checked = !has_own_optimizer && qat.codes("embed.weight").is_ok();
                if let Some((_, var)) = embedding.filter(|_| is_checked) {
                    enlarge_first_row(&var, 4.0)?;
                    target = float(&tokens)?.detach();
                    earlier.clear();
                }
            }
            13 => {
                let score = || qat.evaluate(|| model(&tokens)).map(|y| bits(&y));
                let there = std::thread::scope(|scope| scope.spawn(score).join().unwrap());
                assert_eq!(there?, score()?, "seed {seed}");
            }
            14 => std::thread::scope(|scope| {
                let evaluation = scope.spawn(|| qat.evaluate(loss));
                let mut unfinished = trainer.iter_mut().filter(|t| !t.is_finished());
                unfinished.try_for_each(|trainer| trainer.step(&loss()?))?;
                let scored = evaluation.join().unwrap()?;
                let has_candles = parts.iter().any(|part| matches!(part, Candles));
                assert!(has_candles || !scored.track_op(), "seed {seed}");
                Result::Ok(())
            })?,
            _ => {}
        }
    }
    qat.export(&path)?;
    let hard = qat.evaluate(|| model(&tokens))?;
    let loaded = Qat::load(&path, CPU, make).unwrap().0(&tokens).unwrap();
    assert_eq!(
        bits(&loaded),
        bits(&hard),
        "seed {seed}: {parts:?} {config:?}"
    );
    let error = relative_error(&hard, &target);
    assert!(
        error < 0.06,
        "seed {seed}: off by {error}, {parts:?} {config:?}"
    );
    Ok(())
}

#[test]
fn any_order_of_calls_ends_in_a_remedy_or_a_right_model() {
    let remedies = [
        "Qat::calibrate",
        "Qat::prepare",
        "Qat::export",
        "Config::",
        "give both",
        "could match",
        "clone the folded",
        "candle_nn::batch_norm",
        "tied_head",
        "qat.linear",
    ];
    let (mut finished, mut failed) = (0, Vec::new());
    for seed in 0..2000 {
        let Ok(outcome) = std::panic::catch_unwind(|| run(seed)) else {
            failed.push(seed);
            continue;
        };
        match outcome.map_err(|error| error.to_string()) {
            Ok(()) => finished += 1,
            // The tensors of a folded model lack its BatchNorm.
            Err(message) if message.contains("cannot find tensor") && message.contains(".bn.") => {}
            Err(message) => assert!(
                remedies.iter().any(|remedy| message.contains(remedy)),
                "seed {seed}: {message}"
            ),
        }
    }
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    assert!(finished > 400, "only {finished} orders ended in a model");
}
