//! The weights that transformers and vLLM would use, however a folder stores them.

use candle_core::DType;
use candle_core::quantized::gguf_file::Value as Entry;

use super::editing::*;
use super::*;

const EMBEDDING: &str = "model.embed_tokens.weight";
const HEAD: &str = "lm_head.weight";
const NORM: &str = "model.norm.weight";

/// The model, and both kinds of output, compute what `plain` does.
#[track_caller]
fn assert_same_model(tiny: &Tiny, plain: &Tiny) {
    assert!(bits(&logits(&tiny.path)) == bits(&logits(&plain.path)));
    for name in ["out.gguf", "out"] {
        let [found, wanted] = [tiny, plain].map(|model| convert(&model.path, name).unwrap());
        assert!(bits(&logits(&found)) == bits(&logits(&wanted)), "{name}");
    }
}

#[test]
fn a_stored_head_that_differs_overrules_the_tie() {
    let (tiny, plain) = (Tiny::new("qwen2"), Tiny::new("qwen2"));
    tiny.edit("config.json", |config| {
        config["tie_word_embeddings"] = true.into()
    });
    assert_same_model(&tiny, &plain);
    assert_eq!(
        json_in(&tiny.beside("out"), "config.json")["tie_word_embeddings"],
        false
    );
}

#[test]
fn a_tied_model_may_store_its_head_too_or_only_its_head() {
    for keeps_embedding in [true, false] {
        let tiny = Tiny::new("llama");
        tiny.edit_tensors(|tensors| {
            tensors.insert(HEAD.into(), tensors[EMBEDDING].clone());
            tensors.retain(|name, _| keeps_embedding || name != EMBEDDING);
        });
        assert_same_model(&tiny, &Tiny::new("llama"));
        assert!(!tensors_in(&tiny.beside("out/model.safetensors")).contains_key(HEAD));
    }
}

#[test]
fn a_bare_model_with_its_rope_tables_is_read() {
    let tiny = Tiny::new("llama");
    tiny.edit("config.json", |config| {
        config["architectures"] = json!(["LlamaModel"])
    });
    tiny.edit_tensors(|tensors| {
        *tensors = tensors
            .drain()
            .map(|(name, tensor)| (name.replace("model.", ""), tensor))
            .collect();
        for table in ["inv_freq", "cos_cached"] {
            tensors.insert(
                format!("layers.0.self_attn.rotary_emb.{table}"),
                random(&[8], 0),
            );
        }
    });
    assert_same_model(&tiny, &Tiny::new("llama"));
    assert_eq!(
        json_in(&tiny.beside("out"), "config.json")["architectures"],
        json!(["LlamaForCausalLM"])
    );
}

#[test]
fn the_config_may_name_the_weights() {
    let tiny = Tiny::new("llama");
    tiny.save(
        "tuned.safetensors",
        &tensors_in(&tiny.path.join("model.safetensors")),
    );
    tiny.edit_tensors(|tensors| drop(tensors.insert(NORM.into(), random(&[64], 9))));
    tiny.edit("config.json", |config| {
        config["transformers_weights"] = "tuned.safetensors".into()
    });
    assert_same_model(&tiny, &Tiny::new("llama"));
}

#[test]
fn copies_of_a_tensor_must_agree() -> Result<()> {
    let tiny = Tiny::new("llama");
    let (wanted, all) = (bits(&logits(&tiny.path)), tiny.take_tensors());
    let is_sound = || assert!(bits(&logits(&tiny.path)) == wanted);
    let refused = |files: [&str; 2]| {
        assert_refused(
            Model::open(&tiny.path, CPU),
            &[NORM, files[0], files[1], "stale"],
        )
    };
    let (stale, index) = (random(&[64], 9), "model.safetensors.index.json");

    // Shards with no index, and then with one that leaves tensors out.
    tiny.save("a.safetensors", &all);
    tiny.save("b.safetensors", &[(NORM.into(), all[NORM].clone())].into());
    is_sound();
    tiny.write(
        index,
        json!({"weight_map": {EMBEDDING: "a.safetensors", NORM: "b.safetensors"}}),
    );
    tiny.save(
        "unlisted.safetensors",
        &[(NORM.into(), stale.clone())].into(),
    );
    is_sound();
    for name in [NORM, "norm.weight"] {
        tiny.save("b.safetensors", &[(name.into(), stale.clone())].into());
        refused(["a.safetensors", "b.safetensors"]);
    }

    // One file beside the index, whose shards differ from it, and then are gone.
    tiny.save(
        "a.safetensors",
        &[(EMBEDDING.into(), all[EMBEDDING].clone())].into(),
    );
    tiny.save("model.safetensors", &all);
    refused(["b.safetensors", "model.safetensors"]);
    std::fs::remove_file(tiny.path.join("b.safetensors"))?;
    is_sound();
    Ok(())
}

