//! One call that makes a pretrained model small, and its report.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use candle_core::{D, DType, Result, Tensor};
use candle_nn::{VarBuilder, VarMap};
use candle_qat::compress::{Loss, Report, Stage, Target};
use candle_qat::*;

use crate::support::*;
use crate::team::agreed;

/// The output hardly depends on `faint`, no group size divides a row of `first`, and no sample runs `idle`.
struct Model {
    first: nn::Linear,
    loud: nn::Linear,
    faint: nn::Linear,
    head: nn::Linear,
    _idle: nn::Linear,
}

fn build(qat: &Qat, vb: VarBuilder) -> Result<Model> {
    Ok(Model {
        first: qat.linear(100, 128, vb.pp("first"))?,
        loud: qat.linear(128, 128, vb.pp("loud"))?,
        faint: qat.linear(128, 128, vb.pp("faint"))?,
        head: qat.linear(128, 24, vb.pp("head"))?,
        _idle: qat.linear(32, 8, vb.pp("idle"))?,
    })
}

fn forward(model: &mut Model, x: &Tensor) -> Result<Tensor> {
    let x = x.apply(&model.first)?.tanh()?;
    let sum = (x.apply(&model.loud)? + (x.apply(&model.faint)? * 0.02)?)?;
    sum.tanh()?.apply(&model.head)
}

fn weights() -> VarBuilder<'static> {
    seeded_var_builder(0, CPU)
}

/// Its columns go together, as those of real inputs do.
fn sample(seed: u64) -> Tensor {
    let shared = random(&[48, 12], seed).matmul(&random(&[12, 100], 0));
    ((shared.unwrap() * 0.2).unwrap() + (random(&[48, 100], seed + 500) * 0.1).unwrap()).unwrap()
}

fn samples() -> Vec<Tensor> {
    (1..25).map(sample).collect()
}

fn run(compress: Compress) -> Result<(Model, Qat, Report)> {
    compress.run(weights(), build, &samples(), forward)
}

fn fresh_inputs() -> Tensor {
    Tensor::cat(&Vec::from_iter((100..108).map(sample)), 0).unwrap()
}

fn float_outputs(x: &Tensor) -> Result<Tensor> {
    forward(&mut Qat::prepare(Config::float(), weights(), build)?.0, x)
}

/// The size of the exported file, and its outputs for fresh inputs.
fn exported(qat: &Qat) -> Result<(u64, Tensor)> {
    let (_folder, path) = scratch("model.safetensors");
    qat.export(&path)?;
    let outputs = forward(&mut Qat::load(&path, CPU, build)?.0, &fresh_inputs())?;
    Ok((path.metadata()?.len(), outputs))
}

fn squared_error(outputs: &Tensor) -> Result<f64> {
    let (found, float) = (flat(outputs), flat(&float_outputs(&fresh_inputs())?));
    let error: f64 = found.iter().zip(&float).map(|(a, b)| (a - b).powi(2)).sum();
    Ok(error / float.iter().map(|x| x * x).sum::<f64>())
}

fn layer<'a>(report: &'a Report, name: &str) -> &'a compress::LayerReport {
    report
        .layers
        .iter()
        .find(|layer| layer.name == name)
        .unwrap()
}

