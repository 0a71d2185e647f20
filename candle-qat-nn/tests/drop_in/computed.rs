//! Tensors that a constructor computes for its layers, in files and under threads.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use candle_core::quantized::{GgmlDType, gguf_file};
use candle_core::{DType, Module, Result, Tensor};
use candle_nn::{RNN, VarBuilder, VarMap};
use candle_qat::nn::drop_in::Float;
use candle_qat::{
    Config, Granularity, Precision, Qat, Schedule, Scheme, Trainer, seeded_var_builder,
};
use candle_qat_nn as nn;

use crate::{Build, CPU, Model, NORMAL, error, flat, on, random};

#[track_caller]
fn assert_refused<T>(outcome: Result<T>, words: &[&str]) {
    let message = outcome.err().expect("no error").to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../tests/fixtures/v1/{name}.safetensors"))
}

/// Layers that candle-qat-nn only re-exports, and after them layers of computed tensors.
fn recurrent_then_computed(vb: VarBuilder) -> Result<Model> {
    let prelu = nn::prelu(Some(8), vb.pp("prelu"))?;
    let lstm = nn::lstm(8, 8, Default::default(), vb.pp("lstm"))?;
    let gru = nn::gru(8, 8, Default::default(), vb.pp("gru"))?;
    let weights = vb.get_with_hints((24, 8), "in_proj_weight", NORMAL)?;
    let biases = vb.get_with_hints(24, "in_proj_bias", NORMAL)?;
    let parts = weights.chunk(3, 0)?.into_iter().zip(biases.chunk(3, 0)?);
    let parts: Vec<_> = parts.map(|(w, b)| nn::Linear::new(w, Some(b))).collect();
    let norm = nn::RmsNorm::new((vb.get_with_hints(8, "gain", NORMAL)? + 1.0)?, 1e-5);
    let group = nn::group_norm(2, 8, 1e-5, vb.pp("gn"))?;
    let batch = nn::batch_norm(8, 1e-5, vb.pp("bn"))?;
    let out = nn::Linear::new(vb.get_with_hints((8, 4), "out", NORMAL)?.t()?, None);
    let x = random(&[5, 8], 1);
    Ok(Box::new(move || {
        let x = lstm.step(&prelu.forward(&x)?, &lstm.zero_state(5)?)?.h;
        let x = gru.step(&x, &gru.zero_state(5)?)?.h;
        let x = ((x.apply(&parts[0])? * x.apply(&parts[1])?)? - x.apply(&parts[2])?)?;
        let x = x.apply(&norm)?.unsqueeze(2)?.apply(&group)?.squeeze(2)?;
        x.apply_t(&batch, false)?.apply(&out)
    }))
}

/// Never write this fixture again: it pins which layers a file counts.
#[test]
fn a_version_1_file_loads_whichever_further_layers_take_over_their_tensors() -> Result<()> {
    let recorded = candle_core::safetensors::load(fixture("call-order-outputs"), CPU)?;
    for takes_over in [&[][..], &["prelu.weight", "lstm.weight_ih_l0"]] {
        let build = |_: &Qat, vb: VarBuilder| {
            let held = takes_over
                .iter()
                .map(|name| Ok(Float::new(&vb.get_unchecked(name)?)));
            Ok((
                held.collect::<Result<Vec<_>>>()?,
                recurrent_then_computed(vb)?,
            ))
        };
        let ((_, model), _) = Qat::load(fixture("call-order"), CPU, build)?;
        assert!(error(&model()?, &recorded["outputs"]) < 1e-5);
    }
    Ok(())
}

#[test]
fn a_constructor_that_builds_its_layers_in_another_order_is_told_so() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("model.safetensors");
    let build = |order: [usize; 2]| {
        move |_: &Qat, vb: VarBuilder| {
            let weights = [
                vb.get_with_hints((8, 8), "a", NORMAL)?.t()?,
                vb.get_with_hints((8, 8), "b", NORMAL)?,
            ];
            Ok(order.map(|at| nn::Linear::new(weights[at].clone(), None)))
        }
    };
    let vb = seeded_var_builder(0, CPU);
    let (_, qat) = Qat::prepare(Config::new(Scheme::int(4)), vb, build([0, 1]))?;
    qat.export(&path)?;
    assert_refused(Qat::load(&path, CPU, build([1, 0])), &["`b`", "same order"]);
    Ok(())
}

