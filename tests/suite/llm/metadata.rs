//! What a runtime uses to prompt, sample and stop, in all four directions.

use candle_core::quantized::gguf_file::Value as Entry;

use super::editing::*;
use super::*;

/// Tokens that stand only in tokenizer_config.json, from number 34 on.
fn with_tokens(texts: &[&str], mut settings: Value) -> Tiny {
    let tiny = Tiny::new("llama");
    for (id, text) in (34..).zip(texts) {
        settings["added_tokens_decoder"][id.to_string()] =
            json!({"content": text, "special": false});
    }
    tiny.write("tokenizer_config.json", settings);
    tiny
}

#[test]
fn everything_survives_every_direction() -> Result<()> {
    let settings = json!({
        "eos_token": {"content": "<end>"}, "pad_token": "<|pad|>", "fim_pre_token": "<|pre|>",
        "clean_up_tokenization_spaces": false, "chat_template": "outdated",
    });
    let tiny = with_tokens(
        &["<|turn|>", "<|tool|>", "<think>", "<|pad|>", "<|pre|>"],
        settings,
    );
    tiny.edit("config.json", |config| {
        config["eos_token_id"] = json!([33, 35]);
        config["_name_or_path"] = "owner/tiny-llama-v2".into();
    });
    let sampling = json!({"temperature": 0.6, "top_k": 20, "top_p": 0.95, "repetition_penalty": 1.1, "do_sample": true, "suppress_tokens": [36]});
    tiny.write("generation_config.json", &sampling);
    tiny.edit("generation_config.json", |config| {
        config["eos_token_id"] = json!([33, 34])
    });
    tiny.write("chat_template.jinja", "{{ \"plain\" }}\n");
    tiny.write("additional_chat_templates/tool_use.jinja", "tools");
    tiny.write(
        "README.md",
        "---\nlicense: other\nlicense_name: 'a: \"b\"'\n---\nlicense_link: no",
    );
    tiny.write("LICENSE", "terms");

    let (gguf, copied) = (tiny.gguf(), convert(&tiny.path, "copied")?);
    let folder = convert(&gguf, "folder")?;
    for source in [&tiny.path, &gguf, &copied, &folder] {
        let found = metadata(&convert(source, "again.gguf")?);
        assert_holds(
            &found,
            json!({
                "eos_token_id": 33, "eot_token_id": 34, "eom_token_id": 35, "eos_token_ids": [33, 34, 35],
                "padding_token_id": 37, "fim_pre_token_id": 38, "bos_token_id": null, "suppress_tokens": [36],
                "add_bos_token": false, "add_eos_token": false, "clean_spaces": false,
                "general.name": "Tiny Llama v2", "general.license": "other", "general.license.name": "a: \"b\"", "general.license.link": null,
                "general.sampling.temp": 0.6f32, "general.sampling.top_k": 20, "general.sampling.top_p": 0.95f32,
                "general.sampling.penalty_repeat": 1.1f32,
                "tokenizer.chat_template": "{{ \"plain\" }}\n", "tokenizer.chat_template.tool_use": "tools",
                "tokenizer.chat_templates": ["tool_use"],
            }),
        );
        assert_eq!(
            found["tokens"].as_array().unwrap()[33..39],
            [
                "<end>", "<|turn|>", "<|tool|>", "<think>", "<|pad|>", "<|pre|>"
            ]
        );
        assert_eq!(
            found["token_type"].as_array().unwrap()[32..39],
            [1, 3, 3, 3, 4, 3, 3]
        );
        assert_eq!(
            open(source).tokenize(&Text::new("a<think><|turn|>"), 9)?,
            [0, 36, 34]
        );
    }
    assert_holds(&json_in(&folder, "generation_config.json"), sampling);
    for file in ["config.json", "generation_config.json"] {
        assert_holds(
            &json_in(&folder, file),
            json!({"eos_token_id": [33, 34, 35], "pad_token_id": 37}),
        );
    }
    assert_eq!(std::fs::read(copied.join("LICENSE"))?, b"terms");
    Ok(())
}

#[test]
fn a_folder_stops_where_llama_cpp_would() -> Result<()> {
    let tiny = with_tokens(&["<|im_end|>", "<|turn|>", "<|other|>"], json!({}));
    let gguf = tiny.gguf();
    edit_gguf(
        &gguf,
        &[("tokenizer.ggml.eot_token_id", Some(Entry::U32(35)))],
    );
    let folder = convert(&gguf, "folder")?;
    assert_eq!(
        json_in(&folder, "generation_config.json")["eos_token_id"],
        json!([33, 35, 34])
    );
    Ok(())
}