#[test]
fn it_beats_one_grid_for_all_in_the_same_size_and_reports_what_the_file_does() -> Result<()> {
    let (mut model, qat) = Qat::prepare(Config::new(Scheme::int(4)), weights(), build)?;
    qat.calibrate(|| forward(&mut model, &sample(1)).map(drop))?;
    let (size, outputs) = exported(&qat)?;
    let plain = squared_error(&outputs)?;
    for method in [Method::Sigmoid, Method::Normalized, Method::Ste] {
        let (mut model, qat, report) = run(Compress::size(size).steps(32).method(method))?;
        let (bytes, outputs) = exported(&qat)?;
        let error = squared_error(&outputs)?;
        assert!(bytes == report.bytes && (size * 9 / 10..=size).contains(&bytes));
        assert!(error < plain / 5.0, "{method:?}: {error} against {plain}");
        assert!((report.error / error - 1.0).abs() < 0.25, "{report}");
        assert!(report.error < report.untuned_error / 2.0, "{report}");
        assert_near(
            &flat(&forward(&mut model, &fresh_inputs())?),
            &flat(&outputs),
            1e-5,
        );
        let [loud, faint] = ["loud.weight", "faint.weight"].map(|name| layer(&report, name));
        assert!(loud.bytes > 2 * faint.bytes, "{report}");
    }
    Ok(())
}

#[test]
fn a_file_keeps_to_its_bits_and_its_error_falls_with_them() -> Result<()> {
    let values = 101 * 128 + 2 * 129 * 128 + 129 * 24 + 33 * 8;
    let mut last = f64::INFINITY;
    for wanted in [2.9, 3.5, 4.25, 6.0] {
        let (_, qat, report) = run(Compress::bits(wanted).steps(8))?;
        let (bytes, outputs) = exported(&qat)?;
        let (found, error) = (8.0 * bytes as f64 / values as f64, squared_error(&outputs)?);
        assert!(
            found <= wanted && found > 0.9 * wanted,
            "{found} for {wanted}"
        );
        assert!((report.bits_per_weight - found).abs() < 1e-9 && error < last);
        last = error;
    }
    Ok(())
}

#[test]
fn the_report_names_the_cause_of_the_error_and_what_got_no_gradient() -> Result<()> {
    let config = Config::new(Scheme::int(8)).weights_for("loud", Scheme::int(2));
    let (.., report) = run(Compress::config(config).steps(8))?;
    let (top, printed) = (&report.layers[0], report.to_string());
    assert!(
        top.name == "loud.weight" && top.share.unwrap() > 0.9,
        "{report}"
    );
    assert_eq!(layer(&report, "idle.weight").share, None);
    assert!(report.notes.iter().any(|note| note.contains("idle.weight")));
    assert!(
        printed.lines().nth(1).unwrap().starts_with("loud.weight")
            && printed.contains("idle.weight")
    );
    let json = serde_json::to_value(&report).unwrap();
    assert!(json["bytes"] == report.bytes && json["layers"][0]["name"] == "loud.weight");
    Ok(())
}

#[test]
fn the_reported_divergence_is_that_of_the_definition() -> Result<()> {
    let (mut model, qat, report) = run(Compress::bits(3.0).steps(16).loss(Loss::Kl))?;
    let log_shares =
        |logits: Tensor| flat(&candle_nn::ops::log_softmax(&logits, D::Minus1).unwrap());
    let (x, before) = (fresh_inputs(), exported(&qat)?.1);
    let (p, q) = (log_shares(float_outputs(&x)?), log_shares(before.clone()));
    let sum: f64 = p.iter().zip(&q).map(|(p, q)| p.exp() * (p - q)).sum();
    let (expected, parts) = (
        sum / x.dim(0)? as f64,
        [x.narrow(0, 0, 5)?, x.narrow(0, 5, x.dim(0)? - 5)?],
    );
    let measured = Report::measure(
        (&mut model, &qat),
        weights(),
        build,
        &parts,
        forward,
        Loss::Kl,
    )?;
    assert!((measured.error / expected - 1.0).abs() < 1e-2, "{measured}");
    assert!((report.error / expected - 1.0).abs() < 0.25, "{report}");
    assert!(measured.bytes == report.bytes && measured.untuned_error > measured.error);
    assert_eq!(bits(&exported(&qat)?.1), bits(&before));
    Ok(())
}

