//! Experts, delta nets, Gemma 4, YaRN and towers, on the models that transformers saved.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use candle_core::quantized::gguf_file;
use candle_qat::llm::{Progress, Report};

use super::editing::{Tensors, assert_holds, configure, convert, fixture, json_in, metadata};
use super::outputs::gguf_tensor;
use super::*;

/// The last has experts that no folder can hold packed.
const ALL: [&str; 8] = [
    "mixtral",
    "qwen3_moe",
    "qwen3_5_moe_text",
    "qwen3_5",
    "mistral3",
    "gemma3",
    "gemma4_text",
    "gemma4",
];

fn logits_on(path: &Path, expected: &Tensors) -> Tensor {
    let tokens = expected["tokens"]
        .to_dtype(candle_core::DType::U32)
        .unwrap()
        .to_vec1()
        .unwrap();
    open(path).logits(&tokens).unwrap()
}

fn copy(tiny: &Tiny) -> Result<PathBuf> {
    tiny.quantize(&nearest(Format::Size(1 << 30)), "copy.gguf")
}

fn report(model: &Path, settings: &Quantize, name: &str) -> Result<Report> {
    settings.run_and_report(
        &open(model),
        &Text::generated(),
        model.with_file_name(name),
        |_| {},
    )
}

#[test]
fn logits_are_those_of_transformers_in_both_formats_and_through_both_conversions() -> Result<()> {
    for family in ALL {
        let (tiny, expected) = fixture(family);
        let file = copy(&tiny)?;
        for path in [&tiny.path, &file] {
            let error = (logits_on(path, &expected) - &expected["logits"])?
                .abs()?
                .max_all()?
                .to_scalar::<f32>()?;
            assert!(error < 1e-3, "{family} {path:?}: {error}");
        }
        assert!(
            bits(&logits(&convert(&file, "a.gguf")?))
                == bits(&logits(&convert(&tiny.path, "b.gguf")?)),
            "{family}"
        );
        if family != "gemma4" {
            let [direct, through] = [(&tiny.path, "direct"), (&file, "through")]
                .map(|(source, name)| convert(source, name).unwrap());
            // A tiny random model magnifies rounding, so the tensors are compared and not the logits.
            for folder in [direct, through] {
                assert_same_at_8_bits(&convert(&folder, "back.gguf")?, &file, family)?;
            }
        }
    }
    Ok(())
}

/// Two files have the same tensors, but for two roundings to 8 bits, of about half a percent each.
fn assert_same_at_8_bits(found: &Path, expected: &Path, family: &str) -> Result<()> {
    let names = |path: &Path| -> Result<BTreeSet<String>> {
        let content = gguf_file::Content::read(&mut std::fs::File::open(path)?)?;
        Ok(content.tensor_infos.into_keys().collect())
    };
    assert_eq!(names(found)?, names(expected)?, "{family}");
    for name in names(expected)? {
        let values = |path| gguf_tensor(path, &name).dequantize(CPU);
        let error = relative_error(&values(found)?, &values(expected)?);
        assert!(error < 0.015, "{family} {name}: {error}");
    }
    Ok(())
}

#[test]
fn tuning_on_their_own_text_beats_nearest_rounding_in_every_kind_of_output() -> Result<()> {
    for family in ALL {
        let (tiny, _) = fixture(family);
        let size = nearest(Format::Q4_K_M).file_size(&open(&tiny.path))?;
        let formats = [
            (Format::Q4_K_M, "preset.gguf"),
            (Format::Size(size), "size.gguf"),
            (INT4, "folder"),
        ];
        for (format, name) in formats
            .into_iter()
            .take(if family == "gemma4" { 2 } else { 3 })
        {
            let report = report(
                &tiny.path,
                &small(format).batch(2).steps(64).distil_steps(4),
                name,
            )?;
            let rounded = tiny.beside(&format!("nearest-{name}"));
            small(format).method(None).run(
                &open(&tiny.path),
                &Text::generated(),
                &rounded,
                |_| {},
            )?;
            // The report has too few tokens: one that goes to another expert outweighs them all.
            let [tuned, untuned] = [tiny.beside(name), rounded].map(|path| {
                let score =
                    open(&path).score(&Text::new(prose(2, 3200)), 32, 128, Some(&open(&tiny.path)));
                score.unwrap().kl_divergence.unwrap()
            });
            assert!(
                tuned < untuned,
                "{family} {format:?}: {tuned} against {untuned}"
            );
            match format {
                Format::Size(size) => assert!(
                    (size * 97 / 100..=size).contains(&report.bytes),
                    "{family}: {} of {size}",
                    report.bytes
                ),
                Format::Q4_K_M => assert_eq!(report.bytes, size),
                _ => {}
            }
        }
    }
    Ok(())
}