#[test]
fn what_would_be_left_out_is_refused() {
    let tiny = Tiny::new("llama");
    tiny.write("adapter_config.json", "{}");
    assert_refused(
        Model::open(&tiny.path, CPU),
        &["adapter_config.json", "merge_and_unload"],
    );

    for extra in ["lm_head.bias", "rope_freqs.weight"] {
        let tiny = Tiny::new("llama");
        tiny.edit_tensors(|tensors| drop(tensors.insert(extra.into(), random(&[8], 0))));
        assert_refused(Model::open(&tiny.path, CPU), &[extra]);
    }

    let tiny = Tiny::new("llama");
    let packed = convert(&tiny.path, "packed").unwrap();
    tiny.edit("../packed/config.json", |config| {
        config["quantization_config"]["transform_config"] = json!({"config_groups": {}})
    });
    assert_refused(Model::open(packed, CPU), &["transform_config"]);
    tiny.edit_tensors(|tensors| {
        *tensors = tensors
            .drain()
            .map(|(name, tensor)| (format!("_orig_mod.{name}"), tensor))
            .collect();
    });
    assert_refused(Model::open(&tiny.path, CPU), &[EMBEDDING, "`_orig_mod.`"]);
}

#[test]
fn scales_fit_the_dtype_that_loaders_choose() -> Result<()> {
    let tiny = Tiny::new("llama");
    tiny.edit("config.json", |config| {
        config["torch_dtype"] = "bfloat16".into()
    });
    let tensors = tensors_in(&convert(&tiny.path, "out")?.join("model.safetensors"));
    assert_eq!(
        tensors["model.layers.0.mlp.up_proj.weight_scale"].dtype(),
        DType::BF16
    );
    Ok(())
}

#[test]
fn linear_rope_scaling_survives_and_needs_no_type_in_gguf() -> Result<()> {
    let (tiny, plain) = (Tiny::new("qwen2"), Tiny::new("qwen2"));
    tiny.edit("config.json", |config| {
        config["rope_scaling"] = json!({"type": "linear", "factor": 4.0})
    });
    let (scaled, unscaled) = (tiny.gguf(), plain.gguf());
    assert_holds(
        &metadata(&scaled),
        json!({"qwen2.rope.scaling.type": "linear", "qwen2.rope.scaling.factor": 4.0}),
    );
    let (wanted, before) = (bits(&logits(&scaled)), bits(&logits(&unscaled)));
    assert!(wanted != before);
    for key in ["qwen2.rope.scale_linear", "qwen2.rope.scaling.factor"] {
        edit_gguf(&plain.gguf(), &[(key, Some(Entry::F32(4.0)))]);
        assert!(bits(&logits(&unscaled)) == wanted, "{key}");
    }
    let folder = convert(&unscaled, "folder")?;
    assert_eq!(
        json_in(&folder, "config.json")["rope_scaling"],
        json!({"rope_type": "linear", "factor": 4.0})
    );
    edit_gguf(&unscaled, &[("qwen2.rope.scaling.type", text("none"))]);
    assert!(bits(&logits(&unscaled)) == before);

    tiny.edit("config.json", |config| {
        config["rope_scaling"] = json!({"factor": 4.0})
    });
    assert_refused(
        Model::open(&tiny.path, CPU),
        &["config.json", "`factor`", "rope_type"],
    );
    for (key, value) in [
        ("qwen2.rope.scaling.attn_factor", Entry::F32(2.0)),
        ("qwen2.attention.causal", Entry::Bool(false)),
    ] {
        edit_gguf(&plain.gguf(), &[(key, Some(value))]);
        assert_refused(Model::open(&unscaled, CPU), &[key]);
    }
    Ok(())
}

#[test]
fn linear_rope_scaling_matches_transformers() -> Result<()> {
    let (fixtures, (_root, folder)) = (
        in_repository("tests/fixtures/transformers"),
        scratch("model"),
    );
    std::fs::create_dir(&folder)?;
    std::fs::copy(
        fixtures.join("qwen2/model.safetensors"),
        folder.join("model.safetensors"),
    )?;
    let mut config = json_in(&fixtures, "qwen2/config.json");
    config["rope_parameters"]["rope_type"] = "linear".into();
    config["rope_parameters"]["factor"] = 4.into();
    std::fs::write(folder.join("config.json"), config.to_string())?;
    let recorded = tensors_in(&fixtures.join("qwen2/linear_rope.safetensors"));
    let tokens: Vec<u32> = flat(&recorded["tokens"])
        .iter()
        .map(|&token| token as u32)
        .collect();
    assert_near(
        &flat(&open(&folder).logits(&tokens)?),
        &flat(&recorded["logits"]),
        1e-4,
    );
    Ok(())
}