#[test]
fn each_stop_gets_a_key_unless_llama_cpp_knows_its_text() {
    let tiny = with_tokens(
        &["<|endoftext|>", "<|im_end|>", "<|a|>", "<|b|>", "<|c|>"],
        json!({}),
    );
    tiny.write(
        "generation_config.json",
        json!({"eos_token_id": [33, 34, 35, 36], "stop_strings": ["<|b|>"]}),
    );
    assert_holds(
        &metadata(&tiny.gguf()),
        json!({"eos_token_id": 33, "eot_token_id": 36, "eom_token_id": 37}),
    );
    tiny.write(
        "generation_config.json",
        json!({"eos_token_id": [33, 36, 37, 38]}),
    );
    assert_refused(
        convert(&tiny.path, "out.gguf"),
        &["token 38", "eos_token_id"],
    );
}

#[test]
fn the_older_files_count() -> Result<()> {
    let tiny = Tiny::new("llama");
    tiny.write(
        "added_tokens.json",
        json!({"<s>": 36, "<extra>": 38, "<beyond>": 40}),
    );
    tiny.write(
        "special_tokens_map.json",
        json!({"eos_token": {"content": "<s>"}, "additional_special_tokens": ["."]}),
    );
    tiny.write("chat_template.json", json!({"chat_template": "chat"}));
    tiny.edit("config.json", |config| config["temperature"] = 0.5.into());
    for source in [tiny.path.clone(), convert(&tiny.path, "copied")?] {
        let found = metadata(&convert(&source, "out.gguf")?);
        assert_holds(
            &found,
            json!({"eos_token_id": 36, "eot_token_id": 33, "tokenizer.chat_template": "chat", "general.sampling.temp": 0.5}),
        );
        assert_eq!(
            [28, 36, 37, 38].map(|id| found["token_type"][id].clone()),
            [3, 3, 5, 4]
        );
        assert_eq!(
            open(&source).tokenize(&Text::new("<extra><end><s>"), 9)?,
            [38, 33, 36]
        );
    }
    tiny.write("added_tokens.json", json!({"<renamed>": 33}));
    assert_refused(
        convert(&tiny.path, "out.gguf"),
        &["token 33", "<end>", "<renamed>"],
    );
    Ok(())
}

/// A model whose tokenizer.json puts `<s>` before each text, and `<end>` after it.
fn with_bos() -> Tiny {
    let tiny = with_tokens(&["<s>"], json!({"add_bos_token": false}));
    let token = |text: &str| json!({"SpecialToken": {"id": text, "type_id": 0}});
    let parts = json!([token("<s>"), {"Sequence": {"id": "A", "type_id": 0}}, token("<end>")]);
    let entry = |text: &str, id: u32| json!({"id": text, "ids": [id], "tokens": [text]});
    tiny.edit("tokenizer.json", |tokenizer| {
        tokenizer["post_processor"] = json!({
            "type": "TemplateProcessing", "single": parts, "pair": parts,
            "special_tokens": {"<s>": entry("<s>", 34), "<end>": entry("<end>", 33)},
        })
    });
    tiny
}

#[test]
fn the_tokens_around_a_prompt_survive() -> Result<()> {
    let tiny = with_bos();
    assert_holds(
        &metadata(&tiny.gguf()),
        json!({"add_bos_token": true, "bos_token_id": 34, "add_eos_token": true, "eos_token_id": 33}),
    );
    let folder = convert(&tiny.gguf(), "folder")?;
    let tokenizer = tokenizers::Tokenizer::from_file(folder.join("tokenizer.json")).unwrap();
    assert_eq!(
        tokenizer.encode("ab", true).unwrap().get_ids(),
        [34, 0, 1, 33]
    );
    Ok(())
}

#[test]
fn every_scored_window_starts_with_bos() -> Result<()> {
    let (tiny, text) = (with_bos(), Text::new(prose(2, 100)));
    for path in [&tiny.path, &tiny.gguf()] {
        let (model, mut loss) = (open(path), 0.0);
        let stream = [vec![34], model.tokenize(&text, 59)?].concat();
        for window in stream.chunks(20) {
            let logits = model.logits(&[&[34], &window[1..19]].concat())?;
            loss += flat(&candle_nn::loss::cross_entropy(
                &logits,
                &Tensor::new(&window[1..], CPU)?,
            )?)[0]
                / 3.0;
        }
        let score = model.score(&text, 20, 3, Some(&model))?;
        assert_near(
            &[score.perplexity.ln(), score.kl_divergence.unwrap()],
            &[loss, 0.0],
            1e-5,
        );
    }
    Ok(())
}

#[test]
fn every_tuned_window_starts_with_bos() -> Result<()> {
    let settings = Quantize::new(Format::Q4_0)
        .windows(2)
        .context(4)
        .steps(4)
        .distil_steps(2);
    let tuned = |tiny: Tiny, text: &str| {
        settings.run(
            &open(&tiny.path),
            &Text::new(text),
            tiny.beside("out.gguf"),
            |_| {},
        )?;
        Result::Ok(bits(&logits(&tiny.beside("out.gguf"))))
    };
    assert!(
        tuned(with_bos(), "abcdefg")? == tuned(with_tokens(&["<s>"], json!({})), "<s>abc<s>efg")?
    );
    Ok(())
}