/// Three layers from the parts of `in_proj_weight` along `axis`, which are made in reverse.
fn cut(vb: VarBuilder, axis: usize) -> Result<Model> {
    let shape = [(48, 64), (64, 48)][axis];
    let weights = vb
        .get_with_hints(shape, "in_proj_weight", NORMAL)?
        .chunk(3, axis)?;
    let biases = vb.get_with_hints(48, "in_proj_bias", NORMAL)?.chunk(3, 0)?;
    let layer = |at: usize| {
        let weight = weights[at].transpose(0, axis)?;
        Result::Ok(nn::Linear::new(weight, Some(biases[at].clone())))
    };
    let [v, k, q] = [layer(2)?, layer(1)?, layer(0)?];
    on(
        move |x: &Tensor| (q.forward(x)? * k.forward(x)?)? - v.forward(x)?,
        &[5, 64],
    )
}

fn read_gguf(path: &Path) -> Result<HashMap<String, Tensor>> {
    let mut file = std::fs::File::open(path)?;
    let content = gguf_file::Content::read(&mut file)?;
    let read = |name: &String| {
        Ok((
            name.clone(),
            content.tensor(&mut file, name, CPU)?.dequantize(CPU)?,
        ))
    };
    content.tensor_infos.keys().map(read).collect()
}

#[test]
fn parts_of_one_tensor_are_exported_under_its_name_and_in_its_shape() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let [gguf, again, packed] = ["a.gguf", "b.gguf", "packed"].map(|name| folder.path().join(name));
    let scheme = Scheme::int(4)
        .granularity(Granularity::Group(32))
        .precision(Precision::F16);
    let same = Config::new(scheme);
    let mixed = same.clone().exclude("in_proj_weight.1");
    for (axis, config, is_packed) in [(0, &same, true), (1, &same, false), (0, &mixed, false)] {
        let build = |_: &Qat, vb: VarBuilder| cut(vb, axis);
        let (model, qat) = Qat::prepare(config.clone(), seeded_var_builder(0, CPU), build)?;
        let mut trainer = Trainer::new(&qat, Schedule::new(5))?;
        (0..5).try_for_each(|_| trainer.step(&model()?.sqr()?.mean_all()?))?;
        let report = qat.export_gguf(&gguf)?;
        let [bias, weight] = &report.tensors[..] else {
            panic!("{report}")
        };
        assert_eq!(
            [&bias.name, &weight.name],
            ["in_proj_bias", "in_proj_weight"]
        );
        assert_eq!(weight.dtype == GgmlDType::Q4_0, is_packed);
        assert_eq!(weight.unpacked.is_none(), is_packed);
        for tensors in [read_gguf(&gguf)?, qat.tensors()?] {
            assert_eq!(tensors.len(), 2);
            let plain = cut(VarBuilder::from_tensors(tensors, DType::F32, CPU), axis)?;
            assert!(error(&plain()?, &qat.evaluate(&model)?) < 1e-6);
        }
        qat.export(&packed)?;
        for (_, loaded) in [
            Qat::load(&packed, CPU, build)?,
            Qat::load_integer(&packed, CPU, build)?,
        ] {
            assert_eq!(loaded.export_gguf(&again)?.to_string(), report.to_string());
            assert!(std::fs::read(&again)? == std::fs::read(&gguf)?);
        }
    }
    Ok(())
}

#[test]
fn a_computed_tensor_that_cannot_be_put_back_is_named() -> Result<()> {
    fn layer(weight: Tensor) -> Result<Model> {
        on(nn::Linear::new(weight, None), &[2, 32])
    }
    let models: [Build; 4] = [
        |vb| layer(vb.get_with_hints((8, 32), "fc.weight", NORMAL)?.tanh()?),
        |vb| {
            layer(
                vb.get_with_hints((8, 32), "fc.weight", NORMAL)?
                    .narrow(0, 0, 6)?,
            )
        },
        |vb| {
            let whole = vb.get_with_hints((8, 32), "fc.weight", NORMAL)?;
            let (a, b) = (
                layer(whole.narrow(0, 0, 4)?)?,
                layer(whole.narrow(0, 2, 4)?)?,
            );
            Ok(Box::new(move || a()? + b()?))
        },
        |vb| {
            let conv = nn::conv2d(4, 6, 3, Default::default(), vb.pp("fc"))?;
            on(
                conv.absorb_bn(&nn::batch_norm(6, 0.5, vb.pp("bn"))?)?,
                &[2, 4, 5, 5],
            )
        },
    ];
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("model");
    for build in models {
        let (config, vb) = (Config::new(Scheme::int(4)), seeded_var_builder(0, CPU));
        let (_, qat) = Qat::prepare(config, vb, |_, vb| build(vb))?;
        assert_refused(qat.export_gguf(&path), &["`fc.", "Qat::export"]);
        assert_refused(qat.tensors(), &["`fc.", "Qat::export"]);
        assert!(!path.exists());
    }
    Ok(())
}

