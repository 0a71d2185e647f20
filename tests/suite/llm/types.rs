//! Sizes, presets and the embedding's type.

use std::panic::{AssertUnwindSafe, catch_unwind};

use candle_core::quantized::gguf_file::Content;
use candle_qat::Method;
use candle_qat::llm::{Progress, Report, Stage, TensorType};

use super::*;

fn quick(format: Format) -> Quantize {
    small(format).windows(32).batch(4).steps(24)
}

fn report(tiny: &Tiny, settings: &Quantize, name: &str) -> Result<Report> {
    settings.run_and_report(
        &open(&tiny.path),
        &Text::new(prose(1, 1500)),
        tiny.beside(name),
        |_| {},
    )
}

fn in_candle(path: &Path) -> Result<Content> {
    Content::read(&mut std::fs::File::open(path)?)
}

#[test]
fn every_type_is_tuned_in_some_family_with_rows_that_divide_by_256_and_rows_that_do_not()
-> Result<()> {
    let presets = [
        (Format::Q2_0, ["Q2_0", "Q4_0"]),
        (Format::Q2_K, ["Q2_K", "Q3_K"]),
        (Format::Q3_K_S, ["Q3_K", "Q4_0"]),
        (Format::IQ4_XS, ["IQ4_XS", "IQ4_NL"]),
        (Format::IQ4_NL, ["IQ4_NL", "Q6_K"]),
        (Format::Q4_K_M, ["Q4_K", "Q5_0"]),
        (Format::Q5_K_S, ["Q5_K", "Q5_1"]),
        (Format::Q5_1, ["Q5_1", "Q6_K"]),
        (Format::Q6_K, ["Q6_K", "Q8_0"]),
    ];
    for ((preset, names), family) in presets.into_iter().zip(FAMILIES.iter().cycle()) {
        // The rows of `down_proj` have 96 weights, and those of `o_proj` 64.
        let (tiny, settings) = (Tiny::sized(family, 256), quick(preset));
        let report = report(&tiny, &settings, "out.gguf")?;
        let is_there = |name: &&str| report.types.contains_key(*name);
        assert!(names.iter().all(is_there), "{preset:?}: {:?}", report.types);
        assert_eq!(report.bytes, settings.file_size(&open(&tiny.path))?);
        let [tuned, untuned] =
            [report.tuned, report.untuned].map(|score| score.unwrap().kl_divergence.unwrap());
        assert!(
            tuned < 0.7 * untuned,
            "{family} {preset:?}: {tuned} against {untuned}"
        );
    }
    Ok(())
}

#[test]
fn a_size_is_kept_and_used_and_more_bytes_are_nearer() -> Result<()> {
    for (family, hidden) in FAMILIES.into_iter().zip([256, 64, 64, 256, 64]) {
        let tiny = Tiny::sized(family, hidden);
        let smallest = quick(Format::Size(0)).file_size(&open(&tiny.path))?;
        assert_refused(
            report(&tiny, &quick(Format::Size(smallest - 1)), "out.gguf"),
            &[&format!("smallest file has {smallest}"), "ask for"],
        );
        assert!(!tiny.beside("out.gguf.partial").exists());
        let mut last = f64::INFINITY;
        for size in [smallest, smallest * 3 / 2, smallest * 9 / 4] {
            let report = report(&tiny, &quick(Format::Size(size)), "out.gguf")?;
            assert!(
                (size * 97 / 100..=size).contains(&report.bytes),
                "{family}: {} of {size}",
                report.bytes
            );
            let found = divergence(&tiny.beside("out.gguf"), &tiny.path);
            assert!(found < last, "{family}: {found} after {last}");
            last = found;
        }
    }
    Ok(())
}

#[test]
fn a_size_that_holds_the_source_copies_it() -> Result<()> {
    let tiny = Tiny::new("llama");
    let out = tiny.quantize(&quick(Format::Size(u64::MAX)), "out.gguf")?;
    assert!(relative_error(&logits(&out), &logits(&tiny.path)) < 1e-5);
    Ok(())
}

