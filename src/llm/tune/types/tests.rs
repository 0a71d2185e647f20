use std::collections::HashMap;

use candle_core::Module;
use candle_nn::{Init, VarBuilder};

use super::*;
use crate::llm::family::registry;
use crate::llm::tune::types::format::Format;
use crate::llm::tune::types::presets::preset_type;
use crate::quant::grid::scheme::Granularity;
use crate::{BlockTuner, Config, Method, Qat, Schedule, seeded_var_builder};

const CPU: &Device = &Device::Cpu;

fn random(shape: (usize, usize), seed: u64) -> Result<Tensor> {
    let init = Init::Randn {
        mean: 0.0,
        stdev: 0.05,
    };
    seeded_var_builder(seed, CPU).get_with_hints(shape, "x", init)
}

fn layouts() -> impl Iterator<Item = Layout> {
    let int = |(bits, group)| {
        let scheme = Scheme::int(bits).signed_scales().precision(Precision::F16);
        Layout::Int(scheme.granularity(Granularity::Group(group)), group)
    };
    TensorType::trained()
        .map(Layout::Gguf)
        .chain([(2, 64), (3, 4), (8, 16)].map(int))
}

fn squares(tensor: Tensor) -> Result<f32> {
    tensor.sqr()?.sum_all()?.to_scalar()
}

#[test]
fn every_layout_trains_and_holds_exactly_what_was_trained() -> Result<()> {
    // Inputs that go together, so that one weight can make up for another.
    let (weight, inputs) = (
        random((16, 512), 0)?,
        random((256, 48), 1)?.matmul(&random((48, 512), 2)?)?,
    );
    let targets = inputs.matmul(&weight.t()?)?;
    for (layout, method) in
        layouts().flat_map(|layout| [(layout, Method::Sigmoid), (layout, Method::Ste)])
    {
        let vb = VarBuilder::from_tensors(
            [("fc.weight".to_owned(), weight.clone())].into(),
            DType::F32,
            CPU,
        );
        let config = Config::new(layout.scheme()?).method(method);
        let (fc, qat) = Qat::prepare(config, vb, |qat, vb| {
            qat.linear_no_bias(512, 16, vb.pp("fc"))
        })?;
        let (error, before) = (
            || squares((qat.evaluate(|| fc.forward(&inputs))? - &targets)?),
            qat.codes("fc.weight")?,
        );
        let untrained = error()?;
        let scale_rate = 0.03 / f64::from(1u32 << before.scheme.bits);
        let schedule = Schedule::new(100)
            .grid_rate(0.02)
            .scale_rate(scale_rate)
            .betas(0.7, 0.9);
        BlockTuner::new(schedule, 256).tune(&qat, &fc, &inputs, &targets, |_| {})?;
        assert!(
            error()? < 0.5 * untrained,
            "{layout:?} {method:?}: {} of {untrained}",
            error()?
        );

        let codes = qat.codes("fc.weight")?;
        assert!(
            codes.steps != before.steps && codes.scales != before.scales,
            "{layout:?}"
        );
        let (bytes, evaluated) = (
            layout.encode(&codes)?,
            qat.evaluate(|| qat.weights()[0].tensor())?,
        );
        assert_eq!(bytes.len(), layout.byte_len(16 * 512));
        assert!(
            to_vec(&layout.decode(&bytes, &[16, 512], CPU)?)? == to_vec(&evaluated)?,
            "{layout:?} {method:?}"
        );
    }
    Ok(())
}

/// candle's quantizer is a port of llama.cpp's, with no importance matrix.
#[test]
fn searched_grids_are_as_near_as_those_of_candles_quantizer() -> Result<()> {
    let weight = random((32, 512), 3)?;
    for dtype in TensorType::trained() {
        // The uneven types are held to an even one of their size, or of more.
        let peer = dtype
            .in_candle()
            .or((dtype != TensorType::Q2_0).then_some(candle_core::quantized::GgmlDType::Q4_0));
        let Some(peer) = peer else { continue };
        let codes = Codes::nearest(encode::scheme(dtype)?, &to_vec(&weight)?, 512, None)?;
        let theirs = candle_core::quantized::QTensor::quantize(&weight, peer)?.dequantize(CPU)?;
        let [ours, theirs] =
            [codes.dequantize(CPU)?, theirs].map(|rounded| squares((rounded - &weight)?));
        let (ours, theirs) = (ours?, theirs?);
        assert!(ours < 1.05 * theirs, "{dtype:?}: {ours} against {theirs}");
    }
    Ok(())
}

