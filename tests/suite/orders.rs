//! Random models, and random orders of the public calls on them.

use candle_core::{DType, Module, ModuleT, Result, Tensor};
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

type Stage = Box<dyn Fn(&Tensor) -> Result<Tensor>>;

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

/// Gives every tensor of the map new values.
fn refill(map: &VarMap, seed: u64) -> Result<()> {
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
    refill(&map, 0)?;
    let mut target = float(&tokens)?.detach();
    let (mut model, mut qat) = Qat::prepare(config.clone(), vb, make)?;
    let (schedule, checkpoint) = (
        Schedule::new(4).float_rate(1e-4).scale_rate(1e-4),
        folder.path().join("run"),
    );
    let (mut trainer, mut shares_map) = (None::<Trainer>, true);
    let calibration = rng.random_range(0..3);
    for turn in 0..10 {
        let loss = || candle_nn::loss::mse(&model(&tokens)?, &target);
        match if turn == calibration {
            0
        } else {
            rng.random_range(0..11)
        } {
            0 => qat.calibrate(|| model(&tokens).map(drop))?,
            1 => trainer = Some(Trainer::new(&qat, schedule.clone())?),
            2 | 3 => trainer
                .iter_mut()
                .filter(|trainer| !trainer.is_finished())
                .try_for_each(|trainer| trainer.step(&loss()?))?,
            4 => SGD::new(qat.vars(), 1e-3)?.backward_step(&loss()?)?,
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
                refill(&map, turn + 1)?;
                target = float(&tokens)?.detach();
            }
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
    let mut finished = 0;
    for seed in 0..1500 {
        match run(seed).map_err(|error| error.to_string()) {
            Ok(()) => finished += 1,
            // The tensors of a folded model lack its BatchNorm.
            Err(message) if message.contains("cannot find tensor") && message.contains(".bn.") => {}
            Err(message) => assert!(
                remedies.iter().any(|remedy| message.contains(remedy)),
                "seed {seed}: {message}"
            ),
        }
    }
    assert!(finished > 400, "only {finished} orders ended in a model");
}
