//! Files that a release wrote must open in every later one. Never regenerate these fixtures:
//! add new ones beside them when a format's version rises.

use candle_core::{DType, Module, Result};
use candle_nn::VarBuilder;
use candle_qat::{Config, Qat, Schedule, Scheme, Trainer};

use crate::checkpoint::rich_config;
use crate::support::*;

#[allow(dead_code)]
#[path = "../../examples/common/data.rs"]
mod data;
#[path = "../../examples/common/idx.rs"]
pub mod idx;
#[allow(dead_code)]
#[path = "../../examples/common/mlp.rs"]
mod mlp;

#[test]
fn version_1_files_give_their_recorded_outputs() -> Result<()> {
    let recorded = tensors_in(&in_repository("tests/fixtures/v1/outputs.safetensors"));
    let (packed, _) = Qat::load(
        in_repository("tests/fixtures/v1/packed.safetensors"),
        CPU,
        Net::new,
    )?;
    assert_near(
        &flat(&packed.forward(&recorded["inputs"])?),
        &flat(&recorded["outputs"]),
        1e-5,
    );

    let (net, qat) = Net::fresh(&rich_config(), 1)?;
    let mut trainer = Trainer::new(&qat, Schedule::new(1))?;
    trainer.load(in_repository("tests/fixtures/v1/checkpoint.safetensors"))?;
    assert_eq!(trainer.steps_done(), 10);
    assert_near(
        &flat(&qat.evaluate(|| net.forward(&recorded["inputs"]))?),
        &flat(&recorded["outputs"]),
        1e-5,
    );
    net.train(&mut trainer, 20)?;
    assert!(trainer.is_finished());
    Ok(())
}

#[test]
fn a_version_1_checkpoint_with_lora_loads_and_trains_to_its_recorded_end() -> Result<()> {
    let fixture = |name| in_repository(&format!("tests/fixtures/v1/lora-{name}.safetensors"));
    let recorded = tensors_in(&fixture("outputs"));
    let config = Config::new(Scheme::int(3)).freeze("first").lora("*", 2);
    let (net, qat) = Net::fresh(&config, 1)?;
    let mut trainer = Trainer::new(&qat, Schedule::new(1))?;
    trainer.load(fixture("checkpoint"))?;
    let outputs = || qat.evaluate(|| net.forward(&recorded["inputs"]));
    assert_eq!(trainer.steps_done(), 20);
    assert_near(&flat(&outputs()?), &flat(&recorded["outputs"]), 1e-5);
    net.train(&mut trainer, 40)?;
    assert!(trainer.is_finished());
    assert_near(&flat(&outputs()?), &flat(&recorded["final_outputs"]), 1e-3);
    Ok(())
}

#[test]
fn the_shipped_models_score_as_their_card_says() -> anyhow::Result<()> {
    let ((_, test), build) = (data::digits(CPU)?, mlp::Mlp::builder(64, 40));
    let vb = VarBuilder::from_buffered_safetensors(
        std::fs::read(in_repository("models/float.safetensors"))?,
        DType::F32,
        CPU,
    )?;
    let models = [
        ("float", Qat::prepare(Config::float(), vb, build)?.0),
        (
            "sigmoid",
            Qat::load(in_repository("models/sigmoid.safetensors"), CPU, build)?.0,
        ),
    ];
    let card = std::fs::read_to_string(in_repository("models/README.md"))?;
    for (name, model) in models {
        let accuracy = test.accuracy(|x| model.forward(x))?;
        let row = card
            .lines()
            .find(|line| line.starts_with(&format!("| `{name}.safetensors`")))
            .unwrap();
        assert!(
            accuracy >= 95.0 && row.contains(&format!("{accuracy:.2}%")),
            "{name} scores {accuracy}"
        );
    }
    Ok(())
}