#[test]
fn zero_constant_tiny_and_one_sided_rows_survive_every_layout() -> Result<()> {
    let row = random((1, 256), 4)?;
    let mixed = Tensor::cat(
        &[row.narrow(1, 0, 128)?, row.narrow(1, 0, 128)?.zeros_like()?],
        1,
    )?;
    let rows = [
        row.zeros_like()?,
        row.affine(0.0, 0.3)?,
        row.affine(0.0, -0.3)?,
        (&row * 1e-9)?,
        row.affine(1.0, 1.0)?,
        mixed,
    ];
    let weight = Tensor::cat(&rows, 0)?;
    for (layout, calibration) in layouts().flat_map(|layout| {
        [
            (layout, Calibration::MinMax),
            (layout, Calibration::LeastError),
        ]
    }) {
        let codes = Codes::nearest(
            layout.scheme()?.calibration(calibration),
            &to_vec(&weight)?,
            256,
            None,
        )?;
        let read = layout.decode(&layout.encode(&codes)?, weight.dims(), CPU)?;
        assert!(
            to_vec(&read)? == to_vec(&codes.dequantize(CPU)?)?,
            "{layout:?}"
        );
        let errors = (read - &weight)?.abs()?.max(1)?.to_vec1::<f32>()?;
        let bounds = [1e-5, 2e-3, 2e-3, 1e-5, 0.3, 0.1];
        assert!(
            errors
                .iter()
                .zip(bounds)
                .all(|(error, bound)| *error < bound),
            "{layout:?} {calibration:?}: {errors:?}"
        );
        let huge = layout
            .nearest(&(&row * 1e12)?)
            .map(drop)
            .unwrap_err()
            .to_string();
        assert!(huge.contains("beyond F16"), "{huge}");
    }
    Ok(())
}

#[test]
fn a_gain_multiplies_the_values_of_its_block() -> Result<()> {
    let weight = (random((4, 256), 5)? * 20.0)?;
    for layout in layouts() {
        let (mut bytes, shape) = (
            layout.nearest(&weight)?,
            (1024 / layout.block_size(), layout.block_size()),
        );
        let (before, gains) = (
            layout.decode(&bytes, &[4, 256], CPU)?.reshape(shape)?,
            random((shape.0, 1), 6)?,
        );
        layout.amplify(&mut bytes, &to_vec(&gains)?);
        let after = layout.decode(&bytes, &[4, 256], CPU)?.reshape(shape)?;
        let error = (after - before.broadcast_mul(&gains.exp()?)?)?
            .abs()?
            .max_all()?
            .to_scalar::<f32>()?;
        assert!(error < 5e-3, "{layout:?}: {error}");
    }
    Ok(())
}

/// tests/data/make_presets.py made the file.
#[test]
fn presets_give_every_matrix_the_type_that_llama_cpp_gives() -> Result<()> {
    type Case = (
        (usize, usize, usize, usize, usize, bool),
        HashMap<String, String>,
    );
    use Format::*;
    let root = env!("CARGO_MANIFEST_DIR");
    let cases: Vec<Case> =
        serde_json::from_slice(&std::fs::read(format!("{root}/tests/data/presets.json"))?).unwrap();
    assert_eq!(cases.len(), 3);
    for (sizes, expected) in cases {
        let (blocks, hidden, intermediate, heads, kv_heads, tied) = sizes;
        let config = serde_json::json!({
            "model_type": "llama", "vocab_size": 8, "num_hidden_layers": blocks, "hidden_size": hidden, "intermediate_size": intermediate,
            "num_attention_heads": heads, "num_key_value_heads": kv_heads, "tie_word_embeddings": tied,
        });
        let a = registry::from_hf(&config, None)?.1.architecture;
        for preset in [
            Q2_0, Q2_K_S, Q2_K, Q3_K_S, Q3_K_M, Q3_K_L, IQ4_XS, IQ4_NL, Q4_K_S, Q4_K_M, Q5_K_S,
            Q5_K_M, Q5_1, Q6_K,
        ] {
            let matrices = a.tensors().filter(|spec| spec.is_quantizable());
            let found =
                matrices.map(|spec| (preset_type(preset, &a, spec).unwrap() as u32).to_string());
            assert_eq!(
                Vec::from_iter(found).join(" "),
                expected[&format!("{preset:?}")],
                "{preset:?} {sizes:?}"
            );
        }
    }
    Ok(())
}
