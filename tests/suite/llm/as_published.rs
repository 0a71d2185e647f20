//! Models and data in the other shapes that they are published in.

use candle_core::quantized::gguf_file::{self, Value as Entry};
use candle_qat::llm::Report;

use super::editing::{configure, edit_gguf, metadata};
use super::*;

fn report(tiny: &Tiny, settings: &Quantize) -> Result<Report> {
    settings.run_and_report(
        &open(&tiny.path),
        &Text::new(prose(1, 1500)),
        tiny.beside("out.gguf"),
        |_| {},
    )
}

#[test]
fn alpaca_and_sharegpt_records_are_the_same_exchanges_as_messages() -> Result<()> {
    let tiny = Tiny::new("llama");
    tiny.write(
        "chat_template.jinja",
        "{% for m in messages %}{{ m.role }} {{ m.content }}.{% endfor %}",
    );
    let tokens = |record: Value| {
        std::fs::write(tiny.beside("data.jsonl"), record.to_string())?;
        open(&tiny.path).tokenize(&Text::open(tiny.beside("data.jsonl"))?, 1000)
    };
    let turns = [
        ("system", "be kind"),
        ("user", "hi"),
        ("assistant", "hello"),
        ("user", "add\none two"),
        ("assistant", "three"),
    ];
    let expected = tokens(
        json!({"messages": turns.map(|(role, content)| json!({"role": role, "content": content}))}),
    )?;
    let alpaca = json!({"system": "be kind", "history": [["hi", "hello"]], "instruction": "add", "input": "one two", "output": "three"});
    let speakers = ["system", "human", "gpt", "human", "gpt"].iter().zip(turns);
    let share_gpt =
        Vec::from_iter(speakers.map(|(from, (_, value))| json!({"from": from, "value": value})));
    for record in [
        alpaca,
        json!({"conversations": share_gpt}),
        json!({"system": "be kind", "conversations": share_gpt[1..]}),
    ] {
        assert_eq!(tokens(record)?, expected);
    }
    assert_eq!(
        tokens(json!({"instruction": "hi", "input": "", "output": "hello", "system": ""}))?,
        tokens(json!({"prompt": "hi", "completion": "hello"}))?
    );
    let exchange =
        json!([{"role": "user", "content": "hi\nyou"}, {"role": "assistant", "content": "hello"}]);
    for record in [
        json!({"question": "hi\nyou", "answer": "hello"}),
        json!({"prompt": "hi\nyou", "response": "hello"}),
        json!({"input": "hi\nyou", "output": "hello"}),
        json!({"instruction": "hi", "context": "you", "response": "hello"}),
        json!({"prompt": "hi\nyou", "chosen": "hello", "rejected": "no"}),
        json!({"instruction": "hi", "input": "you", "chosen": "hello", "rejected": "no"}),
        json!({"prompt": "hi\nyou", "chosen": exchange}),
        json!({"chosen": exchange}),
        json!({"conversation": exchange}),
    ] {
        assert_eq!(
            tokens(record.clone())?,
            tokens(json!({"messages": exchange}))?,
            "{record}"
        );
    }
    assert_refused(
        tokens(json!({"instruction": "hi", "output": "hello", "history": ["a"]})),
        &["line 1", "history"],
    );
    Ok(())
}

#[test]
fn a_quantization_config_is_believed_only_if_the_tensors_are_not_floats() {
    let tiny = Tiny::new("llama");
    let expected = bits(&logits(&tiny.path));
    for config in [
        json!({"load_in_4bit": true}),
        json!({"quant_method": "bitsandbytes"}),
        json!({"quant_method": "fp8"}),
        json!({"quant_method": "awq"}),
    ] {
        configure(&tiny, json!({"quantization_config": config}));
        assert!(bits(&logits(&tiny.path)) == expected);
    }
    tiny.edit_tensors(|tensors| drop(tensors.remove("model.layers.1.mlp.up_proj.weight")));
    assert_refused(Model::open(&tiny.path, CPU), &["awq", "float model"]);
}

