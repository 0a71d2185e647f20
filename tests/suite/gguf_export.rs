//! `Qat::export_gguf`, as candle's own reader and kernels see its files.

use std::collections::BTreeMap;
use std::path::Path;

use candle_core::quantized::{GgmlDType, QMatMul, QTensor, gguf_file};
use candle_core::{DType, Module, Result, Tensor};
use candle_nn::{Init, VarBuilder};
use candle_qat::{
    Config, Granularity, Precision, Qat, Schedule, Scheme, Trainer, seeded_var_builder,
};

use crate::support::*;

/// What candle-transformers' quantized `VarBuilder` does with a file.
fn read(path: &Path) -> Result<BTreeMap<String, QTensor>> {
    let mut file = std::fs::File::open(path)?;
    let content = gguf_file::Content::read(&mut file)?;
    assert_eq!(content.metadata["candle_qat.format_version"].to_u32()?, 1);
    let names = content.tensor_infos.keys();
    names
        .map(|name| Ok((name.clone(), content.tensor(&mut file, name, CPU)?)))
        .collect()
}

fn relative_error(found: &Tensor, expected: &Tensor) -> Result<f32> {
    ((found - expected)?.sqr()?.sum_all()? / expected.sqr()?.sum_all()?)?
        .sqrt()?
        .to_scalar()
}

#[test]
fn each_grid_takes_the_smallest_type_that_holds_its_values() -> Result<()> {
    use GgmlDType::*;
    use Granularity::{Channel, Group};
    let (_folder, path) = scratch("model.gguf");
    for (scheme, granularity, width, dtype) in [
        (Scheme::ternary(), Channel, 512, Q2K),
        (Scheme::int(2).asymmetric(), Group(256), 512, Q2K),
        (
            Scheme::int(3).signed_scales(),
            Granularity::Tensor,
            512,
            Q3K,
        ),
        (Scheme::uint(4).asymmetric(), Channel, 512, Q4K),
        (Scheme::uint(5).asymmetric(), Channel, 512, Q5K),
        (Scheme::int(6), Channel, 512, Q6K),
        (Scheme::ternary(), Channel, 192, Q4_0),
        (Scheme::int(3), Group(64), 512, Q4_0),
        (Scheme::uint(3).asymmetric(), Group(32), 64, Q4_0),
        (Scheme::int(4).signed_scales(), Group(32), 64, Q4_0),
        (Scheme::uint(4).asymmetric(), Group(32), 64, Q5_0),
        (Scheme::int(5), Group(32), 64, Q5_0),
        (Scheme::uint(7).asymmetric(), Group(32), 64, Q8_0),
        (Scheme::int(8).signed_scales(), Group(32), 512, Q8_0),
    ] {
        let scheme = scheme.granularity(granularity).precision(Precision::F16);
        let lean = random(&[16, 1], 2).affine(0.7, 0.0)?;
        let (weight, qat) = lone_weight(
            Config::new(scheme),
            &random(&[16, width], 1).broadcast_add(&lean)?,
        )?;
        let report = qat.export_gguf(&path)?;
        let stored = read(&path)?.remove("layer.weight").unwrap();
        assert_eq!(
            (stored.dtype(), report.tensors[0].dtype),
            (dtype, dtype),
            "{scheme}"
        );
        assert_eq!(report.tensors[0].bytes, stored.storage_size_in_bytes());
        let trained = qat.evaluate(|| weight.tensor())?;
        assert_eq!(flat(&stored.dequantize(CPU)?), flat(&trained), "{scheme}");
        let product = QMatMul::from_qtensor(stored)?;
        for x in [random(&[1, width], 3), random(&[9, width], 3)] {
            assert!(
                relative_error(&product.forward(&x)?, &x.matmul(&trained.t()?)?)? < 0.02,
                "{scheme}"
            );
        }
    }
    Ok(())
}

#[test]
fn a_weight_that_fits_no_type_keeps_its_values_and_is_reported() -> Result<()> {
    let (_folder, path) = scratch("model.gguf");
    let half = |scheme: Scheme| scheme.precision(Precision::F16);
    for (scheme, shape, size, words) in [
        (Scheme::int(4), &[8, 64][..], 1.0, "Precision::F16"),
        (Scheme::int(4), &[8, 64], 1e-9, "beyond the range of f16"),
        (half(Scheme::int(4)), &[8, 40], 1.0, "this is 40"),
        (half(Scheme::int(4)), &[8, 32, 3, 3], 1.0, "this is 3"),
        (
            half(Scheme::int(4)).granularity(Granularity::Group(16)),
            &[8, 64],
            1.0,
            "16 values share",
        ),
        (
            half(Scheme::uint(8).asymmetric()),
            &[8, 64],
            1.0,
            "symmetric grid",
        ),
    ] {
        let (weight, qat) = lone_weight(Config::new(scheme), &(random(shape, 1) * size)?)?;
        let report = qat.export_gguf(&path)?;
        assert!(report.to_string().contains(words), "{report}");
        assert!(report.tensors[0].unpacked.is_some());
        let stored = read(&path)?["layer.weight"].dequantize(CPU)?;
        assert_eq!(stored.dims(), shape);
        assert_eq!(bits(&stored), bits(&qat.evaluate(|| weight.tensor())?));
    }
    Ok(())
}