#[test]
fn a_stopped_run_resumes_to_the_same_file_and_report() -> Result<()> {
    for family in ["qwen3_5_moe_text", "gemma4_text"] {
        let (tiny, settings) = (
            fixture(family).0,
            small(Format::Q4_K_M).windows(8).batch(2).steps(4),
        );
        let stop = |now: Progress| assert!(now.block != Some(2), "stopping on purpose");
        let run = || {
            settings.run(
                &open(&tiny.path),
                &Text::generated(),
                tiny.beside("a.gguf"),
                stop,
            )
        };
        assert!(catch_unwind(AssertUnwindSafe(run)).is_err());
        assert_eq!(
            report(&tiny.path, &settings, "a.gguf")?,
            report(&tiny.path, &settings, "b.gguf")?
        );
        assert!(std::fs::read(tiny.beside("a.gguf"))? == std::fs::read(tiny.beside("b.gguf"))?);
    }
    Ok(())
}

#[test]
fn an_expert_that_no_token_reaches_is_counted_and_no_worse_than_by_nearest_rounding() -> Result<()>
{
    let (tiny, _) = fixture("qwen3_moe");
    // With equal scores, every token goes to the first two of five.
    tiny.edit_tensors(|tensors| {
        let router = tensors.get_mut("model.layers.1.mlp.gate.weight").unwrap();
        *router = router.zeros_like().unwrap();
    });
    let notes = report(&tiny.path, &small(Format::Q4_0), "tuned.gguf")?.notes;
    assert!(
        notes.iter().any(|note| note.starts_with("3 of 10 experts")),
        "{notes:?}"
    );
    let (source, plain) = (
        tensors_in(&tiny.path.join("model.safetensors")),
        tiny.quantize(&nearest(Format::Q4_0), "plain.gguf")?,
    );
    for (matrix, expert) in ["gate", "up", "down"]
        .into_iter()
        .flat_map(|matrix| (2..5).map(move |expert| (matrix, expert)))
    {
        let float = &source[&format!("model.layers.1.mlp.experts.{expert}.{matrix}_proj.weight")];
        let error = |file: &Path| {
            Ok::<_, candle_core::Error>(relative_error(
                &gguf_tensor(file, &format!("blk.1.ffn_{matrix}_exps.weight"))
                    .dequantize(CPU)?
                    .get(expert)?,
                float,
            ))
        };
        assert!(error(&tiny.beside("tuned.gguf"))? <= error(&plain)?);
    }
    assert_eq!(
        gguf_tensor(&plain, "blk.0.ffn_gate_inp.weight").dtype(),
        candle_core::quantized::GgmlDType::F32
    );
    Ok(())
}

#[test]
fn a_folder_keeps_its_tower_and_its_names_and_a_gguf_file_says_how_to_get_the_projector()
-> Result<()> {
    for family in ["qwen3_5", "mistral3", "gemma3"] {
        let (tiny, _) = fixture(family);
        tiny.write("preprocessor_config.json", "{}");
        let out = convert(&tiny.path, "out")?;
        let [before, after] = [&tiny.path, &out]
            .map(|folder| std::fs::read(folder.join("model.safetensors")).unwrap());
        let [before, after] =
            [&before, &after].map(|file| safetensors::SafeTensors::deserialize(file).unwrap());
        for (name, tensor) in before.tensors() {
            let is_packed = name.contains("language_model")
                && name.contains("layers.")
                && name.contains("proj")
                && !name.contains("_a.")
                && !name.contains("_b.");
            match is_packed {
                true => assert!(after.tensor(&format!("{name}_packed")).is_ok(), "{name}"),
                false => assert!(after.tensor(&name).unwrap() == tensor, "{name}"),
            }
        }
        assert_eq!(
            json_in(&out, "config.json")["architectures"],
            json_in(&tiny.path, "config.json")["architectures"]
        );
        assert!(out.join("preprocessor_config.json").exists());
        assert!(
            report(&tiny.path, &nearest(Format::Q8_0), "out.gguf")?
                .notes
                .concat()
                .contains("--mmproj")
        );
    }
    Ok(())
}