#[test]
fn a_head_with_one_huge_input_is_kept_from_super_blocks_or_else_noted() -> Result<()> {
    for has_outlier in [false, true] {
        let tiny = Tiny::sized("mistral", 256);
        // The head ignores that input, so it matters only once a runtime rounds the others by it.
        tiny.edit_tensors(|tensors| {
            let outlier = if has_outlier { 500.0 } else { 1.0 };
            for (name, first) in [("model.norm.weight", outlier), ("lm_head.weight", 0.0)] {
                let gains = (0..256).map(|at| if at == 0 { first } else { 1f32 });
                let gains = Tensor::from_iter(gains, CPU).unwrap();
                tensors.insert(name.into(), tensors[name].broadcast_mul(&gains).unwrap());
            }
        });
        let notes = report(&tiny, &quick(Format::Q6_K), "preset.gguf")?.notes;
        let is_noted = notes
            .iter()
            .any(|note| note.contains("inputs of its Q6_K head"));
        assert_eq!(is_noted, has_outlier, "{notes:?}");

        let size = quick(Format::Q3_K_S).file_size(&open(&tiny.path))?;
        let out = tiny.quantize(&quick(Format::Size(size)).for_candle(), "size.gguf")?;
        let head = in_candle(&out)?.tensor_infos["output.weight"].ggml_dtype;
        assert_eq!(head.block_size() == 256, !has_outlier, "{head:?}");
    }
    Ok(())
}

#[test]
fn bits_go_to_the_block_that_matters_whichever_it_is() -> Result<()> {
    for faint in [0, 1] {
        let tiny = Tiny::new("qwen2");
        tiny.edit_tensors(|tensors| {
            for layer in ["mlp.down_proj", "self_attn.o_proj"] {
                let name = format!("model.layers.{faint}.{layer}.weight");
                tensors.insert(name.clone(), (&tensors[&name] * 0.02).unwrap());
            }
        });
        let even = quick(Format::Q5_0).embedding(TensorType::Q8_0);
        let size = Format::Size(even.file_size(&open(&tiny.path))?);
        let [chosen, even] = [
            (quick(size).for_candle(), "chosen.gguf"),
            (even, "even.gguf"),
        ]
        .map(|(settings, name)| tiny.quantize(&settings, name).unwrap());
        let tensors = in_candle(&chosen)?.tensor_infos;
        let bytes = |block: usize| {
            tensors[&format!("blk.{block}.ffn_up.weight")]
                .ggml_dtype
                .type_size()
        };
        assert!(bytes(faint) < bytes(1 - faint));
        let [chosen, even] = [chosen, even].map(|out| divergence(&out, &tiny.path));
        assert!(chosen < 0.8 * even, "{chosen} against {even}");
    }
    Ok(())
}

#[test]
fn the_embedding_and_head_take_their_type_and_are_tuned() -> Result<()> {
    for family in ["llama", "qwen3"] {
        let tiny = Tiny::new(family);
        // With the blocks at 8 bits, the embedding and head decide.
        let settings = quick(Format::Q8_0)
            .embedding(TensorType::Q4_0)
            .distil_steps(0);
        let report = report(&tiny, &settings, "out.gguf")?;
        assert_eq!(
            report.types["Q4_0"],
            if family == "llama" { 2560 } else { 5120 }
        );
        let plain = tiny.quantize(&settings.method(None), "plain.gguf")?;
        let [tuned, plain] =
            [tiny.beside("out.gguf"), plain].map(|out| divergence(&out, &tiny.path));
        assert!(tuned < 0.7 * plain, "{family}: {tuned} against {plain}");

        let half = tiny.quantize(
            &nearest(Format::Q8_0).embedding(TensorType::F16),
            "half.gguf",
        )?;
        assert_eq!(
            format!(
                "{:?}",
                in_candle(&half)?.tensor_infos["token_embd.weight"].ggml_dtype
            ),
            "F16"
        );
    }
    Ok(())
}

