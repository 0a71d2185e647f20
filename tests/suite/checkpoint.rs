//! Stopping and resuming.

use candle_core::Result;
use candle_qat::{Config, Method, Precision, Ramp, Scaling, Schedule, Scheme, Trainer};

use crate::support::*;

/// Every kind of state at once.
pub fn rich_config() -> Config {
    Config::new(
        Scheme::uint(3)
            .asymmetric()
            .precision(Precision::F16)
            .scaling(Scaling::Learned),
    )
    .weights_for("second", Scheme::ternary())
    .activations(Scheme::int(6).asymmetric())
    .activations_for("second", Scheme::uint(4).scaling(Scaling::Tracked(0.1)))
    .learned_sharpness()
}

#[test]
fn a_resumed_run_ends_bit_for_bit_like_an_unbroken_one() -> Result<()> {
    let (folder, path) = scratch("run.safetensors");
    let schedule = Schedule::new(30)
        .ramp(Ramp::Cosine)
        .grid_rate(0.1 / 3.0)
        .betas(0.7, 0.9);
    for config in [rich_config(), rich_config().method(Method::Ste)] {
        let mut endings = Vec::new();
        for stop in [30, 0, 11, 28] {
            let (net, qat) = Net::calibrated(&config, 0)?;
            let mut trainer = Trainer::new(&qat, schedule.clone())?;
            net.train(&mut trainer, stop)?;
            trainer.save(&path)?;

            let (net, qat) = Net::fresh(&config, 1)?;
            let mut trainer = Trainer::new(&qat, Schedule::new(1))?;
            trainer.load(&path)?;
            net.train(&mut trainer, 30)?;
            trainer.save(&path)?;
            endings.push(std::fs::read(&path)?);
        }
        assert!(endings.iter().all(|ending| *ending == endings[0]));
    }
    assert_eq!(folder.path().read_dir()?.count(), 1);
    Ok(())
}

#[test]
fn a_failed_load_changes_nothing() -> Result<()> {
    let (folder, path) = scratch("other.safetensors");
    let (net, qat) = Net::calibrated(&rich_config(), 0)?;
    let mut trainer = Trainer::new(&qat, Schedule::new(10))?;
    trainer.save(&path)?;
    // The tensor that is read last is the one that does not fit.
    std::fs::write(
        &path,
        with_header(&std::fs::read(&path)?, |header| {
            header["second/scale"]["shape"] = serde_json::json!([1, 1])
        }),
    )?;
    net.train(&mut trainer, 4)?;
    let snapshot = |trainer: &Trainer| {
        trainer
            .save(folder.path().join("now"))
            .map(|()| std::fs::read(folder.path().join("now")).unwrap())
    };
    let before = snapshot(&trainer)?;
    assert_refused(
        trainer.load(&path),
        &["other.safetensors", "second/scale", "shape"],
    );
    assert!(snapshot(&trainer)? == before);

    let (_, other) = Net::fresh(&Config::new(Scheme::int(4)), 0)?;
    assert_refused(
        Trainer::new(&other, Schedule::new(1))?.load(folder.path().join("now")),
        &["another configuration"],
    );
    Ok(())
}

#[test]
fn a_kill_during_a_save_leaves_the_earlier_file_whole() -> Result<()> {
    let (_, qat) = lone_weight(Config::float(), &random(&[500, 1000], 1))?;
    let mut trainer = Trainer::new(&qat, Schedule::new(1))?;
    if let Some(path) = child_path() {
        return (0..2000).try_for_each(|_| trainer.save(&path));
    }
    let (folder, path) = scratch("run.safetensors");
    trainer.save(&path)?;
    // A temporary file that is left behind shows that a kill fell inside a save.
    let interrupted = || folder.path().read_dir().unwrap().count() > 1;
    for _ in 0..50 {
        let mut saver = child(
            "checkpoint::a_kill_during_a_save_leaves_the_earlier_file_whole",
            &path,
        )
        .spawn()?;
        while !interrupted() && saver.try_wait()?.is_none() {
            std::thread::yield_now();
        }
        saver.kill()?;
        saver.wait()?;
        trainer.load(&path)?;
        if interrupted() {
            return Ok(());
        }
    }
    panic!("no kill fell inside a save");
}
