//! Uneven levels: the op against its definition, and a scheme on a table.

use candle_core::{DType, Module, Result, Tensor, Var};
use candle_nn::VarBuilder;
use candle_qat::{
    Calibration, Config, Granularity, Method, Qat, Rounding, Scaling, Schedule, Scheme, Trainer,
    round_sigmoid, round_table,
};
use rand::{Rng, SeedableRng};

use crate::support::*;

/// The value and the slope, summed over every boundary as the definition has it.
fn definition(levels: &[f64], u: f64, k: f64) -> [f64; 2] {
    let terms = levels.windows(2).zip(0..).map(|(pair, n)| {
        let t = k * (u - f64::from(n) - 0.5);
        [1.0 / (1.0 + (-t).exp()), k / (2.0 + 2.0 * t.cosh())]
            .map(|term| (pair[1] - pair[0]) * term)
    });
    terms.fold([levels[0], 0.0], |sums, term| {
        [sums[0] + term[0], sums[1] + term[1]]
    })
}

#[test]
fn the_op_is_its_definition_on_random_tables() -> Result<()> {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
    for count in [2, 3, 16, 256] {
        let mut levels =
            Vec::from_iter((0..count).map(|_| f64::from(rng.random_range(-1f32..1.0))));
        levels.sort_by(f64::total_cmp);
        for (k, (dtype, tolerance)) in [0.01, 1.0, 4.4, 15.0, 17.0, 40.0, 1e4]
            .into_iter()
            .flat_map(|k| [(k, (DType::F32, 1e-6)), (k, (DType::F64, 1e-13))])
        {
            let places =
                Vec::from_iter((0..600).map(|_| rng.random_range(-3.0..count as f32 + 2.0)));
            let u = Var::from_tensor(&Tensor::new(places, CPU)?.to_dtype(dtype)?)?;
            let y = round_table(&u, &levels, k)?;
            let expected = Vec::from_iter(flat(&u).into_iter().map(|u| definition(&levels, u, k)));
            let column = |i: usize| Vec::from_iter(expected.iter().map(|pair| pair[i]));
            assert_near(&flat(&y), &column(0), tolerance);
            assert_near(
                &flat(y.backward()?.get(&u).unwrap()),
                &column(1),
                10.0 * tolerance * k.max(1.0),
            );
        }
    }
    Ok(())
}

#[test]
fn on_even_levels_it_is_the_papers_rounding() -> Result<()> {
    let (u, levels) = (
        random(&[500], 1).affine(3.0, 50.0)?.to_dtype(DType::F64)?,
        Vec::from_iter((0..100).map(f64::from)),
    );
    for k in [2.0, 10.0, 100.0] {
        assert_near(
            &flat(&round_table(&u, &levels, k)?),
            &flat(&round_sigmoid(&u, k)?),
            1e-12,
        );
    }
    Ok(())
}

#[test]
fn odd_values_have_limits_and_bad_tables_are_refused() -> Result<()> {
    let u = Var::new(
        &[f32::NEG_INFINITY, -1e30, 1e30, f32::INFINITY, f32::NAN],
        CPU,
    )?;
    let y = round_table(&u, &[-1.0, 0.5, 3.0], 10.0)?;
    let [values, slopes] = [flat(&y), flat(y.backward()?.get(&u).unwrap())];
    assert_eq!(
        [&values[..4], &slopes[..4]],
        [[-1.0, -1.0, 3.0, 3.0], [0.0; 4]]
    );
    assert!(values[4].is_nan() && slopes[4].is_nan());

    assert_refused(round_table(&u, &[1.0], 10.0), &["1 levels", "2 to 256"]);
    assert_refused(round_table(&u, &[1.0, 1.0], 10.0), &["rise"]);
    assert_refused(round_table(&u, &[1.0, f64::NAN], 10.0), &["finite"]);
    assert_refused(round_table(&u, &[0.0, 1.0], 0.0), &["positive"]);
    assert_refused(Scheme::table(&[0.0; 17]), &["17 levels", "2 to 16"]);
    for levels in [[0.0, 1.0], [1.0, -1.0], [-1.0, f32::INFINITY]] {
        assert_refused(Scheme::table(&levels), &["rise from below 0"]);
    }
    for (config, words) in [
        (Config::new(Scheme::nf4().asymmetric()), "leave out"),
        (
            Config::new(Scheme::nf4()).method(Method::Normalized),
            "sigmoid rounding or STE",
        ),
        (Config::float().activations(Scheme::nf4()), "for weights"),
    ] {
        assert_refused(Net::fresh(&config, 0), &["first", words]);
    }
    let (net, qat) = Net::fresh(&Config::new(Scheme::nf4()), 0)?;
    qat.set_rounding(Rounding::Normalized { k: 5.0 })?;
    assert_refused(net.loss(0), &["first", "uneven levels"]);
    Ok(())
}

