//! Takes unedited models of candle-transformers through all of candle-qat, at small random sizes.

mod memory;
mod models;
mod plausible;
mod speed;
#[path = "../../../src/bin/candle-qat/threads.rs"]
mod threads;

use std::process::ExitCode;

use anyhow::{Result, ensure};
use candle_core::{Device, Tensor};
use candle_nn::VarBuilder;
use candle_qat::{Config, Qat, Schedule, Scheme, Trainer, check_gradients};
use models::{ALL, Architecture};

const STEPS: usize = 40;
/// The models whose heads `setup_project.py` makes into layers. Their embeddings are over half of
/// their values here, so that a float copy shows.
const TIED_HEADS: [&str; 2] = ["t5", "whisper"];

fn error(found: &Tensor, expected: &Tensor) -> Result<f32> {
    let energy = |x: &Tensor| x.detach().sqr()?.sum_all()?.to_scalar::<f32>();
    Ok((energy(&(found - expected)?)? / energy(expected)?).sqrt())
}

/// One row of the table.
fn check(architecture: &Architecture) -> Result<String> {
    let vb = plausible::weights();
    let build = |_: &Qat, vb: VarBuilder<'static>| (architecture.ours)(vb);
    let target = (architecture.stock)(vb.clone())?()?.detach();
    let (mut float, qat) = Qat::prepare(Config::float(), vb.clone(), build)?;
    let (gap, float_bytes) = (error(&float()?, &target)?, qat.summary()?.bytes());
    ensure!(
        gap < 1e-4,
        "in float it differs from the stock model by {gap}"
    );

    let config = architecture
        .frozen
        .iter()
        .fold(Config::new(Scheme::int(3)), |config, name| {
            config.freeze(name)
        });
    let (mut model, qat) = Qat::prepare(config, vb, build)?;
    let before = error(&qat.evaluate(&mut model)?, &target)?;
    check_gradients(qat.named_vars(), &model()?.backward()?)?;
    let mut trainer = Trainer::new(&qat, Schedule::new(STEPS))?;
    while !trainer.is_finished() {
        trainer.step(&candle_nn::loss::mse(&model()?, &target)?)?;
    }

    let folder = tempfile::tempdir()?;
    let file = folder.path().join("model.safetensors");
    qat.export(&file)?;
    let loaded = Qat::load(&file, &Device::Cpu, build)?.0()?;
    let after = error(&loaded, &target)?;
    let (mut packed, handle) = Qat::load_integer(&file, &Device::Cpu, build)?;
    let integer = error(&packed()?, &loaded)?;
    let held = memory::held_by((packed, handle)) as f64 / float_bytes as f64;
    let share = file.metadata()?.len() as f64 / float_bytes as f64;
    ensure!(
        error(&loaded, &qat.evaluate(&mut model)?)? == 0.0,
        "the loaded model is another than the evaluated one"
    );
    ensure!(
        after < before,
        "training took its error from {before} to {after}"
    );
    ensure!(integer < 0.1, "in integers it is off by {integer}");
    ensure!(share < 0.2, "its file has {share:.3} of the float size");
    ensure!(
        held < 0.5 || !TIED_HEADS.contains(&architecture.name),
        "packed, it holds {held:.3} of the float size: its head keeps a float copy"
    );
    let summary = qat.summary()?;
    let noted = summary
        .layers()
        .iter()
        .chain(summary.floats())
        .filter(|row| row.note.is_some());
    Ok(format!(
        "{before:9.3}{after:9.3}{integer:9.3}{share:9.3}{held:9.3}{:9}",
        noted.count()
    ))
}

fn main() -> ExitCode {
    // SAFETY: no other thread has been started.
    unsafe { threads::fit_to_allowance() };
    let (wanted, names): (Vec<_>, Vec<_>) = (
        std::env::args().skip(1).collect(),
        ALL.iter().map(|one| one.name).collect(),
    );
    if let Some((flag, names)) = wanted.split_first()
        && flag == "--speed"
    {
        return speed::run(names)
            .inspect_err(|error| eprintln!("error: {error:#}"))
            .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("error: `{unknown}` is none of {}", names.join(", "));
        return ExitCode::FAILURE;
    }
    println!(
        "{:12}{:>9}{:>9}{:>9}{:>9}{:>9}{:>9}",
        "3 bits", "rounded", "trained", "integer", "size", "memory", "notes"
    );
    let [mut passed, mut failed] = [0; 2];
    for architecture in ALL
        .iter()
        .filter(|one| wanted.is_empty() || wanted.iter().any(|name| name == one.name))
    {
        let outcome = check(architecture);
        *if outcome.is_ok() {
            &mut passed
        } else {
            &mut failed
        } += 1;
        println!(
            "{:12}{}",
            architecture.name,
            outcome.unwrap_or_else(|error| format!("FAILED: {error}"))
        );
    }
    println!("{passed} passed, {failed} failed");
    ExitCode::from(u8::from(failed > 0))
}
