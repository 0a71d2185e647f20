//! GPT-2.

use candle_core::DType;
use candle_core::quantized::gguf_file::{Content, Value as Entry};

use super::editing::*;
use super::*;

fn tokens(recorded: &Tensors) -> Result<Vec<u32>> {
    recorded["tokens"].to_dtype(DType::U32)?.to_vec1()
}

/// The shape and the type of each tensor of a GGUF file.
fn listed(path: &Path) -> Result<Value> {
    let infos = Content::read(&mut std::fs::File::open(path)?)?.tensor_infos;
    let entry = |(name, info): (String, candle_core::quantized::gguf_file::TensorInfo)| {
        (
            name,
            json!([info.shape.dims(), format!("{:?}", info.ggml_dtype)]),
        )
    };
    Ok(infos.into_iter().map(entry).collect())
}

#[test]
fn a_copy_has_the_keys_and_tensors_of_llama_cpp_and_the_logits_of_transformers() -> Result<()> {
    let (tiny, recorded) = fixture("gpt2");
    let settings = small(Format::Size(1 << 30)).method(None);
    let copy = tiny.quantize(&settings, "copy.gguf")?;
    assert_holds(
        &metadata(&copy),
        json!({
            "general.architecture": "gpt2", "gpt2.block_count": 2, "gpt2.context_length": 96, "gpt2.embedding_length": 32,
            "gpt2.feed_forward_length": 64, "gpt2.attention.head_count": 4, "gpt2.attention.layer_norm_epsilon": 1e-5f32,
        }),
    );
    let tensors = listed(&copy)?;
    assert_eq!(tensors.as_object().unwrap().len(), 4 + 2 * 12);
    assert_holds(
        &tensors,
        json!({
            "token_embd.weight": [[48, 32], "F16"], "position_embd.weight": [[96, 32], "F32"], "output_norm.bias": [[32], "F32"],
            "blk.1.attn_qkv.weight": [[96, 32], "F16"], "blk.1.attn_qkv.bias": [[96], "F32"], "blk.1.ffn_down.weight": [[32, 64], "F16"],
        }),
    );
    let (tokens, expected) = (tokens(&recorded)?, flat(&recorded["logits"]));
    assert_near(&flat(&open(&copy).logits(&tokens)?), &expected, 1e-4);
    let again = open(&convert(&copy, "again.gguf")?).logits(&tokens)?;
    assert!(relative_error(&again, &recorded["logits"]) < 0.02);
    Ok(())
}

#[test]
fn tuning_on_its_own_text_lowers_the_divergence_within_a_size() -> Result<()> {
    let (tiny, _) = fixture("gpt2");
    let model = open(&tiny.path);
    let size = small(Format::Size(0)).file_size(&model)?;
    let (settings, out) = (small(Format::Size(size)), tiny.beside("out.gguf"));
    let report = settings.run_and_report(&model, &Text::generated(), &out, |_| {})?;
    assert_eq!(report.bytes, size);
    let [tuned, untuned] = [report.tuned, report.untuned].map(|score| score.unwrap().kl_divergence);
    assert!(
        tuned < untuned.map(|kl| 0.7 * kl),
        "{tuned:?} against {untuned:?}"
    );
    Ok(())
}

#[test]
fn the_first_checkpoints_and_other_spellings_of_the_config_read_alike() -> Result<()> {
    let (tiny, _) = fixture("gpt2");
    let before = bits(&logits(&tiny.path));
    tiny.edit_tensors(|tensors| {
        let bare = |(name, tensor): (String, _)| (name.replace("transformer.", ""), tensor);
        *tensors = tensors.drain().map(bare).collect();
        tensors.insert("h.0.attn.bias".into(), random(&[1, 1, 96, 96], 0));
        tensors.insert("h.0.attn.masked_bias".into(), random(&[], 0));
        tensors.insert("lm_head.weight".into(), tensors["wte.weight"].clone());
    });
    configure(
        &tiny,
        json!({
            "architectures": ["GPT2Model"], "n_embd": "absent", "hidden_size": 32, "tie_word_embeddings": "absent",
            "activation_function": "gelu_pytorch_tanh", "layer_norm_epsilon": "absent", "reorder_and_upcast_attn": true,
        }),
    );
    assert!(bits(&logits(&tiny.path)) == before);
    let tokenized = |path: &Path| open(path).tokenize(&Text::new(prose(3, 40)), 1000);
    let expected = tokenized(&tiny.path)?;
    tiny.edit("tokenizer.json", |tokenizer| {
        tokenizer["model"].as_object_mut().unwrap().remove("type");
        tokenizer["model"]["merges"] = json!(["t h", "Ġ th"]);
        tokenizer["pre_tokenizer"]
            .as_object_mut()
            .unwrap()
            .remove("use_regex");
    });
    assert_eq!(tokenized(&tiny.gguf())?, expected);
    // A head of its own counts, whatever the config says.
    tiny.edit_tensors(|tensors| {
        let doubled = (&tensors["wte.weight"] * 2.0).unwrap();
        tensors.insert("lm_head.weight".into(), doubled);
    });
    let doubled = Vec::from_iter(before.iter().map(|&bits| 2.0 * f64::from_bits(bits)));
    assert_near(&flat(&logits(&tiny.path)), &doubled, 1e-5);
    assert!(relative_error(&logits(&tiny.gguf()), &logits(&tiny.path)) < 0.02);
    Ok(())
}

#[test]
fn what_it_cannot_compute_or_write_is_refused_by_name() {
    for (change, cause) in [
        (
            json!({"activation_function": "gelu"}),
            "activation_function",
        ),
        (json!({"scale_attn_weights": false}), "scale_attn_weights"),
        (
            json!({"scale_attn_by_inverse_layer_idx": true}),
            "inverse_layer_idx",
        ),
        (json!({"add_cross_attention": true}), "add_cross_attention"),
        (
            json!({"architectures": ["GPT2ForSequenceClassification"]}),
            "architectures",
        ),
        (json!({"n_head": 5}), "5 heads must divide"),
        (json!({"n_layer": 1e9}), "number of blocks"),
        (json!({"n_positions": 128}), "wpe"),
        (json!({"tie_word_embeddings": false}), "lm_head.weight"),
    ] {
        let (tiny, _) = fixture("gpt2");
        configure(&tiny, change);
        assert_refused(Model::open(&tiny.path, CPU), &[cause]);
    }
    let (tiny, _) = fixture("gpt2");
    assert_refused(open(&tiny.path).logits(&[0; 97]), &["97", "1 to 96"]);
    for source in [&tiny.path, &tiny.gguf()] {
        assert_refused(
            convert(source, "folder"),
            &["c_attn", "compressed-tensors", "GGUF"],
        );
    }
    let gguf = tiny.gguf();
    edit_gguf(
        &gguf,
        &[("gpt2.attention.head_count_kv", Some(Entry::U32(2)))],
    );
    assert_refused(Model::open(&gguf, CPU), &["head_count_kv"]);
}
