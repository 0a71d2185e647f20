//! Mistral and Gemma 3.

use candle_core::quantized::gguf_file::Value as Entry;

use super::editing::*;
use super::*;

#[test]
fn every_conversion_gives_the_logits_of_transformers() -> Result<()> {
    for family in ["mistral", "gemma3_text"] {
        let (tiny, recorded) = fixture(family);
        let tokens = recorded["tokens"]
            .to_dtype(candle_core::DType::U32)?
            .to_vec1()?;
        let folder = convert(&tiny.path, "folder")?;
        let gguf = tiny.gguf();
        for path in [
            convert(&gguf, "back")?,
            convert(&gguf, "again.gguf")?,
            folder,
            gguf,
        ] {
            let kl = candle_qat::distillation_loss(
                &open(&path).logits(&tokens)?,
                &recorded["logits"],
                1.0,
            )?;
            assert!(flat(&kl)[0] < 1e-3, "{path:?}: {kl}");
        }
        assert_holds(
            &json_in(&tiny.beside("back"), "config.json"),
            json!({"model_type": family, "sliding_window": 9}),
        );
    }
    Ok(())
}

#[test]
fn gemma_is_written_under_the_keys_of_llama_cpp() {
    let (tiny, _) = fixture("gemma3_text");
    assert_holds(
        &metadata(&tiny.gguf()),
        json!({
            "general.architecture": "gemma3", "gemma3.attention.sliding_window": 9, "gemma3.attention.sliding_window_pattern": [true, false],
            "gemma3.rope.freq_base": 5000.0, "gemma3.rope.freq_base_swa": 100.0, "gemma3.rope.scaling.factor": 8.0,
        }),
    );
    let (gguf, key) = (tiny.gguf(), "gemma3.attention.sliding_window_pattern");
    let before = bits(&logits(&gguf));
    edit_gguf(&gguf, &[(key, Some(Entry::U32(2)))]);
    assert!(bits(&logits(&gguf)) == before);
    edit_gguf(&gguf, &[(key, Some(Entry::Array(vec![Entry::Bool(true)])))]);
    assert_refused(Model::open(&gguf, CPU), &["1 blocks", "has 2"]);
    edit_gguf(
        &gguf,
        &[
            (key, None),
            ("gemma3.final_logit_softcapping", Some(Entry::F32(30.0))),
        ],
    );
    assert_refused(Model::open(&gguf, CPU), &["final_logit_softcapping"]);
}

#[test]
fn the_older_form_of_gemmas_config_reads_alike() {
    let (tiny, _) = fixture("gemma3_text");
    let before = bits(&logits(&tiny.path));
    configure(
        &tiny,
        json!({
            "rope_parameters": "absent", "layer_types": "absent", "tie_word_embeddings": "absent", "sliding_window_pattern": 2,
            "rope_theta": 5000, "rope_local_base_freq": 100, "rope_scaling": {"rope_type": "linear", "factor": 8},
        }),
    );
    assert!(bits(&logits(&tiny.path)) == before);
}

#[test]
fn mistrals_window_may_be_absent_or_in_some_blocks() -> Result<()> {
    let tiny = Tiny::new("mistral");
    let sliding = logits(&tiny.path);
    configure(
        &tiny,
        json!({"layer_types": ["full_attention", "sliding_attention"]}),
    );
    let mixed = logits(&tiny.path);
    assert!(divergence(&convert(&tiny.gguf(), "back")?, &tiny.path) < 1e-3);
    configure(
        &tiny,
        json!({"layer_types": "absent", "sliding_window": null}),
    );
    let full = logits(&tiny.path);
    for other in [&sliding, &mixed] {
        let gaps = flat(&(other - &full)?.abs()?.max(1)?);
        assert!(
            gaps[..12].iter().all(|&gap| gap < 1e-5) && gaps[12] > 1e-3,
            "{gaps:?}"
        );
    }
    assert!(bits(&mixed) != bits(&sliding));
    configure(&tiny, json!({"model_type": "llama"}));
    assert!(bits(&logits(&tiny.path)) == bits(&full));
    Ok(())
}

#[test]
fn unsupported_variants_of_gemma_are_refused_by_name() {
    for (changes, cause) in [
        (
            json!({"final_logit_softcapping": 30.0}),
            "final_logit_softcapping",
        ),
        (json!({"hidden_activation": "gelu"}), "hidden_activation"),
        (
            json!({"use_bidirectional_attention": true}),
            "use_bidirectional_attention",
        ),
        (json!({"layer_types": ["sliding_attention"]}), "1 blocks"),
        (
            json!({"layer_types": ["full_attention", "chunked_attention"]}),
            "chunked_attention",
        ),
        (json!({"sliding_window": null}), "sliding_window"),
        (json!({"sliding_window": 0}), "sliding_window"),
        (json!({"rope_local_base_freq": -1}), "rope base"),
        (
            json!({"rope_parameters": {"sliding_attention": {"rope_type": "yarn"}}}),
            "yarn",
        ),
    ] {
        let tiny = Tiny::new("gemma3_text");
        configure(&tiny, changes);
        assert_refused(Model::open(&tiny.path, CPU), &["config.json", cause]);
    }
}

#[test]
fn gemmas_tokenizer_converts_to_gguf() -> Result<()> {
    let tiny = Tiny::new("gemma3_text");
    let tokens = ["<unk>", "▁", "a", "b", "ab", "▁ab"];
    let image = json!({"id": 40, "content": "<image_soft_token>", "single_word": false, "lstrip": false, "rstrip": false, "normalized": false, "special": true});
    tiny.write(
        "tokenizer.json",
        json!({
            "added_tokens": [image],
            "normalizer": {"type": "Replace", "pattern": {"String": " "}, "content": "▁"},
            "pre_tokenizer": {"type": "Split", "pattern": {"String": " "}, "behavior": "MergedWithPrevious", "invert": false},
            "model": {"type": "BPE", "byte_fallback": true, "vocab": tokens.into_iter().zip(0..).collect::<HashMap<_, u32>>(), "merges": [["a", "b"], ["▁", "ab"]]},
        }),
    );
    assert_holds(
        &metadata(&tiny.gguf()),
        json!({"model": "llama", "add_space_prefix": false}),
    );
    assert_eq!(
        open(&tiny.gguf()).tokenize(&Text::new("ab ab a"), 9)?,
        [4, 5, 1, 2]
    );
    Ok(())
}
