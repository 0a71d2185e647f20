//! Text and models as users have them, and damaged.

use std::io::Cursor;

use candle_core::quantized::gguf_file;

use super::editing::convert;
use super::*;
use crate::bad_files::Victim;
use crate::memory::capped;

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(bytes)
        .collect()
}

fn as_saved(text: &str) -> [Vec<u8>; 7] {
    let plain = [
        format!("\u{feff}{text}"),
        text.replace('\n', "\r\n"),
        text.replace('\n', "\r"),
        format!("\n{}\n", text.replace('\n', "\n\n")),
        text.trim_end().to_owned(),
    ];
    let [a, b, c, d, e] = plain.map(String::into_bytes);
    [
        a,
        b,
        c,
        d,
        e,
        utf16(&text.replace('\n', "\r\n"), u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
    ]
}

#[test]
fn text_and_configs_read_alike_however_they_were_saved() -> Result<()> {
    let (tiny, clean) = (Tiny::new("llama"), prose(1, 60));
    let (model, before) = (open(&tiny.path), bits(&logits(&tiny.path)));
    let lines: String = clean
        .lines()
        .map(|line| format!("{}\n", json!({"id": 1, "text": line})))
        .collect();
    for (name, text) in [("a.txt", &clean), ("a.jsonl", &lines), ("unnamed", &lines)] {
        for bytes in as_saved(text) {
            std::fs::write(tiny.beside(name), bytes)?;
            assert_eq!(
                model.tokenize(&Text::open(tiny.beside(name))?, 999)?,
                model.tokenize(&Text::new(&clean), 999)?
            );
        }
    }
    for bytes in as_saved(&std::fs::read_to_string(tiny.path.join("config.json"))?) {
        std::fs::write(tiny.path.join("config.json"), bytes)?;
        assert_eq!(bits(&logits(&tiny.path)), before);
    }
    Ok(())
}

#[test]
fn whole_numbers_in_a_config_may_have_a_point() -> Result<()> {
    let tiny = Tiny::new("llama");
    let folder = tiny.quantize(&nearest(INT4), "packed")?;
    let (before, config) = (bits(&logits(&folder)), folder.join("config.json"));
    let text = std::fs::read_to_string(&config)?;
    std::fs::write(
        &config,
        text.replace(": 4,", ": 4.0,").replace(": 32,", ": 32.0,"),
    )?;
    assert_eq!(bits(&logits(&folder)), before);
    Ok(())
}

#[test]
fn long_text_is_tokenized_as_if_in_one_piece() -> Result<()> {
    let (tiny, text) = (Tiny::new("llama"), prose(1, 40_000));
    let whole = tokenizers::Tokenizer::from_file(tiny.path.join("tokenizer.json"))
        .unwrap()
        .encode(text.as_str(), false)
        .unwrap();
    assert!(open(&tiny.path).tokenize(&Text::new(text), usize::MAX)? == whole.get_ids());
    Ok(())
}

#[test]
fn bad_text_is_named() -> Result<()> {
    let (_folder, path) = scratch("text.jsonl");
    std::fs::write(&path, format!("{}\n", json!({"text": prose(1, 200)})))?;
    let victim = Victim::new(&path, || Text::open(&path));
    victim.survives_noise(usize::MAX);
    (1..200).for_each(|len| victim.refuses(&victim.sound[..len], "line 1"));
    victim.refuses(
        b"{\"text\": \"a\"}\n\n{\"body\": \"b\"}",
        "line 3 has no `text`",
    );
    victim.refuses(b"{\"text\": 7}", "string");
    victim.refuses(b"\ncaf\xe9", "line 2 is not valid UTF-8");
    victim.refuses(b"a\0b\0", "UTF-16");
    victim.refuses(&utf16("abc", u16::to_le_bytes)[..5], "UTF-16");
    victim.refuses(b"\x1f\x8b\x08", "gzip");
    std::fs::File::create(&path)?.set_len(1 << 30)?;
    assert_refused(capped(|| Text::open(&path)), &["text.jsonl", "256 MiB"]);
    Ok(())
}

#[test]
fn unsupported_configs_are_refused_by_name() {
    let cases = [
        ("model_type", json!("gemma2"), "gemma2"),
        (
            "architectures",
            json!(["LlamaForSequenceClassification"]),
            "LlamaForSequenceClassification",
        ),
        ("model_type", json!("llava"), "llava"),
        (
            "layer_types",
            json!(["sliding_attention", "full_attention"]),
            "layer_types",
        ),
        ("hidden_act", json!("gelu"), "hidden_act"),
        ("attention_bias", json!(true), "attention_bias"),
        ("partial_rotary_factor", json!(0.5), "partial_rotary_factor"),
        (
            "rope_scaling",
            json!({"type": "longrope", "factor": 4.0}),
            "longrope",
        ),
        (
            "quantization_config",
            json!({"quant_method": "bitnet"}),
            "bitnet",
        ),
        ("hidden_size", json!("64"), "hidden_size"),
        ("hidden_size", json!(1u64 << 60), "hidden size"),
        ("num_hidden_layers", json!(1u64 << 40), "number of blocks"),
        ("num_attention_heads", json!(0), "num_attention_heads"),
        ("num_key_value_heads", json!(3), "must divide"),
        ("intermediate_size", json!(4_000_000), "gate_proj"),
        ("num_hidden_layers", json!(1), "model.layers.1."),
        ("tie_word_embeddings", json!(false), "lm_head.weight"),
        ("candle_qat_format_version", json!(2), "version 2"),
    ];
    for (key, value, cause) in cases {
        let tiny = Tiny::new("llama");
        tiny.edit("config.json", |config| config[key] = value);
        assert_refused(
            capped(|| Model::open(&tiny.path, CPU)),
            &[tiny.path.to_str().unwrap(), cause],
        );
    }
}

#[test]
fn damaged_folders() -> Result<()> {
    let tiny = Tiny::new("qwen3");
    let packed = tiny.quantize(&nearest(INT4), "packed")?;
    for folder in [&tiny.path, &packed] {
        let read = || Model::open(folder, CPU)?.logits(&[1]);
        let (weights, config) = (folder.join("model.safetensors"), folder.join("config.json"));
        Victim::new(&weights, read).refuses_bad_safetensors("model.norm.weight");
        let config = Victim::new(&config, read);
        config.refuses_truncation();
        config.survives_noise(usize::MAX);
    }
    let tokenizer = tiny.path.join("tokenizer.json");
    Victim::new(&tokenizer, || {
        open(&tiny.path).tokenize(&Text::new("the"), 9)
    })
    .refuses_truncation();

    std::fs::remove_file(tiny.path.join("model.safetensors"))?;
    assert_refused(Model::open(&tiny.path, CPU), &["model.safetensors"]);
    for shard in ["../packed/model.safetensors", "missing.safetensors"] {
        std::fs::write(
            tiny.path.join("model.safetensors.index.json"),
            json!({"weight_map": {"a": shard}}).to_string(),
        )?;
        assert_refused(Model::open(&tiny.path, CPU), &[shard]);
    }
    Ok(())
}

#[test]
fn types_that_candle_lacks_are_read_as_sources() -> Result<()> {
    let blocks = tensors_in(&in_repository("tests/data/blocks.safetensors"));
    for (number, name, width) in [(20, "IQ4_NL", 64), (42, "Q2_0", 64), (35, "TQ2_0", 256)] {
        let tiny = Tiny::sized("llama", width);
        // Rows as wide as the embedding's. Its f32 values leave room for them.
        let [bytes, values] =
            ["bytes", "values"].map(|part| &blocks[&format!("{number}/{name}/{part}")]);
        let (bytes, path) = (bytes.to_vec1::<u8>()?.repeat(20), tiny.gguf());
        let mut file = std::fs::read(&path)?;
        let data = gguf_file::Content::read(&mut Cursor::new(&file))?.tensor_data_offset;
        let described = file
            .windows(17)
            .position(|name| name == b"token_embd.weight");
        file[described.unwrap() + 17 + 20] = number;
        file[data as usize..][..bytes.len()].copy_from_slice(&bytes);
        std::fs::write(&path, file)?;
        let folder = convert(&convert(&path, "again.gguf")?, "folder")?;
        assert_eq!(
            bits(&tensors_in(&folder.join("model.safetensors"))["model.embed_tokens.weight"]),
            bits(values).repeat(20)
        );
    }
    Ok(())
}

#[test]
fn damaged_gguf_files() -> Result<()> {
    let tiny = Tiny::new("llama");
    let path = tiny.quantize(&nearest(Format::Q4_0), "model.gguf")?;
    let victim = Victim::new(&path, || {
        Model::open(&path, CPU)?.score(&Text::new("the fox"), 2, 1, None)
    });
    victim.refuses_truncation();
    victim.survives_noise(3200);
    // Overwrites bytes at a distance after the first `mark`.
    let patched = |mark: &str, distance: usize, bytes: &[u8]| {
        let mut file = victim.sound.clone();
        let at = file
            .windows(mark.len())
            .position(|window| window == mark.as_bytes())
            .unwrap()
            + mark.len()
            + distance;
        file[at..at + bytes.len()].copy_from_slice(bytes);
        file
    };
    let huge = (1u64 << 50).to_le_bytes();
    victim.refuses(&patched("GGUF", 0, &[4]), "version 4");
    victim.refuses(&patched("candle_qat.format_version", 4, &[2]), "version 2");
    victim.refuses(&patched("GGUF", 4, &huge), "limit");
    victim.refuses(&patched("GGUF", 20, &huge), "limit");
    victim.refuses(&patched("tokenizer.ggml.tokens", 8, &huge), "limit");
    victim.refuses(&patched("general.architecture", 12, b"gemma"), "gemma");
    victim.refuses(
        &patched("blk.0.ffn_up.weight", 4, &[huge, huge].concat()),
        "impossible",
    );
    victim.refuses(
        &patched("blk.0.ffn_up.weight", 4, &[32]),
        "blk.0.ffn_up.weight",
    );
    victim.refuses(&patched("blk.0.ffn_up.weight", 20, &[40]), "type 40, NVFP4");
    victim.refuses(&patched("blk.0.ffn_up.weight", 24, &huge), "runs past");
    Ok(())
}
