//! What quantizing writes.

use std::fs::File;

use candle_core::quantized::{GgmlDType, QTensor, gguf_file};
use candle_qat::Method;

use super::*;

/// A tensor as candle's own GGUF reader gives it.
pub fn gguf_tensor(path: &Path, name: &str) -> QTensor {
    let mut file = File::open(path).unwrap();
    gguf_file::Content::read(&mut file)
        .unwrap()
        .tensor(&mut file, name, CPU)
        .unwrap()
}

#[test]
fn logits_match_transformers_for_each_family() -> Result<()> {
    for family in FAMILIES.into_iter().chain(["gpt2"]) {
        let folder = in_repository("tests/fixtures/transformers").join(family);
        let recorded = tensors_in(&folder.join("expected.safetensors"));
        let tokens: Vec<u32> = flat(&recorded["tokens"])
            .iter()
            .map(|&token| token as u32)
            .collect();
        assert_near(
            &flat(&open(&folder).logits(&tokens)?),
            &flat(&recorded["logits"]),
            1e-4,
        );
    }
    Ok(())
}

#[test]
fn the_score_is_that_of_the_logits() -> Result<()> {
    let (tiny, other, text) = (
        Tiny::new("llama"),
        Tiny::new("qwen2"),
        Text::new(prose(2, 100)),
    );
    let (model, reference) = (open(&tiny.path), open(&other.path));
    let (mut loss, mut kl) = (0.0, 0.0);
    for window in model.tokenize(&text, 60)?.chunks(20) {
        let [ours, theirs] = [&model, &reference].map(|model| model.logits(&window[..19]).unwrap());
        loss += flat(&candle_nn::loss::cross_entropy(
            &ours,
            &Tensor::new(&window[1..], CPU)?,
        )?)[0]
            / 3.0;
        kl += flat(&candle_qat::distillation_loss(&ours, &theirs, 1.0)?)[0] / 3.0;
    }
    let score = model.score(&text, 20, 3, Some(&reference))?;
    assert_near(
        &[
            score.perplexity.ln(),
            score.kl_divergence.unwrap(),
            score.tokens as f64,
        ],
        &[loss, kl, 57.0],
        1e-5,
    );
    Ok(())
}

#[test]
fn tuning_beats_nearest_rounding_in_every_family_and_method() -> Result<()> {
    let int3 = Format::Int {
        bits: 3,
        group_size: 32,
    };
    for (family, method, format) in [
        ("llama", Method::Sigmoid, Format::Q4_0),
        ("qwen2", Method::Normalized, Format::Q4_1),
        ("qwen3", Method::Ste, int3),
    ] {
        let tiny = Tiny::new(family);
        let tuned = divergence(
            &tiny.quantize(&small(format).method(Some(method)), "tuned")?,
            &tiny.path,
        );
        let plain = divergence(&tiny.quantize(&nearest(format), "plain")?, &tiny.path);
        assert!(tuned < 0.6 * plain, "{family}: {tuned} against {plain}");
        assert_eq!(
            tiny.root.path().read_dir()?.count(),
            3,
            "nothing is left behind"
        );
    }
    Ok(())
}

#[test]
fn the_last_pass_nears_the_float_model_and_changes_only_scales() -> Result<()> {
    let tiny = Tiny::new("qwen3");
    for (format, name) in [(INT4, "folder"), (Format::Q4_1, "file")] {
        let [without, with] = [0, 40].map(|steps| {
            let settings = small(format).steps(2).distil_steps(steps);
            tiny.quantize(&settings, &format!("{name}-{steps}"))
                .unwrap()
        });
        let [before, after] = [&without, &with].map(|path| divergence(path, &tiny.path));
        assert!(
            after < 0.95 * before,
            "{format:?}: {after} against {before}"
        );
    }
    let [without, with] = ["folder-0", "folder-40"]
        .map(|name| tensors_in(&tiny.beside(name).join("model.safetensors")));
    for (name, tensor) in without {
        assert_eq!(
            flat(&tensor) != flat(&with[&name]),
            name.ends_with("weight_scale"),
            "{name}"
        );
    }
    Ok(())
}

