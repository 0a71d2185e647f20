//! Several ranks, as threads on a transport of the test's own.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use candle_core::{Error, Module, ModuleT, Result, Tensor, bail};
use candle_nn::loss::mse;
use candle_qat::parallel::{Collective, Team};
use candle_qat::{
    BlockTuner, Calibration, Config, Qat, Scaling, Schedule, Scheme, Trainer, seeded_var_builder,
};

use crate::support::*;

thread_local! {
    static SUMS: AtomicUsize = const { AtomicUsize::new(0) };
}

#[derive(Debug)]
struct Channels {
    rank: usize,
    to: Vec<Sender<Vec<u8>>>,
    from: Mutex<Vec<Receiver<Vec<u8>>>>,
}

impl Collective for Channels {
    fn rank(&self) -> usize {
        self.rank
    }

    fn ranks(&self) -> usize {
        self.to.len()
    }

    fn gather(&self, bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.to.iter().for_each(|to| drop(to.send(bytes.to_vec())));
        let from = self.from.lock().unwrap();
        // A rank that would hang fails the test instead.
        Ok(from
            .iter()
            .map(|from| {
                from.recv_timeout(Duration::from_secs(300))
                    .expect("a rank hangs")
            })
            .collect())
    }

    fn sum(&self, values: &Tensor) -> Result<Tensor> {
        SUMS.with(|sums| sums.fetch_add(1, Relaxed));
        let all = self.gather(&Vec::from_iter(
            values
                .to_vec1::<f32>()?
                .into_iter()
                .flat_map(f32::to_le_bytes),
        ))?;
        let at = |i: usize| {
            all.iter()
                .map(|bytes| f32::from_le_bytes(bytes.as_chunks().0[i]))
                .sum::<f32>()
        };
        Tensor::from_iter((0..values.elem_count()).map(at), CPU)
    }
}

/// What `body` gives on each rank, or none if it panics.
pub fn on_threads<T: Send>(ranks: usize, body: impl Fn(Team) -> T + Sync) -> Vec<Option<T>> {
    let (mut to, mut from) = (
        vec![Vec::new(); ranks],
        Vec::from_iter((0..ranks).map(|_| Vec::new())),
    );
    for (sender, receiver) in (0..ranks * ranks).map(|pair| (pair / ranks, pair % ranks)) {
        let (tx, rx) = channel();
        to[sender].push(tx);
        from[receiver].push(rx);
    }
    std::thread::scope(|scope| {
        let start = |(rank, (to, from))| {
            let body = &body;
            scope.spawn(move || {
                body(
                    Team::new(Channels {
                        rank,
                        to,
                        from: Mutex::new(from),
                    })
                    .unwrap(),
                )
            })
        };
        let threads = Vec::from_iter(to.into_iter().zip(from).enumerate().map(start));
        threads
            .into_iter()
            .map(|thread| thread.join().ok())
            .collect()
    })
}

/// What every rank gives, which must be the same.
pub fn agreed<T: Send + PartialEq>(ranks: usize, body: impl Fn(&Team) -> Result<T> + Sync) -> T {
    let all = on_threads(ranks, |team| team.run(|| body(&team)).unwrap());
    let mut all = Vec::from_iter(all.into_iter().map(Option::unwrap));
    assert!(all.iter().all(|one| *one == all[0]), "the ranks differ");
    all.swap_remove(0)
}

fn mine(team: &Team, all: &Tensor) -> Result<Tensor> {
    all.index_select(
        &Tensor::from_iter(team.share(0..all.dim(0)? as u32), CPU)?,
        0,
    )
}

fn loss(net: &Net, team: &Team, step: usize) -> Result<Tensor> {
    let x = mine(team, &random(&[24, 16], 100 + step as u64))?;
    mse(
        &net.forward(&x)?,
        &(x.matmul(&random(&[16, 4], 5))? * 0.25)?,
    )
}

/// All that a checkpoint holds, in the order of its names.
fn state(trainer: &Trainer) -> Result<Vec<f64>> {
    let (_folder, path) = scratch("state");
    trainer.save(&path)?;
    let sorted = std::collections::BTreeMap::from_iter(tensors_in(&path));
    Ok(sorted.values().flat_map(flat).collect())
}