#[test]
fn a_map_that_is_loaded_after_its_tensors_were_cut_is_refused() -> Result<()> {
    for (config, name) in [
        (Config::new(Scheme::int(4)), "in_proj_weight"),
        (Config::new(Scheme::int(4)), "in_proj_bias"),
        (Config::float(), "in_proj_weight"),
    ] {
        let map = VarMap::new();
        let vb = VarBuilder::from_varmap(&map, DType::F32, CPU);
        let (_, qat) = Qat::prepare(config, vb, |_, vb| cut(vb, 0))?;
        let var = map.data().lock().unwrap()[name].clone();
        var.set(&random(var.dims(), 5))?;
        let remedy = [name, "before Qat::prepare"];
        assert_refused(Trainer::new(&qat, Schedule::new(5)), &remedy);
        assert_refused(qat.calibrate(|| Ok(())), &remedy);
        assert_refused(qat.summary(), &remedy);
    }
    Ok(())
}

#[test]
fn the_error_of_a_weight_that_is_read_by_reference_stays_on_its_thread() -> Result<()> {
    let build = |_: &Qat, vb: VarBuilder| {
        Ok((
            nn::embedding(8, 8, vb.pp("embed"))?,
            nn::linear(8, 8, vb.pp("fc"))?,
        ))
    };
    let ((table, fc), qat) = Qat::prepare(
        Config::new(Scheme::int(4)),
        seeded_var_builder(0, CPU),
        build,
    )?;
    let (x, var) = (random(&[2, 8], 1), &qat.vars()[0]);
    var.set(&(var.as_tensor() * 100.0)?)?;
    assert!(flat(table.embeddings()).iter().all(|value| value.is_nan()));
    std::thread::scope(|scope| {
        scope
            .spawn(|| qat.evaluate(|| fc.forward(&x)))
            .join()
            .unwrap()
    })?;
    assert_refused(fc.forward(&x), &["embed.weight", "Qat::calibrate"]);

    table.embeddings();
    qat.calibrate(|| fc.forward(&x).map(drop))?;
    assert!(
        flat(&fc.forward(table.embeddings())?)
            .iter()
            .all(|value| value.is_finite())
    );
    Ok(())
}

#[test]
fn a_summary_names_the_float_copy_of_a_packed_weight() -> Result<()> {
    let build = |_: &Qat, vb: VarBuilder| nn::embedding(10, 32, vb.pp("table"));
    let qat = Qat::prepare(
        Config::new(Scheme::int(4)),
        seeded_var_builder(0, CPU),
        build,
    )?
    .1;
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("model.safetensors");
    qat.export(&path)?;
    let (table, qat) = Qat::load_integer(&path, CPU, build)?;
    table.forward(&Tensor::new(&[1u32], CPU)?)?;
    assert_eq!(qat.summary()?.layers()[0].note, None);
    table.embeddings();
    assert!(qat.summary()?.to_string().contains("1280 bytes of f32"));
    Ok(())
}

#[test]
fn a_rule_that_misses_the_layer_it_was_meant_to_mend_is_named_first() {
    let grouped = Config::new(Scheme::int(4).granularity(Granularity::Group(64)));
    let made: Build = |vb| {
        nn::conv1d(80, 8, 3, Default::default(), vb.pp("model.encoder.conv1"))?;
        Ok(Box::new(|| Tensor::new(0f32, CPU)))
    };
    let given: Build = |vb| {
        let weight = vb.get_with_hints((8, 80, 3), "model.encoder.conv1.weight", NORMAL)?;
        let conv = nn::Conv1d::new(weight, None, Default::default());
        Ok(Box::new(move || conv.forward(&random(&[1, 80, 9], 0))))
    };
    for build in [made, given] {
        let prepare = |pattern: &str| {
            let config = grouped.clone().weights_for(pattern, Scheme::int(8));
            Qat::prepare(config, seeded_var_builder(0, CPU), |_, vb| build(vb)).map(drop)
        };
        for pattern in ["conv1", "model.encoder.conv_1"] {
            let error = prepare(pattern).unwrap_err().to_string();
            assert!(
                error.starts_with(&format!("the rule for `{pattern}` matches nothing")),
                "{error}"
            );
            assert!(
                error.contains("the nearest name is `model.encoder.conv1`"),
                "{error}"
            );
        }
        prepare("*.conv1").unwrap();
    }
}