#[test]
fn a_weight_goes_to_the_nearest_level_and_nf4_beats_int4_on_normal_values() -> Result<()> {
    let (values, group) = (random(&[16, 256], 2), Granularity::Group(64));
    let (weight, qat) = lone_weight(
        Config::new(
            Scheme::nf4()
                .granularity(group)
                .calibration(Calibration::MinMax),
        ),
        &values,
    )?;
    let (codes, found) = (qat.codes("layer.weight")?, flat(&weight.tensor()?));
    let (table, indices) = (codes.table().unwrap(), codes.codes());
    for (at, value) in flat(&values).into_iter().enumerate() {
        let scale = codes.scales()[at / 64];
        let distance = |level: &f32| (f64::from(level * scale) - value).abs();
        let nearest = table
            .iter()
            .min_by(|a, b| distance(a).total_cmp(&distance(b)))
            .unwrap();
        assert_eq!(
            (found[at], table[indices[at] as usize]),
            ((nearest * scale).into(), *nearest)
        );
    }
    let error = |scheme: Scheme| {
        Result::Ok(relative_error(
            &lone_weight(Config::new(scheme.granularity(group)), &values)?
                .0
                .tensor()?,
            &values,
        ))
    };
    assert!(error(Scheme::nf4())? < 0.95 * error(Scheme::int(4))?);
    let summary = qat.summary()?.to_string();
    assert!(summary.contains("a table of 16 levels"), "{summary}");
    Ok(())
}

fn four_levels() -> Config {
    Config::new(
        Scheme::table(&[-1.5, -0.45, 0.4, 1.25])
            .unwrap()
            .signed_scales(),
    )
}

#[test]
fn a_table_trains_and_its_file_gives_the_same_bits() -> Result<()> {
    let learned = Scheme::nf4().scaling(Scaling::Learned);
    for config in [
        four_levels(),
        four_levels().method(Method::Ste),
        four_levels()
            .weights_for("second", learned)
            .learned_sharpness(),
    ] {
        let ((net, qat), (_folder, path)) = (Net::fresh(&config, 1)?, scratch("packed"));
        let loss = || qat.evaluate(|| net.loss(9999))?.to_scalar::<f32>();
        let before = loss()?;
        net.train(&mut Trainer::new(&qat, Schedule::new(300))?, 300)?;
        assert!(loss()? < 0.3 * before, "{} of {before}", loss()?);
        qat.export(&path)?;
        let (loaded, again) = Qat::load(&path, CPU, Net::new)?;
        assert_eq!(bits(&loaded.outputs(&again)), bits(&net.outputs(&qat)));
        let (copy, carried) = Qat::prepare(
            config,
            VarBuilder::from_tensors(qat.tensors()?, DType::F32, CPU),
            Net::new,
        )?;
        assert!(relative_error(&copy.outputs(&carried), &net.outputs(&qat)) < 1e-6);

        let (integer, packed) = Qat::load_integer(&path, CPU, Net::new)?;
        let error = relative_error(&integer.outputs(&packed), &net.outputs(&qat));
        assert!(error > 0.0 && error < 0.015, "{error}");
        let report = qat.export_gguf(path.with_extension("gguf"))?.to_string();
        assert!(report.contains("no type with uneven levels"), "{report}");
    }
    Ok(())
}

#[test]
fn only_a_file_with_a_table_has_version_2() -> Result<()> {
    for (config, version) in [(four_levels(), 2), (Config::new(Scheme::int(2)), 1)] {
        let ((_, qat), (_folder, path)) = (Net::fresh(&config, 1)?, scratch("packed"));
        qat.export(&path)?;
        Trainer::new(&qat, Schedule::new(1))?.save(path.with_file_name("checkpoint"))?;
        for name in ["packed", "checkpoint"] {
            with_manifest(&std::fs::read(path.with_file_name(name))?, |manifest| {
                assert_eq!(manifest["version"], version)
            });
        }
    }
    Ok(())
}

#[test]
fn version_2_files_give_their_recorded_outputs() -> Result<()> {
    let fixture = |name: &str| in_repository(&format!("tests/fixtures/v2/{name}.safetensors"));
    let (recorded, (packed, _)) = (
        tensors_in(&fixture("outputs")),
        Qat::load(fixture("packed"), CPU, Net::new)?,
    );
    let (net, qat) = Net::fresh(&four_levels(), 2)?;
    let mut trainer = Trainer::new(&qat, Schedule::new(1))?;
    trainer.load(fixture("checkpoint"))?;
    for model in [&packed, &net] {
        assert_near(
            &flat(&qat.evaluate(|| model.forward(&recorded["inputs"]))?),
            &flat(&recorded["outputs"]),
            1e-5,
        );
    }
    net.train(&mut trainer, 20)
}