#[test]
fn ranks_hold_the_same_bits_after_each_step_and_follow_one_process() {
    let tracked = Scheme::int(8).scaling(Scaling::Tracked(0.2));
    for activations in [
        tracked,
        Scheme::int(8).calibration(Calibration::Percentile(99.0)),
    ] {
        let train = |team: &Team| {
            let (net, qat) = Net::fresh(&Config::new(Scheme::int(3)).activations(activations), 1)?;
            qat.join(team)?;
            qat.calibrate(|| net.forward(&mine(team, &random(&[60, 16], 7))?).map(drop))?;
            let mut trainer = Trainer::new(&qat, Schedule::new(100))?.clip_norm(1.0)?;
            let step = |step| {
                trainer
                    .step(&loss(&net, team, step)?)
                    .and_then(|()| state(&trainer))
            };
            let states = (0..4).map(step).collect::<Result<Vec<_>>>()?;
            assert_eq!(
                SUMS.with(|sums| sums.load(Relaxed)),
                4 * usize::from(team.ranks() > 1)
            );
            Ok(states.concat())
        };
        let alone = agreed(1, train);
        for ranks in [2, 3] {
            // Sums in another order may tip one input over the end of its range, and so move a few values.
            let pairs = agreed(ranks, train).into_iter().zip(&alone);
            let apart = pairs
                .filter(|(found, expected)| (found - *expected).abs() > 1e-5)
                .count();
            assert!(
                apart < alone.len() / 50,
                "{ranks} ranks: {apart} of {}",
                alone.len()
            );
        }
    }
}

#[test]
fn running_statistics_and_layers_that_one_rank_reaches_stay_the_same() {
    agreed(3, |team| {
        let config = Config::float().weights_for("expert*", Scheme::int(4));
        let ((first, experts), qat) =
            Qat::prepare(config, seeded_var_builder(0, CPU), |qat, vb| {
                let first = qat.batch_norm(
                    qat.linear(16, 8, vb.pp("first"))?,
                    candle_nn::BatchNormConfig::default(),
                    vb.pp("norm"),
                )?;
                let experts = (0..3).map(|n| qat.linear(8, 4, vb.pp(format!("expert{n}"))));
                Ok((first, experts.collect::<Result<Vec<_>>>()?))
            })?;
        qat.join(team)?;
        let (mut trainer, before) = (
            Trainer::new(&qat, Schedule::new(30).grid_rate(0.1))?,
            qat.tensors()?,
        );
        for step in 0..30 {
            let x = first.forward_t(&mine(team, &random(&[24, 16], step))?, true)?;
            trainer.step(&experts[team.rank()].forward(&x)?.sqr()?.mean_all()?)?;
        }
        let after = qat.tensors()?;
        assert!(
            ["norm.running_mean", "expert0.weight", "expert2.bias"]
                .iter()
                .all(|name| bits(&after[*name]) != bits(&before[*name]))
        );
        state(&trainer)
    });
}

#[test]
fn block_tuning_sees_the_same_batches_on_any_number_of_ranks() {
    let inputs = random(&[13, 5, 16], 1);
    // With a batch of 2, one of three ranks has nothing to do in each step.
    for (batch, is_whole_model) in [(2, false), (5, false), (2, true), (5, true)] {
        let tune = |team: &Team| {
            let (net, qat) = Net::fresh(&Config::new(Scheme::int(3)), 1)?;
            let (tuner, inputs) = (
                BlockTuner::new(Schedule::new(12), batch),
                mine(team, &inputs)?,
            );
            qat.join(team)?;
            if is_whole_model {
                let entries = inputs.chunk(inputs.dim(0)?, 0)?;
                tuner.tune_model(
                    &qat,
                    &["first", "second"],
                    &entries,
                    |x| net.forward(x),
                    |_| {},
                )?;
            } else {
                let targets = Net::fresh(&Config::float(), 1)?.0.forward(&inputs)?;
                tuner.tune(&qat, &net, &inputs, &targets, |_| {})?;
            }
            Ok(flat(&net.outputs(&qat)))
        };
        let alone = agreed(1, tune);
        for ranks in [2, 3] {
            assert_near(&agreed(ranks, tune), &alone, 1e-3);
        }
    }
}

