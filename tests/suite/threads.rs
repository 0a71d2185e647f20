//! One thread evaluates while another trains or tunes, and both work as if alone.

use std::sync::mpsc::channel;
use std::thread::scope;

use candle_core::{Result, Tensor};
use candle_nn::{Optimizer, SGD, VarBuilder};
use candle_qat::*;

use crate::support::*;

type Block = (nn::RmsNorm, nn::Linear);

fn blocks() -> Result<(Vec<Block>, Qat)> {
    let build = |qat: &Qat, vb: VarBuilder| {
        let block = |vb: VarBuilder| {
            let norm = nn::rms_norm(16, 1e-5, vb.pp("norm"))?;
            Ok((norm, qat.linear(16, 16, vb.pp("fc"))?))
        };
        (0..3).map(|index| block(vb.pp(index))).collect()
    };
    let vb = seeded_var_builder(0, CPU);
    Qat::prepare(Config::new(Scheme::int(3)), vb, build)
}

fn forward(blocks: &[Block], x: &Tensor) -> Result<Tensor> {
    let add = |x: Tensor, (norm, fc): &Block| x.apply(norm)?.apply(fc)? + x;
    blocks.iter().try_fold(x.clone(), add)
}

fn elsewhere<R: Send>(job: impl FnOnce() -> R + Send) -> R {
    scope(|scope| scope.spawn(job).join().unwrap())
}

/// Runs `body` while another thread is inside `evaluate`.
fn during_an_evaluation<R>(qat: &Qat, body: impl FnOnce() -> R) -> R {
    let ((entered, has_entered), (leave, may_leave)) = (channel(), channel::<()>());
    scope(|scope| {
        scope.spawn(move || qat.evaluate(|| (entered.send(()), may_leave.recv())));
        has_entered.recv().unwrap();
        let _leave = leave;
        body()
    })
}

/// The outputs of a model that was tuned with this way to run it.
fn tuned(run: impl Fn(&[Block], &Qat, &Tensor) -> Result<Tensor>) -> Result<Vec<u64>> {
    let ((model, qat), entries) = (blocks()?, [1, 2].map(|seed| random(&[8, 16], seed)));
    let tuner = BlockTuner::new(Schedule::new(6).grid_rate(0.1).float_rate(0.01), 1);
    let run = |x: &Tensor| run(&model, &qat, x);
    tuner.tune_model(&qat, &["0", "1", "2"], &entries, run, |_| {})?;
    Ok(bits(&qat.evaluate(|| forward(&model, &entries[0]))?))
}

#[test]
fn an_evaluation_at_any_moment_of_tuning_sees_the_model_as_it_is() -> Result<()> {
    let (alone, probe) = (tuned(|model, _, x| forward(model, x))?, random(&[4, 16], 9));
    let (_folder, path) = scratch("model.safetensors");
    let history = std::cell::RefCell::new(Vec::new());
    let watched = tuned(|model, qat, x| {
        let (own, started, vars) = elsewhere(|| {
            let run = || bits(&forward(model, &probe).unwrap());
            qat.export(&path).unwrap();
            qat.evaluate(|| (run(), elsewhere(run), qat.vars().len()))
        });
        assert_eq!((&started, vars), (&own, 12));
        history.borrow_mut().push((own, std::fs::read(&path)?));
        forward(model, x)
    })?;
    assert_eq!(watched, alone);

    // No pass of the tuner shows another thread the values from before a step.
    let mut history = history.into_inner();
    history.dedup();
    for (at, (outputs, file)) in history.iter().enumerate() {
        assert!(history[..at].iter().all(|(_, earlier)| earlier != file));
        let same = history.iter().filter(|(_, other)| other == file);
        assert!(same.into_iter().all(|(other, _)| other == outputs));
    }
    assert!(history.len() > 15);
    Ok(())
}

#[test]
fn tuning_is_the_same_during_an_evaluation_and_on_worker_threads() -> Result<()> {
    let alone = tuned(|model, _, x| forward(model, x))?;
    let overlapped = tuned(|model, qat, x| during_an_evaluation(qat, || forward(model, x)))?;
    assert_eq!(overlapped, alone);
    assert_eq!(tuned(|model, _, x| elsewhere(|| forward(model, x)))?, alone);
    Ok(())
}

#[test]
fn a_worker_of_the_trainer_trains_on_while_another_thread_evaluates() -> Result<()> {
    let run = |is_overlapped: bool| -> Result<_> {
        let (net, qat) = Net::fresh(&Config::new(Scheme::int(2)), 0)?;
        let mut trainer = Trainer::new(&qat, Schedule::new(10))?;
        let ((order, orders), (deliver, losses)) = (channel(), channel());
        scope(|scope| {
            let (net, order) = (&net, order);
            scope.spawn(move || {
                orders
                    .iter()
                    .try_for_each(|step| deliver.send(net.loss(step)))
            });
            let loss = |step| order.send(step).map(|()| losses.recv().unwrap()).unwrap();
            for step in 0..10 {
                // An evaluation by the trainer itself is the worker's too.
                assert!(!qat.evaluate(|| loss(step))?.track_op());
                trainer.step(&match is_overlapped && step > 0 {
                    true => during_an_evaluation(&qat, || loss(step))?,
                    false => loss(step)?,
                })?;
            }
            Result::Ok(())
        })?;
        Ok(bits(&net.outputs(&qat)))
    };
    assert_eq!(run(true)?, run(false)?);
    Ok(())
}

#[test]
fn a_loop_that_never_anneals_trains_on_while_the_preparing_thread_evaluates() -> Result<()> {
    let (net, qat) = Net::fresh(&Config::new(Scheme::int(4)), 0)?;
    let mut sgd = SGD::new(qat.vars(), 0.01)?;
    let ((order, orders), (deliver, results)) = (channel(), channel());
    scope(|scope| {
        let (net, order) = (&net, order);
        scope.spawn(move || {
            for step in orders {
                let loss = net.loss(step).unwrap();
                sgd.backward_step(&loss).unwrap();
                deliver.send(loss.track_op()).unwrap();
            }
        });
        let learns = |step| order.send(step).map(|()| results.recv().unwrap()).unwrap();
        assert!(learns(0) && qat.evaluate(|| learns(1)));
    });
    Ok(())
}