#[test]
fn types_that_cannot_serve_are_refused_or_left_out() -> Result<()> {
    let tiny = Tiny::new("llama");
    for (settings, words) in [
        (
            quick(Format::Q4_0).embedding(TensorType::Q6_K),
            ["embed_tokens", "64 columns"],
        ),
        (
            quick(INT4).embedding(TensorType::Q8_0),
            ["compressed-tensors", "GGUF format"],
        ),
        (
            quick(Format::IQ4_NL).for_candle(),
            ["IQ4_NL", "candle does not read"],
        ),
        (
            quick(Format::IQ4_NL).method(Some(Method::Normalized)),
            ["IQ4_NL", "sigmoid"],
        ),
    ] {
        assert_refused(tiny.quantize(&settings, "out.gguf"), &words);
    }
    let size = Format::Size(quick(Format::IQ4_NL).file_size(&open(&tiny.path))?);
    assert!(
        report(&tiny, &quick(size), "out.gguf")?
            .types
            .contains_key("IQ4_NL")
    );
    for method in [Some(Method::Normalized), None] {
        report(&tiny, &quick(size).method(method), "out.gguf")?;
    }
    assert_eq!(
        in_candle(&tiny.quantize(&quick(size).for_candle(), "out.gguf")?)?
            .tensor_infos
            .len(),
        21
    );
    Ok(())
}

#[test]
fn a_stopped_run_keeps_its_types_and_embedding() -> Result<()> {
    let tiny = Tiny::new("gemma3_text");
    let (model, text, out) = (open(&tiny.path), Text::generated(), tiny.beside("out.gguf"));
    let (settings, mut seen) = (quick(Format::Size(50_000)).steps(8), Vec::new());
    settings.run(&model, &text, tiny.beside("unbroken.gguf"), |progress| {
        seen.push(progress)
    })?;
    assert!(seen.is_sorted_by_key(|progress| progress.done));
    let stages = |seen: &mut Vec<Progress>| {
        let mut stages = Vec::from_iter(
            seen.drain(..)
                .map(|progress| (progress.stage, progress.resumed)),
        );
        stages.dedup();
        stages
    };
    let all = [
        Stage::Writing,
        Stage::Survey,
        Stage::Embedding,
        Stage::Blocks,
        Stage::LastPass,
    ];
    assert_eq!(stages(&mut seen), all.map(|stage| (stage, false)));

    let stop = |progress: Progress| assert!(progress.block != Some(1), "stopping on purpose");
    assert!(catch_unwind(AssertUnwindSafe(|| settings.run(&model, &text, &out, stop))).is_err());
    for name in ["types.bytes", "block-0.bytes", "metric-1.f32"] {
        let path = tiny.beside("out.gguf.partial").join(name);
        let kept = std::fs::read(&path)?;
        std::fs::write(&path, &kept[..kept.len() - 1])?;
        assert_refused(
            settings.run(&model, &text, &out, |_| {}),
            &[name, "damaged", "delete"],
        );
        std::fs::write(&path, kept)?;
    }
    settings.run(&model, &text, &out, |progress| seen.push(progress))?;
    assert_eq!(
        stages(&mut seen)[..3],
        [Stage::Writing, Stage::Embedding, Stage::Blocks].map(|stage| (stage, true))
    );
    assert!(std::fs::read(out)? == std::fs::read(tiny.beside("unbroken.gguf"))?);
    Ok(())
}