#[test]
fn a_nan_on_one_rank_skips_the_step_on_all() {
    let train = |team: &Team, has_nan: bool| {
        let (net, qat) = Net::fresh(&Config::new(Scheme::int(4)), 1)?;
        qat.join(team)?;
        let factor = if team.rank() == 1 { f64::NAN } else { 1.0 };
        if has_nan {
            let batch = (random(&[4, 16], 0) * factor)?;
            assert_refused(
                qat.calibrate(|| net.forward(&batch).map(drop)),
                &["rank 1", "NaN"],
            );
        }
        let mut trainer = Trainer::new(&qat, Schedule::new(3))?;
        for step in 0..3 {
            if has_nan {
                assert_refused(
                    trainer.step(&(loss(&net, team, step)? * factor)?),
                    &["rank 1", "NaN"],
                );
            }
            trainer.step(&loss(&net, team, step)?)?;
        }
        state(&trainer)
    };
    assert!(agreed(3, |team| train(team, true)) == agreed(3, |team| train(team, false)));
}

#[test]
fn a_rank_that_fails_panics_or_leaves_ends_the_others() {
    for (fault, cause) in [
        ("error", "rank 2: no such file"),
        ("panic", "rank 2: it panicked"),
        ("return", "the end of its run"),
        ("exit", "its exit"),
    ] {
        let outcomes = on_threads(3, |team| {
            let train = || {
                let (net, qat) = Net::fresh(&Config::new(Scheme::int(4)), 1)?;
                qat.join(&team)?;
                let mut trainer = Trainer::new(&qat, Schedule::new(5))?;
                for step in 0..5 {
                    match fault {
                        _ if (team.rank(), step) != (2, 3) => {
                            trainer.step(&loss(&net, &team, step)?)?
                        }
                        "error" => bail!("no such file"),
                        "panic" => panic!("on purpose"),
                        _ => break,
                    }
                }
                Ok::<_, Error>(())
            };
            if fault == "exit" {
                train()
            } else {
                team.run(train)
            }
        });
        for outcome in outcomes
            .into_iter()
            .take(if ["panic", "exit"].contains(&fault) {
                2
            } else {
                3
            })
        {
            assert_refused(outcome.unwrap(), &[cause]);
        }
    }
}

#[test]
fn ranks_that_differ_are_refused_and_a_checkpoint_serves_any_number() {
    let (_folder, path) = scratch("checkpoint");
    let start = |team: &Team, bits, seed, steps| {
        let (net, qat) = Net::fresh(&Config::new(Scheme::int(bits)), seed)?;
        qat.join(team)?;
        Result::Ok((Trainer::new(&qat, Schedule::new(steps))?, net, qat))
    };
    let saved = agreed(2, |team| {
        let rank = team.rank();
        assert_refused(start(team, 3 + rank as u8, 0, 5), &["rank 1", "Config"]);
        assert_refused(start(team, 3, rank as u64, 5), &["rank 1", "tensors"]);
        assert_refused(start(team, 3, 0, 5 + rank), &["rank 1", "schedule"]);
        let (mut trainer, net, qat) = start(team, 3, 0, 5)?;
        let [x, y] = [16, 4].map(|width| random(&[2 + 3 * rank, width], 0));
        assert_refused(
            BlockTuner::new(Schedule::new(2), 2).tune(&qat, &net, &x, &y, |_| {}),
            &["[2, 5]", "Team::share"],
        );
        trainer.step(&loss(&net, team, 0)?)?;
        if rank == 0 {
            trainer.save(&path)?;
        }
        state(&trainer)
    });
    let loaded = agreed(3, |team| {
        let (mut trainer, ..) = start(team, 3, 9, 5)?;
        assert_refused(
            trainer.load(if team.rank() == 2 {
                path.with_extension("absent")
            } else {
                path.clone()
            }),
            &["rank 2", "absent"],
        );
        trainer.load(&path)?;
        state(&trainer)
    });
    assert!(loaded == saved);
}