#[test]
fn a_broken_model_of_the_users_own_is_reported_as_such() -> Result<()> {
    let config = Config::new(Scheme::int(2).granularity(Granularity::Tensor));
    let (mut model, qat) = Qat::prepare(config, weights(), build)?;
    let report = Report::measure(
        (&mut model, &qat),
        weights(),
        build,
        &[fresh_inputs()],
        forward,
        Loss::SquaredError,
    )?;
    assert!((report.error / squared_error(&exported(&qat)?.1)? - 1.0).abs() < 1e-3);
    assert!(
        report.to_string().contains("far from the float model's"),
        "{report}"
    );
    Ok(())
}

#[test]
fn a_seed_and_a_number_of_steps_repeat_exactly() -> Result<()> {
    let outputs = |seed| {
        Result::Ok(bits(
            &exported(&run(Compress::bits(3.0).steps(12).seed(seed))?.1)?.1,
        ))
    };
    let first = outputs(3)?;
    assert!(first == outputs(3)? && first != outputs(4)?);
    Ok(())
}

#[test]
fn a_configuration_keeps_its_grids_and_the_result_trains_on() -> Result<()> {
    let grid = Scheme::int(3).asymmetric();
    let config = Config::new(grid)
        .activations(Scheme::int(8))
        .exclude("idle")
        .freeze("faint");
    let (mut model, qat, report) = run(Compress::config(config.clone()).steps(32))?;
    let schemes =
        |qat: &Qat| Vec::from_iter(qat.summary().unwrap().layers().iter().map(|row| row.scheme));
    assert_eq!(
        schemes(&qat),
        schemes(&Qat::prepare(config, weights(), build)?.1)
    );
    let tuned = squared_error(&exported(&qat)?.1)?;
    assert!(tuned < report.untuned_error / 2.0, "{tuned}\n{report}");

    let mut trainer = Trainer::new(&qat, Schedule::new(20))?;
    for x in &samples()[..20] {
        trainer.step(&candle_nn::loss::mse(
            &forward(&mut model, x)?,
            &float_outputs(x)?.detach(),
        )?)?;
    }
    let trained = squared_error(&exported(&qat)?.1)?;
    assert!(
        trained != tuned && trained < report.untuned_error,
        "{trained}\n{report}"
    );
    Ok(())
}

#[test]
fn the_users_variables_stay_as_they_are() -> Result<()> {
    let map = VarMap::new();
    let vb = VarBuilder::from_varmap(&map, DType::F32, CPU);
    Qat::prepare(Config::float(), vb.clone(), build)?;
    let values = || {
        HashMap::<_, _>::from_iter(
            map.data()
                .lock()
                .unwrap()
                .iter()
                .map(|(name, var)| (name.clone(), bits(var))),
        )
    };
    let before = values();
    let (.., report) = Compress::bits(4.0)
        .steps(8)
        .run(vb, build, &samples(), forward)?;
    assert!(values() == before && report.error < report.untuned_error);
    Ok(())
}

#[test]
fn a_gguf_file_holds_what_was_chosen_for_it() -> Result<()> {
    let layers = |qat: &Qat, vb: VarBuilder| {
        let sizes = [(100, 256), (256, 256), (256, 32), (32, 8)]
            .into_iter()
            .enumerate();
        sizes
            .map(|(at, (inputs, outputs))| qat.linear(inputs, outputs, vb.pp(at)))
            .collect::<Result<Vec<_>>>()
    };
    let through = |layers: &mut Vec<nn::Linear>, x: &Tensor| {
        layers
            .iter()
            .try_fold(x.clone(), |x, layer| x.apply(layer)?.tanh())
    };
    let (_folder, path) = scratch("model.gguf");
    for size in [135_000, 150_000, 175_000] {
        let compress = Compress::size(size).target(Target::Gguf).steps(8);
        let (_, qat, report) = compress.run(weights(), layers, &samples(), through)?;
        let written = qat.export_gguf(&path)?;
        assert!(
            written
                .tensors
                .iter()
                .all(|tensor| tensor.unpacked.is_none())
        );
        assert!(path.metadata()?.len() == report.bytes && report.bytes <= size);
        assert!(
            report.layers.len() == 3 && report.notes[0].contains("0.weight"),
            "{report}"
        );
    }
    let compress = Compress::config(Config::new(Scheme::int(4))).target(Target::Gguf);
    assert_refused(
        compress.run(weights(), layers, &samples(), through),
        &["GGUF", "floats"],
    );
    Ok(())
}

