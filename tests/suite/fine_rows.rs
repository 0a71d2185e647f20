//! A vocabulary whose commonest rows have a finer grid, from `Compress` to every way of using it.

use candle_core::{Module, Result, Tensor};
use candle_nn::VarBuilder;
use candle_qat::compress::Report;
use candle_qat::*;
use rand::{Rng, SeedableRng};

use crate::support::*;
use crate::team::agreed;

const ROWS: usize = 1600;
const WIDTH: usize = 32;
const SIZE: u64 = 28_000;

struct Model {
    table: nn::Embedding,
    body: nn::Linear,
    head: nn::Linear,
}

fn build(qat: &Qat, vb: VarBuilder) -> Result<Model> {
    let table = qat.embedding(ROWS, WIDTH, vb.pp("table"))?;
    Ok(Model {
        head: table.tied_head(qat, vb.pp("head"))?,
        body: qat.linear(WIDTH, WIDTH, vb.pp("body"))?,
        table,
    })
}

fn states(model: &mut Model, tokens: &Tensor) -> Result<Tensor> {
    tokens.apply(&model.table)?.apply(&model.body)
}

/// Nine tokens in ten are among 20 common ones, which lie all over the table.
fn tokens(seed: u64) -> Tensor {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let token = |_| match rng.random_bool(0.9) {
        true => 79 * rng.random_range(0..20u32),
        false => rng.random_range(0..ROWS as u32),
    };
    Tensor::from_iter((0..200).map(token), CPU).unwrap()
}

fn run(compress: Compress) -> Result<(Model, Qat, Report)> {
    compress.steps(12).run(
        seeded_var_builder(0, CPU),
        build,
        &Vec::from_iter((1..17).map(tokens)),
        states,
    )
}

/// The rows of the whole table, and the head's outputs.
fn outputs(model: &Model) -> Result<[Tensor; 2]> {
    let all = Tensor::arange(0, ROWS as u32, CPU)?;
    Ok([
        model.table.forward(&all)?,
        model.head.forward(&random(&[2, 3, WIDTH], 5))?,
    ])
}

fn all_bits(model: &Model, qat: &Qat) -> Result<[Vec<u64>; 2]> {
    Ok(qat.evaluate(|| outputs(model))?.each_ref().map(bits))
}

#[test]
fn common_rows_get_more_bits_and_beat_one_grid_of_a_larger_file() -> Result<()> {
    let (mut model, qat, report) = run(Compress::size(SIZE))?;
    let codes = qat.codes("table.weight")?;
    let fine = codes.fine_rows().unwrap();
    assert!((0..20).all(|common| fine.rows().contains(&(79 * common))));
    assert!(
        report
            .to_string()
            .contains(&format!("{} rows:", fine.rows().len()))
    );
    let even = Config::new(
        Scheme::int(3)
            .signed_scales()
            .granularity(Granularity::Group(8))
            .precision(Precision::F16),
    )
    .weights_for("body", Scheme::int(8));
    let (mut other, other_qat, other_report) = run(Compress::config(even))?;
    assert!(report.bytes <= SIZE && report.bytes < other_report.bytes);
    let float = states(
        &mut Qat::prepare(Config::float(), seeded_var_builder(0, CPU), build)?.0,
        &tokens(99),
    )?;
    let [ours, theirs] = [(&mut model, &qat), (&mut other, &other_qat)].map(|(model, qat)| {
        relative_error(
            &qat.evaluate(|| states(model, &tokens(99))).unwrap(),
            &float,
        )
    });
    assert!(ours < 0.9 * theirs, "{ours} against {theirs}");
    Ok(())
}

#[test]
fn every_reader_gives_the_evaluated_model() -> Result<()> {
    let ((model, qat, report), (_folder, path)) = (run(Compress::size(SIZE))?, scratch("model"));
    qat.export(&path)?;
    assert_eq!(path.metadata()?.len(), report.bytes);
    let (loaded, handle) = Qat::load(&path, CPU, build)?;
    assert!(all_bits(&loaded, &handle)? == all_bits(&model, &qat)?);
    let (packed, packed_handle) = Qat::load_integer(&path, CPU, build)?;
    let ([rows, logits], [expected_rows, expected]) = (outputs(&packed)?, outputs(&loaded)?);
    assert!(
        bits(&rows) == bits(&expected_rows)
            && bits(&packed_handle.tensors()?["table.weight"]) == bits(&rows)
    );
    assert!(relative_error(&logits, &expected) < 0.01);
    for handle in [&handle, &packed_handle] {
        handle.export(path.with_file_name("again"))?;
        assert!(std::fs::read(path.with_file_name("again"))? == std::fs::read(&path)?);
    }
    let stored = qat.export_gguf(path.with_file_name("model.gguf"))?.tensors;
    assert!(
        stored
            .iter()
            .any(|tensor| tensor.name == "table.weight" && tensor.unpacked.is_some())
    );
    Ok(())
}