#[test]
fn a_type_that_is_only_read_is_never_chosen_and_cannot_be_asked_for() -> Result<()> {
    let tiny = Tiny::sized("llama", 256);
    let asked = nearest(Format::Q4_0).embedding(TensorType::TQ2_0);
    assert_refused(
        tiny.quantize(&asked, "asked.gguf"),
        &["embed_tokens", "TQ2_0 has no grid", "Q2_K"],
    );
    let (model, settings) = (open(&tiny.path), nearest(Format::Size(0)));
    let smallest = small(Format::Size(settings.file_size(&model)?)).method(None);
    let text = Text::new(prose(1, 1500));
    let report = smallest.run_and_report(&model, &text, tiny.beside("small.gguf"), |_| {})?;
    assert!(report.types.contains_key("Q2_0") && !report.types.contains_key("TQ2_0"));
    Ok(())
}

#[test]
fn a_column_a_thousand_times_the_rest_is_tuned_like_any_other() -> Result<()> {
    let tiny = Tiny::new("llama");
    tiny.edit_tensors(|tensors| {
        let gains = (0..96).map(|column| if column == 5 { 1000f32 } else { 1.0 });
        let gains = Tensor::from_iter(gains, CPU).unwrap();
        for block in 0..2 {
            let down = tensors.get_mut(&format!("model.layers.{block}.mlp.down_proj.weight"));
            let down = down.unwrap();
            *down = down.broadcast_mul(&gains).unwrap();
        }
    });
    let int3 = Format::Int {
        bits: 3,
        group_size: 32,
    };
    for (format, name) in [(int3, "int3"), (Format::Q4_0, "q4_0.gguf")] {
        let tuned = tiny.quantize(&small(format), name)?;
        let plain = tiny.quantize(&nearest(format), &format!("plain-{name}"))?;
        let [tuned, plain] = [tuned, plain].map(|path| divergence(&path, &tiny.path));
        assert!(tuned < plain, "{name}: {tuned} against {plain}");
    }
    Ok(())
}

#[test]
fn each_codebook_is_written_and_beats_its_nearest_entries() -> Result<()> {
    use TensorType::*;
    let tiny = Tiny::sized("qwen3", 256);
    for dtype in [IQ2_XXS, IQ2_XS, IQ2_S, IQ3_XXS, IQ3_S] {
        let others = [Q2_0, Q2_K, Q3_K, IQ2_XXS, IQ2_XS, IQ2_S, IQ3_XXS, IQ3_S]
            .into_iter()
            .filter(|other| *other != dtype);
        let alone = |size| {
            others
                .clone()
                .fold(quick(Format::Size(size)), Quantize::without)
        };
        let report = report(
            &tiny,
            &alone(alone(0).file_size(&open(&tiny.path))?),
            "out.gguf",
        )?;
        let coarse = Vec::from_iter(
            report
                .types
                .keys()
                .filter(|name| name.contains(['2', '3']) && *name != "F32"),
        );
        assert_eq!(coarse, [&format!("{dtype:?}")]);
        let [tuned, untuned] =
            [report.tuned, report.untuned].map(|score| score.unwrap().kl_divergence.unwrap());
        assert!(
            tuned < 0.7 * untuned,
            "{dtype:?}: {tuned} against {untuned}"
        );
    }
    Ok(())
}

#[test]
fn a_type_that_runtimes_lack_is_named_and_can_be_left_out_alone() -> Result<()> {
    let tiny = Tiny::new("llama");
    let smallest = |settings: fn(Format) -> Quantize| {
        let size = settings(Format::Size(0)).file_size(&open(&tiny.path))?;
        report(&tiny, &settings(Format::Size(size)), "out.gguf")
    };
    assert!(
        smallest(quick)?
            .notes
            .iter()
            .any(|note| note.contains("Q2_0") && note.contains("llama.cpp"))
    );
    let without = smallest(|format| quick(format).without(TensorType::Q2_0))?;
    assert!(!without.types.contains_key("Q2_0") && !without.notes.concat().contains("Q2_0"));
    assert_refused(
        report(
            &tiny,
            &quick(Format::Q2_0).without(TensorType::Q2_0),
            "out.gguf",
        ),
        &["Q2_0", "left out"],
    );
    Ok(())
}