#[test]
fn a_tied_table_is_counted_once_and_serves_tokens_that_no_sample_had() -> Result<()> {
    type Tied = (nn::Embedding, nn::Linear, nn::Linear);
    let layers = |qat: &Qat, vb: VarBuilder| {
        let table = qat.embedding(2000, 32, vb.pp("table"))?;
        let head = table.tied_head(qat, vb.pp("head"))?;
        Ok((table, qat.linear(32, 32, vb.pp("body"))?, head))
    };
    let logits = |(table, body, head): &mut Tied, ids: &Tensor| {
        (ids.apply(table)?.apply(body)? * 0.3)?.apply(head)
    };
    let ids = |from: u32| Tensor::arange(from, from + 16, CPU).unwrap();
    let seen = Vec::from_iter((0..12).map(|at| ids(16 * at)));
    let compress = Compress::bits(5.0).loss(Loss::Kl).steps(8);
    let (mut model, qat, report) = compress.run(weights(), layers, &seen, logits)?;
    assert!(report.layers.len() == 2 && report.bytes <= 5 * (2033 * 32) / 8);
    let unseen = Report::measure(
        (&mut model, &qat),
        weights(),
        layers,
        &[ids(1000), ids(1500)],
        logits,
        Loss::Kl,
    )?;
    assert!(unseen.error < 2.0 * report.error, "{unseen}\n{report}");
    Ok(())
}

#[test]
fn all_ranks_get_one_model_that_is_as_good() -> Result<()> {
    let error = |ranks| {
        let outputs = agreed(ranks, |team| {
            let (mut model, _, report) = run(Compress::bits(3.5).steps(24).team(team))?;
            Ok((flat(&forward(&mut model, &fresh_inputs())?), report))
        });
        squared_error(&Tensor::new(outputs.0, CPU)?)
    };
    let (alone, together) = (error(1)?, error(3)?);
    assert!(together < 1.2 * alone, "{together} against {alone}");
    Ok(())
}

#[test]
fn progress_goes_through_the_stages_to_the_end_on_any_budget() -> Result<()> {
    for compress in [
        Compress::bits(4.0).steps(8),
        Compress::bits(4.0).time(Duration::ZERO),
    ] {
        let seen = Rc::new(RefCell::new(Vec::new()));
        let log = seen.clone();
        let (.., report) = run(compress.progress(move |progress| log.borrow_mut().push(progress)))?;
        let (seen, last) = (seen.take(), report.error);
        assert!(seen.is_sorted_by(|a, b| a.done <= b.done) && last < 0.1);
        assert_eq!(seen[0].stage, Stage::Sensitivity);
        let end = seen.last().unwrap();
        assert_eq!(
            (end.stage, end.done, end.left),
            (Stage::Report, 1.0, Duration::ZERO)
        );
    }
    Ok(())
}