#[test]
fn outputs_hold_exactly_the_trained_codes_and_scales() -> Result<()> {
    let tiny = Tiny::new("llama");
    let formats = [Format::Q4_0, Format::Q4_1, Format::Q5_0, Format::Q8_0]
        .into_iter()
        .chain([2, 3, 4, 8].map(|bits| Format::Int {
            bits,
            group_size: 16,
        }));
    for (index, format) in formats.enumerate() {
        let (out, mut kept) = (tiny.beside(&index.to_string()), Vec::new());
        small(format).steps(5).distil_steps(0).run(
            &open(&tiny.path),
            &Text::new(prose(1, 1500)),
            &out,
            |progress| {
                if progress.block == Some(1) {
                    kept = std::fs::read(tiny.beside(&format!("{index}.partial/block-0.bytes")))
                        .unwrap();
                }
            },
        )?;
        // The block's 30,720 weights, of which the queries' follow the first 22,528. A unit test of the
        // layouts shows that such bytes hold what was trained.
        let queries = &kept[kept.len() * 22_528 / 30_720..][..kept.len() * 4096 / 30_720];
        let trained = match format {
            Format::Int { bits, .. } => {
                let value = |at: usize| {
                    let (scale, codes) = queries[at / 16 * (4 + 2 * bits as usize)..]
                        .split_first_chunk()
                        .unwrap();
                    let places = (0..bits as usize).map(|bit| (bit, at % 16 * bits as usize + bit));
                    let step: i32 = places
                        .map(|(bit, place)| i32::from(codes[place / 8] >> (place % 8) & 1) << bit)
                        .sum();
                    f64::from((step - (1 << (bits - 1))) as f32 * f32::from_le_bytes(*scale))
                };
                (0..4096).map(value).collect()
            }
            _ => {
                let dtype = gguf_tensor(&out, "blk.0.attn_q.weight").dtype();
                let blocks = candle_core::quantized::ggml_file::qtensor_from_ggml(
                    dtype,
                    queries,
                    vec![64, 64],
                    CPU,
                )?;
                flat(&blocks.dequantize(CPU)?)
            }
        };
        let stored = match format {
            Format::Int { bits, .. } => {
                unpack(&out, "model.layers.0.self_attn.q_proj", bits.into())
            }
            // GGUF interleaves the two halves of each of Llama's query heads.
            _ => flat(
                &gguf_tensor(&out, "blk.0.attn_q.weight")
                    .dequantize(CPU)?
                    .reshape((4, 8, 2, 64))?
                    .transpose(1, 2)?,
            ),
        };
        assert_eq!(stored, trained, "{format:?}");
    }
    Ok(())
}

/// A 64 x 64 weight in groups of 16, read bit by bit as compressed-tensors lays it out.
fn unpack(folder: &Path, layer: &str, bits: usize) -> Vec<f64> {
    let tensors = tensors_in(&folder.join("model.safetensors"));
    let words = tensors[&format!("{layer}.weight_packed")]
        .to_vec2::<i32>()
        .unwrap();
    let scales = flat(&tensors[&format!("{layer}.weight_scale")]);
    assert_eq!(
        flat(&tensors[&format!("{layer}.weight_shape")]),
        [64.0, 64.0]
    );
    let code = |i: usize| {
        (0..bits)
            .map(|b| {
                (words[i / 64][(i % 64 * bits + b) / 32] >> ((i % 64 * bits + b) % 32) & 1) << b
            })
            .sum::<i32>()
    };
    (0..64 * 64)
        .map(|i| f64::from(code(i) - (1 << (bits - 1))) * scales[i / 16])
        .collect()
}