#[test]
fn wide_scales_are_rounded_only_on_request() -> Result<()> {
    let (_folder, path) = scratch("model.gguf");
    let values = Tensor::cat(
        &[
            random(&[7, 64], 1),
            Tensor::zeros((1, 64), DType::F32, CPU)?,
        ],
        0,
    )?;
    for (precision, rounded) in [(Precision::F32, true), (Precision::Bf16, false)] {
        let (weight, qat) = lone_weight(Config::new(Scheme::int(4).precision(precision)), &values)?;
        let report = qat.export_gguf_f16_scales(&path)?;
        assert_eq!(
            (report.tensors[0].dtype, report.tensors[0].rounded_scales),
            (GgmlDType::Q4_0, rounded)
        );
        let (stored, trained) = (
            read(&path)?["layer.weight"].dequantize(CPU)?,
            qat.evaluate(|| weight.tensor())?,
        );
        for (stored, trained) in flat(&stored).into_iter().zip(flat(&trained)) {
            assert!((stored - trained).abs() <= f64::from(rounded) * trained.abs() / 2048.0);
        }
    }
    Ok(())
}

#[test]
fn a_trained_and_a_loaded_model_give_one_file_with_all_their_names() -> Result<()> {
    let (folder, path) = scratch("model.gguf");
    let table = random(&[10, 32], 1);
    let vb = builder([
        ("embed.weight", table.clone()),
        ("head.weight", table),
        ("fc.weight", random(&[32, 32], 2)),
        ("fc.bias", random(&[32], 3)),
    ]);
    let build = |qat: &Qat, vb: VarBuilder| {
        let embed = qat.embedding(10, 32, vb.pp("embed"))?;
        let (fc, head) = (
            qat.linear(32, 32, vb.pp("fc"))?,
            qat.linear_no_bias(32, 10, vb.pp("head"))?,
        );
        Ok(candle_nn::func(move |ids| {
            ids.apply(&embed)?.apply(&fc)?.apply(&head)
        }))
    };
    let (model, qat) = Qat::prepare(
        Config::new(Scheme::int(4).precision(Precision::F16)),
        vb,
        build,
    )?;
    let (ids, mut trainer) = (
        Tensor::arange(0u32, 10, CPU)?,
        Trainer::new(&qat, Schedule::new(5))?,
    );
    while !trainer.is_finished() {
        trainer.step(&candle_nn::loss::cross_entropy(
            &model.forward(&ids)?,
            &ids,
        )?)?;
    }
    let report = qat.export_gguf(&path)?;
    let names: Vec<_> = report
        .tensors
        .iter()
        .map(|tensor| tensor.name.as_str())
        .collect();
    assert_eq!(
        names,
        ["embed.weight", "fc.bias", "fc.weight", "head.weight"]
    );
    let file = read(&path)?;
    let get = |name: &str| file[name].dequantize(CPU);
    let hidden = get("embed.weight")?
        .matmul(&get("fc.weight")?.t()?)?
        .broadcast_add(&get("fc.bias")?)?;
    let logits = hidden.matmul(&get("head.weight")?.t()?)?;
    assert!(relative_error(&logits, &qat.evaluate(|| model.forward(&ids))?)? < 1e-6);

    let (packed, again) = (
        folder.path().join("model.safetensors"),
        folder.path().join("again.gguf"),
    );
    qat.export(&packed)?;
    for (_, loaded) in [
        Qat::load(&packed, CPU, build)?,
        Qat::load_integer(&packed, CPU, build)?,
    ] {
        assert_eq!(loaded.export_gguf(&again)?.to_string(), report.to_string());
        assert!(std::fs::read(&again)? == std::fs::read(&path)?);
    }
    Ok(())
}

#[test]
fn activation_grids_are_reported_and_impossible_shapes_refused() -> Result<()> {
    let (_folder, path) = scratch("model.gguf");
    let config = Config::new(Scheme::int(4));
    let (_, qat) = Net::calibrated(&config.clone().activations(Scheme::int(8)), 0)?;
    assert_eq!(
        qat.export_gguf(&path)?.dropped_activations,
        ["first", "second"]
    );
    let before = std::fs::read(&path)?;
    let (_, qat) = Qat::prepare(config, seeded_var_builder(0, CPU), |qat, vb| {
        vb.get_with_hints((1, 1, 2, 2, 2), "video", Init::Const(1.0))?;
        qat.linear(32, 2, vb.pp("fc"))
    })?;
    assert_refused(qat.export_gguf(&path), &["video", "Qat::export"]);
    assert!(std::fs::read(&path)? == before);
    Ok(())
}