#[test]
fn what_cannot_work_is_refused_before_the_work_with_the_remedy() -> Result<()> {
    let early = |compress: Compress| {
        compress
            .steps(8)
            .progress(|progress| assert_eq!(progress.stage, Stage::Sensitivity))
    };
    let with = |samples: &[Tensor], forward: &dyn Fn(&mut Model, &Tensor) -> Result<Tensor>| {
        early(Compress::bits(4.0)).run(weights(), build, samples, forward)
    };
    let too_small = run(early(Compress::size(5000))).err().unwrap().to_string();
    let smallest = too_small
        .split("file has ")
        .nth(1)
        .unwrap()
        .split(',')
        .next()
        .unwrap();
    let smallest: u64 = smallest.parse().unwrap();
    assert_eq!(run(Compress::size(smallest).steps(1))?.2.bytes, smallest);
    assert_refused(
        run(early(Compress::size(smallest - 1))),
        &["ask for at least"],
    );
    assert_refused(run(Compress::bits(f64::NAN)), &["NaN bits"]);
    assert_refused(run(Compress::bits(4.0).steps(0)), &["0 steps"]);
    assert_refused(
        with(&samples()[..3], &forward),
        &["3 samples", "at least 4"],
    );
    for at in [0, 7, 23] {
        let mut samples = samples();
        samples[at] = (&samples[at] * f64::NAN)?;
        assert_refused(with(&samples, &forward), &[&format!("sample {at}"), "NaN"]);
    }
    assert_refused(
        with(&samples(), &|model, x| Ok(forward(model, x)?.detach())),
        &["no gradient", "detach"],
    );
    assert_refused(
        with(&samples(), &|model, x| forward(model, x)?.argmax(1)),
        &["U32", "logits"],
    );
    assert_refused(
        with(&samples(), &|model, x| {
            candle_nn::ops::dropout(&forward(model, x)?, 0.5)
        }),
        &["two outputs", "dropout"],
    );
    Ok(())
}

#[test]
fn every_kind_of_grid_is_tuned_or_named_as_untuned() -> Result<()> {
    let grouped = |scheme: Scheme| scheme.granularity(Granularity::Group(4));
    for scheme in [
        Scheme::ternary(),
        Scheme::nf4(),
        Scheme::int(3).narrow().granularity(Granularity::Tensor),
        Scheme::int(3).scaling(Scaling::Learned),
        Scheme::int(3)
            .scaling(Scaling::Fixed)
            .calibration(Calibration::MinMax),
        grouped(Scheme::uint(2).asymmetric().precision(Precision::Bf16)),
    ] {
        let (_, qat, report) = run(Compress::config(Config::new(scheme)).steps(8))?;
        let error = squared_error(&exported(&qat)?.1)?;
        assert!(
            error < 0.7 * report.untuned_error,
            "{scheme}: {error}\n{report}"
        );
    }
    let dynamic = Scheme::int(4).scaling(Scaling::Dynamic);
    let config = Config::new(Scheme::int(4)).weights_for("loud", dynamic);
    let report = run(Compress::config(config).steps(8))?.2.to_string();
    assert!(report.contains("dynamic: loud.weight"), "{report}");
    Ok(())
}

#[test]
fn a_convolution_with_a_folded_norm_gets_a_group_that_fits() -> Result<()> {
    let layers = |qat: &Qat, vb: VarBuilder| {
        let conv = qat.conv2d(3, 32, 7, Default::default(), vb.pp("conv"))?;
        let conv = qat.batch_norm(conv, 1e-5, vb.pp("norm"))?;
        Ok((conv, qat.linear(32, 10, vb.pp("head"))?))
    };
    // Their pixels go together, as those of real photographs do.
    let photo =
        |seed| random(&[32, 3, 9, 9], seed).broadcast_add(&random(&[32, 3, 1, 1], seed + 100));
    let photos = (0..24).map(photo).collect::<Result<Vec<_>>>()?;
    let (_, qat, report) =
        Compress::bits(7.0)
            .steps(8)
            .run(weights(), layers, &photos, |(conv, head), x| {
                x.apply_t(conv, false)?.relu()?.mean((2, 3))?.apply(head)
            })?;
    assert!(
        report.error < report.untuned_error && report.error < 0.01,
        "{report}"
    );
    assert_eq!(
        qat.codes("conv.weight")?.dequantize(CPU)?.dims(),
        [32, 3, 7, 7]
    );
    Ok(())
}