#[test]
fn a_draft_block_is_kept_if_its_tensors_are_there() -> Result<()> {
    let (tiny, _) = fixture("qwen3_5");
    let (file, source) = (
        tiny.gguf(),
        tensors_in(&tiny.path.join("model.safetensors")),
    );
    assert_holds(
        &metadata(&file),
        json!({"qwen35.block_count": 4, "qwen35.nextn_predict_layers": 1}),
    );
    assert!(
        relative_error(
            &gguf_tensor(&file, "blk.3.nextn.eh_proj.weight").dequantize(CPU)?,
            &source["mtp.fc.weight"]
        ) < 0.01
    );
    tiny.edit_tensors(|tensors| tensors.retain(|name, _| !name.starts_with("mtp.")));
    assert_holds(
        &metadata(&tiny.gguf()),
        json!({"qwen35.block_count": 3, "qwen35.nextn_predict_layers": null}),
    );
    Ok(())
}

#[test]
fn a_gain_of_yarn_that_llama_cpp_would_not_give_is_written_as_a_factor() -> Result<()> {
    let (tiny, _) = fixture("qwen3_moe");
    let usual = logits(&tiny.path);
    tiny.edit("config.json", |config| {
        config["rope_parameters"]["attention_factor"] = 1.5.into()
    });
    let factor = metadata(&copy(&tiny)?)["qwen3moe.rope.scaling.attn_factor"]
        .as_f64()
        .unwrap();
    assert_near(&[factor * (1.0 + 0.1 * 4f64.ln())], &[1.5], 1e-6);
    assert!(
        relative_error(&logits(&copy(&tiny)?), &logits(&tiny.path)) < 1e-5
            && relative_error(&usual, &logits(&tiny.path)) > 0.01
    );
    Ok(())
}

#[test]
fn variants_that_an_output_or_the_model_cannot_follow_are_refused_by_name() {
    let yarn = json!({"rope_type": "yarn", "factor": 4, "beta_fast": 8});
    for (family, changes, format, word) in [
        (
            "qwen3_moe",
            json!({"norm_topk_prob": false}),
            Format::Q4_0,
            "norm_topk_prob",
        ),
        (
            "qwen3_moe",
            json!({"rope_parameters": yarn}),
            Format::Q4_0,
            "beta_fast",
        ),
        (
            "qwen3_moe",
            json!({"num_experts_per_tok": 6}),
            INT4,
            "experts for a token",
        ),
        (
            "qwen3_moe",
            json!({"use_sliding_window": true, "sliding_window": 4}),
            INT4,
            "use_sliding_window",
        ),
        (
            "qwen3_5_moe_text",
            json!({"layer_types": ["mamba"]}),
            INT4,
            "layer_types",
        ),
        (
            "qwen3_5_moe_text",
            json!({"linear_num_key_heads": 4}),
            INT4,
            "key heads",
        ),
        (
            "gemma4_text",
            json!({"use_bidirectional_attention": "all"}),
            INT4,
            "use_bidirectional_attention",
        ),
        (
            "gemma4_text",
            json!({"num_kv_shared_layers": 3}),
            INT4,
            "share keys",
        ),
        (
            "gemma4_text",
            json!({"per_layer_config": {"1": {"head_dim": 4}}}),
            INT4,
            "per_layer_config",
        ),
        ("gemma4", json!({}), INT4, "only the GGUF formats"),
        (
            "mistral3",
            json!({"text_config": {"model_type": "mistral4"}}),
            INT4,
            "mistral4",
        ),
    ] {
        let (tiny, _) = fixture(family);
        configure(&tiny, changes);
        let run = |model| {
            small(format).run(&model, &Text::generated(), tiny.beside("out"), |_| {
                panic!("work began")
            })
        };
        assert_refused(Model::open(&tiny.path, CPU).and_then(run), &[word]);
    }
}