#[test]
fn training_goes_on_around_them_and_a_checkpoint_keeps_them() -> Result<()> {
    let ((mut model, qat, _), (_folder, path)) = (run(Compress::size(SIZE))?, scratch("model"));
    qat.export(&path)?;
    let before = qat.codes("table.weight")?;
    let mut trainer = Trainer::new(&qat, Schedule::new(20))?;
    let table = qat
        .named_vars()
        .into_iter()
        .find(|(name, _)| name == "table.weight")
        .unwrap()
        .1;
    while !trainer.is_finished() {
        let loss = states(&mut model, &Tensor::arange(0, ROWS as u32, CPU)?)?
            .sqr()?
            .mean_all()?;
        let sizes = flat(&loss.backward()?.get(&table).unwrap().abs()?.sum(1)?);
        assert!(
            before
                .fine_rows()
                .unwrap()
                .rows()
                .iter()
                .all(|&row| sizes[row as usize] == 0.0)
        );
        trainer.step(&loss)?;
    }
    let after = qat.codes("table.weight")?;
    assert!(after.scales() != before.scales());
    assert_eq!(
        after.fine_rows().unwrap().codes().codes(),
        before.fine_rows().unwrap().codes().codes()
    );

    let checkpoint = path.with_file_name("checkpoint");
    trainer.save(&checkpoint)?;
    let (resumed, handle) = Qat::load(&path, CPU, build)?;
    Trainer::new(&handle, Schedule::new(1))?.load(&checkpoint)?;
    assert!(all_bits(&resumed, &handle)? == all_bits(&model, &qat)?);
    Ok(())
}

#[test]
fn ranks_agree_on_them() {
    let has_fine_rows = agreed(2, |team| {
        let (model, qat, report) = run(Compress::size(SIZE).team(team))?;
        Ok((
            report.layers.iter().any(|layer| layer.fine_rows.is_some()),
            all_bits(&model, &qat)?,
        ))
    });
    assert!(has_fine_rows.0);
}

fn fixture(name: &str) -> std::path::PathBuf {
    in_repository(&format!("tests/fixtures/v3/{name}.safetensors"))
}

#[test]
fn a_version_3_file_gives_its_recorded_outputs() -> Result<()> {
    let (recorded, (model, qat)) = (
        tensors_in(&fixture("outputs")),
        Qat::load(fixture("packed"), CPU, build)?,
    );
    assert!(qat.codes("table.weight")?.fine_rows().is_some());
    assert_near(
        &flat(&model.head.forward(&recorded["inputs"])?),
        &flat(&recorded["outputs"]),
        1e-5,
    );
    with_manifest(&std::fs::read(fixture("packed"))?, |manifest| {
        assert_eq!(manifest["version"], 3)
    });
    Ok(())
}

#[test]
fn damaged_fine_rows_are_refused() -> Result<()> {
    let file = std::fs::read(fixture("packed"))?;
    let mut damaged = Vec::from([0, 1, ROWS, usize::MAX].map(|count| {
        with_manifest(&file, |manifest| {
            manifest["weights"]["table.weight"]["fine"]["rows"] = count.into()
        })
    }));
    let (header, tensors) = safetensors::SafeTensors::read_metadata(&file)?;
    let (start, end) = tensors.info("table.weight/fine_rows").unwrap().data_offsets;
    // The first row comes after the second, and the last lies beyond the table.
    for at in [start, end - 4] {
        let mut copy = file.clone();
        copy[8 + header + at..][..4].copy_from_slice(&(ROWS as u32).to_le_bytes());
        damaged.push(copy);
    }
    for bytes in damaged {
        assert_refused(Qat::load_bytes(&bytes, CPU, build), &["table.weight"]);
        assert_refused(
            Qat::load_integer_bytes(bytes, CPU, build),
            &["table.weight"],
        );
    }
    Ok(())
}