#[test]
fn qwen_is_refused_only_if_a_block_slides() {
    let tiny = Tiny::new("qwen2");
    let expected = bits(&logits(&tiny.path));
    for keys in [
        json!({"use_sliding_window": true, "sliding_window": 4, "max_window_layers": 2}),
        json!({"sliding_window": null, "max_window_layers": 0}),
        json!({"sliding_window": 4, "layer_types": ["full_attention", "full_attention"]}),
    ] {
        configure(&tiny, keys);
        assert!(bits(&logits(&tiny.path)) == expected);
    }
    configure(
        &tiny,
        json!({"layer_types": "absent", "max_window_layers": 1}),
    );
    assert_refused(Model::open(&tiny.path, CPU), &["use_sliding_window"]);
}

#[test]
fn a_matrix_that_no_type_fits_stays_and_is_named() -> Result<()> {
    let tiny = Tiny::new("llama");
    configure(&tiny, json!({"intermediate_size": 44}));
    tiny.edit_tensors(|tensors| {
        for (name, tensor) in tensors.iter_mut().filter(|(name, _)| name.contains("mlp")) {
            *tensor = tensor
                .narrow(usize::from(name.contains("down")), 0, 44)
                .unwrap();
        }
    });
    for format in [Format::Q4_K_M, Format::Q4_0] {
        let report = report(&tiny, &small(format).steps(16))?;
        assert!(
            report.notes[0].contains("model.layers.1.mlp.down_proj.weight")
                && !report.notes[0].contains("up_proj")
        );
        assert!(divergence(&tiny.beside("out.gguf"), &tiny.path) < 0.05);
    }
    Ok(())
}

#[test]
fn an_added_token_with_no_row_is_left_out_and_named() -> Result<()> {
    let tiny = Tiny::new("llama");
    let pad = json!({"id": 40, "content": "<pad>", "single_word": false, "lstrip": false, "rstrip": false, "normalized": false, "special": true});
    tiny.edit("tokenizer.json", |tokenizer| {
        tokenizer["added_tokens"].as_array_mut().unwrap().push(pad)
    });
    tiny.write("tokenizer_config.json", json!({"pad_token": "<pad>"}));
    assert!(report(&tiny, &nearest(Format::Q8_0))?.notes[0].contains("<pad>"));
    assert!(metadata(&tiny.beside("out.gguf"))["padding_token_id"].is_null());
    Ok(())
}

#[test]
fn pooling_and_rotations_carry_over_or_are_refused() -> Result<()> {
    let tiny = Tiny::new("llama");
    let (file, text) = (tiny.gguf(), Text::generated());
    edit_gguf(&file, &[("llama.pooling_type", Some(Entry::U32(3)))]);
    assert_refused(
        nearest(INT4).run(&open(&file), &text, tiny.beside("out"), |_| {}),
        &["pooling_type"],
    );
    nearest(Format::Q4_0).run(&open(&file), &text, tiny.beside("out.gguf"), |_| {})?;
    let written = gguf_file::Content::read(&mut std::fs::File::open(tiny.beside("out.gguf"))?)?;
    assert_eq!(written.metadata["llama.pooling_type"].to_u32()?, 3);
    edit_gguf(
        &file,
        &[("prism.hadamard.block_size", Some(Entry::U32(64)))],
    );
    assert_refused(Model::open(&file, CPU), &["prism.hadamard.block_size"]);
    tiny.write("modules.json", "[]");
    for format in [Format::Q4_0, INT4] {
        assert_refused(
            tiny.quantize(&nearest(format), "new"),
            &["modules.json", "pooling"],
        );
    }
    Ok(())
}

/// Cuts a GGUF file in two, as `llama-gguf-split` does.
pub fn split(path: &Path) -> Result<[PathBuf; 2]> {
    let mut file = std::fs::File::open(path)?;
    let content = gguf_file::Content::read(&mut file)?;
    let mut tensors = Vec::new();
    for name in content.tensor_infos.keys() {
        tensors.push((name.as_str(), content.tensor(&mut file, name, CPU)?));
    }
    let parts = [1, 2].map(|part| path.with_file_name(format!("tiny-0000{part}-of-00002.gguf")));
    for (number, (part, tensors)) in
        (0..).zip(parts.iter().zip(tensors.chunks(tensors.len().div_ceil(2))))
    {
        let (number, count) = (Entry::U16(number), Entry::U16(2));
        let own = content
            .metadata
            .iter()
            .filter(|_| *part == parts[0])
            .map(|(key, value)| (key.as_str(), value));
        let metadata = Vec::from_iter(own.chain([("split.no", &number), ("split.count", &count)]));
        let tensors = Vec::from_iter(tensors.iter().map(|(name, tensor)| (*name, tensor)));
        gguf_file::write(&mut std::fs::File::create(part)?, &metadata, &tensors)?;
    }
    Ok(parts)
}