#[test]
fn conversions_keep_the_model_its_tokenizer_and_untouched_tensors() -> Result<()> {
    for family in FAMILIES {
        let (tiny, text) = (Tiny::new(family), Text::new(prose(3, 50) + "<end>"));
        let gguf = tiny.quantize(&nearest(Format::Q8_0), "first.gguf")?;
        let (second, folder) = (tiny.beside("second.gguf"), tiny.beside("folder"));
        nearest(Format::Q5_0).run(&open(&gguf), &text, &second, |_| {})?;
        nearest(Format::Int {
            bits: 8,
            group_size: 32,
        })
        .run(&open(&gguf), &text, &folder, |_| {})?;
        for path in [&gguf, &folder] {
            assert!(divergence(path, &tiny.path) < 1e-3, "{family}");
            assert_eq!(
                open(path).tokenize(&text, 999)?,
                open(&tiny.path).tokenize(&text, 999)?
            );
        }
        for name in ["token_embd.weight", "blk.1.ffn_norm.weight"] {
            assert_eq!(
                gguf_tensor(&second, name).data()?,
                gguf_tensor(&gguf, name).data()?
            );
        }
        assert_eq!(
            gguf_tensor(&second, "blk.1.ffn_up.weight").dtype(),
            GgmlDType::Q5_0
        );
        let [before, after] = [&gguf, &second].map(|path| {
            gguf_file::Content::read(&mut File::open(path).unwrap())
                .unwrap()
                .metadata
        });
        for (key, value) in before {
            assert_eq!(
                format!("{value:?}") == format!("{:?}", after[&key]),
                key != "general.file_type",
                "{key}"
            );
        }
    }
    Ok(())
}

#[test]
fn what_cannot_work_is_refused_before_training() -> Result<()> {
    let tiny = Tiny::new("llama");
    let (gguf, text_path) = (
        tiny.quantize(&nearest(Format::Q8_0), "in.gguf")?,
        tiny.beside("text.txt"),
    );
    std::fs::write(&text_path, prose(1, 1500))?;
    std::fs::write(tiny.beside("notes"), "mine")?;
    let run = |settings: Quantize, model: &Path, out: &Path| {
        settings.run(&open(model), &Text::open(&text_path)?, out, |_| {
            panic!("work began")
        })
    };
    let (q4, out) = (small(Format::Q4_0), tiny.beside("out"));
    assert_refused(
        run(q4.clone(), &gguf, &tiny.beside("model/../in.gguf")),
        &["in.gguf", "also an input"],
    );
    assert_refused(
        run(q4.clone(), &gguf, &text_path),
        &["text.txt", "also an input"],
    );
    assert_refused(run(small(INT4), &tiny.path, &tiny.path), &["also an input"]);
    assert_refused(
        run(q4.clone(), &gguf, &tiny.beside("notes")),
        &["notes", "not replaced"],
    );
    assert_refused(
        run(small(INT4), &gguf, &tiny.path),
        &["not an empty folder"],
    );
    assert_refused(
        run(q4.clone(), &gguf, &tiny.beside("missing/out.gguf")),
        &["missing", "folder that exists"],
    );
    assert_refused(
        run(q4.clone(), &gguf, &tiny.beside(&"x".repeat(300))),
        &["cannot be written"],
    );
    assert_refused(
        run(q4.clone().windows(1000), &gguf, &out),
        &["text.txt", "need 32000"],
    );
    assert_refused(run(q4.clone().context(129), &gguf, &out), &["129", "128"]);
    assert_refused(
        run(q4.clone().distil_steps(usize::MAX), &gguf, &out),
        &["steps", "at most 1000000"],
    );
    assert_refused(run(q4.clone().batch(0), &gguf, &out), &["at least 1"]);
    assert_refused(
        run(
            small(Format::Int {
                bits: 4,
                group_size: 64,
            }),
            &gguf,
            &out,
        ),
        &["down_proj", "96 columns", "32, 48"],
    );
    tiny.edit("tokenizer.json", |tokenizer| {
        tokenizer["pre_tokenizer"] = json!({"type": "Whitespace"})
    });
    assert_refused(
        run(q4, &tiny.path, &out),
        &["tokenizer.json", "convert_hf_to_gguf.py"],
    );
    assert_eq!(
        tiny.root.path().read_dir()?.count(),
        4,
        "nothing is left behind"
    );
    Ok(())
}

#[test]
fn version_1_outputs_give_their_recorded_logits() {
    let recorded = tensors_in(&in_repository("tests/fixtures/v1/logits.safetensors"));
    for name in ["q4_1.gguf", "int3"] {
        assert_near(
            &flat(&logits(&in_repository("tests/fixtures/v1").join(name))),
            &flat(&recorded[name]),
            1e-4,
        );
    }
}