#[test]
fn a_split_gguf_opens_by_any_of_its_parts() -> Result<()> {
    let tiny = Tiny::new("llama");
    let whole = tiny.gguf();
    let parts = split(&whole)?;
    for part in &parts {
        assert!(bits(&logits(part)) == bits(&logits(&whole)));
    }
    let out = tiny.beside("out.gguf");
    nearest(Format::Q8_0).run(&open(&parts[1]), &Text::generated(), &out, |_| {})?;
    assert!(divergence(&out, &whole) < 1e-3);
    std::fs::remove_file(&parts[1])?;
    assert_refused(
        Model::open(&parts[0], CPU),
        &["00002-of-00002.gguf", "split"],
    );
    Ok(())
}

#[test]
fn a_folder_with_no_tokenizer_json_gives_the_tokens_of_transformers() -> Result<()> {
    for kind in ["sentencepiece", "vocab-and-merges"] {
        let (tiny, folder) = (
            Tiny::new("llama"),
            in_repository("tests/data/older-tokenizers").join(kind),
        );
        std::fs::remove_file(tiny.path.join("tokenizer.json"))?;
        for entry in folder.read_dir()?.flatten() {
            std::fs::copy(entry.path(), tiny.path.join(entry.file_name()))?;
        }
        configure(&tiny, json!({"vocab_size": 328}));
        tiny.edit_tensors(|tensors| {
            drop(tensors.insert("model.embed_tokens.weight".into(), random(&[328, 64], 0)))
        });
        let notes = report(&tiny, &nearest(Format::Q8_0))?.notes.concat();
        // llama.cpp cuts a text at an added word, and puts a space before what follows.
        assert_eq!(
            notes.contains("llama.cpp") && notes.contains("[tool]"),
            kind == "sentencepiece"
        );
        for (text, expected) in editing::json_in(&folder, "expected.json")
            .as_object()
            .unwrap()
        {
            assert_eq!(
                &json!(open(&tiny.path).tokenize(&Text::new(text), 99)?),
                expected,
                "{kind} {text:?}"
            );
        }
        let [before, after] = [tiny.path.clone(), tiny.beside("out.gguf")]
            .map(|path| open(&path).tokenize(&Text::new("the lazy café"), 99));
        assert_eq!(before?, after?);
    }
    Ok(())
}

#[test]
fn weights_that_were_trained_onto_a_grid_and_saved_as_bf16_stay_on_it() -> Result<()> {
    let (tiny, name) = (Tiny::new("llama"), "model.layers.0.mlp.up_proj.weight");
    // Levels -7 to 7, so that Q4_0's own rule, which puts the largest value at -8, misses them.
    let levels = (random(&[192, 32], 1) * 4.0)?.round()?.clamp(-7f32, 7f32)?;
    let scales = random(&[192, 1], 2).abs()?.affine(0.01, 0.01)?;
    let saved = levels
        .broadcast_mul(&scales)?
        .reshape((96, 64))?
        .to_dtype(candle_core::DType::BF16)?;
    tiny.edit_tensors(|tensors| drop(tensors.insert(name.into(), saved.clone())));
    for settings in [
        nearest(Format::Q4_0),
        small(Format::Q4_0).steps(0).distil_steps(0),
    ] {
        let written = outputs::gguf_tensor(
            &tiny.quantize(&settings, "out.gguf")?,
            "blk.0.ffn_up.weight",
        )
        .dequantize(CPU)?;
        assert!(relative_error(&written, &saved) < 0.01);
    }
    Ok(())
}
