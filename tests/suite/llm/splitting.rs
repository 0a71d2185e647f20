//! Tokenizers of every kind, from a folder to GGUF and back.

use super::editing::*;
use super::*;

/// The pieces that a folder's tokenizer cuts a text into.
fn pieces(folder: &Path, text: &str) -> String {
    use tokenizers::{OffsetReferential, OffsetType, PreTokenizedString, PreTokenizer};
    let tokenizer = tokenizers::Tokenizer::from_file(folder.join("tokenizer.json")).unwrap();
    let mut cut = PreTokenizedString::from(text);
    tokenizer
        .get_pre_tokenizer()
        .unwrap()
        .pre_tokenize(&mut cut)
        .unwrap();
    let splits = cut.get_splits(OffsetReferential::Original, OffsetType::Byte);
    Vec::from_iter(
        splits
            .iter()
            .map(|(_, (start, end), _)| &text[*start..*end]),
    )
    .join("|")
}

#[test]
fn pre_tokenizers_split_as_their_names_say_and_are_recognized() -> Result<()> {
    let tiny = Tiny::new("llama");
    for (name, written, cut) in [
        ("smaug-bpe", "smaug-bpe", "aBc|'s| |123|4|.x"),
        ("falcon3", "llama-bpe", "aBc|'s| |123|4|.x"),
        ("tekken", "tekken", "a|Bc|'s| |1|2|3|4|.x"),
        ("gpt-4o", "gpt-4o", "a|Bc's| |123|4|.x"),
        ("deepseek-llm", "deepseek-llm", "aBc|'|s| |1234|.|x"),
        ("deepseek-coder", "deepseek-coder", "aBc|'|s| |1|2|3|4|.|x"),
        ("deepseek-v3", "deepseek-v3", "aBc|'s| |123|4|.x"),
        ("starcoder", "smollm", "aBc|'s| |1|2|3|4|.|x"),
    ] {
        edit_gguf(&tiny.gguf(), &[("tokenizer.ggml.pre", text(name))]);
        let folder = convert(&tiny.beside("model.gguf"), name)?;
        assert_eq!(pieces(&folder, "aBc's 1234.x"), cut, "{name}");
        assert_eq!(metadata(&convert(&folder, "back.gguf")?)["pre"], written);
    }
    Ok(())
}

#[test]
fn the_remedy_for_an_unknown_pre_tokenizer_works() -> Result<()> {
    let (tiny, sample) = (Tiny::new("llama"), Text::new("the other"));
    let gguf = tiny.gguf();
    edit_gguf(&gguf, &[("tokenizer.ggml.pre", text("novel"))]);
    tiny.edit("tokenizer.json", |tokenizer| {
        let split = json!({"type": "Split", "pattern": {"String": "t"}, "behavior": "Isolated", "invert": false});
        tokenizer["pre_tokenizer"] = json!({"type": "Sequence", "pretokenizers": [split, tokenizer["pre_tokenizer"]]});
    });
    assert_refused(
        convert(&tiny.path, "out.gguf"),
        &["convert_hf_to_gguf.py", "beside"],
    );
    assert_refused(
        open(&gguf).tokenize(&sample, 99),
        &["novel", "tokenizer.json beside"],
    );
    std::fs::copy(
        tiny.path.join("tokenizer.json"),
        tiny.beside("tokenizer.json"),
    )?;
    assert_eq!(
        open(&gguf).tokenize(&sample, 99)?,
        [19, 7, 4, 26, 14, 19, 7, 4, 17]
    );
    tiny.edit("../tokenizer.json", |tokenizer| {
        tokenizer["model"]["vocab"]["a"] = 1.into()
    });
    assert_refused(
        open(&gguf).tokenize(&sample, 99),
        &["another model's tokens"],
    );
    Ok(())
}

#[test]
fn sentencepiece_goes_to_gguf_and_back() -> Result<()> {
    let marks = json!({"type": "Sequence", "normalizers": [
        {"type": "Prepend", "prepend": "▁"},
        {"type": "Replace", "pattern": {"String": " "}, "content": "▁"},
    ]});
    let metaspace = |scheme| json!({"type": "Metaspace", "replacement": "▁", "prepend_scheme": scheme, "split": false});
    let [always, first, never] = [
        &[4, 5, 9, 3, 2, 4, 8][..],
        &[4, 5, 9, 3, 2, 8],
        &[5, 9, 3, 2, 8],
    ];
    for (stage, steps, in_folder, in_gguf) in [
        ("normalizer", marks, always, always),
        ("pre_tokenizer", metaspace("first"), first, always),
        ("pre_tokenizer", metaspace("never"), never, never),
    ] {
        let (tiny, sample) = (Tiny::new("llama"), Text::new("abc\n</s>ab"));
        let tokens = [
            "<unk>", "<s>", "</s>", "<0x0A>", "▁", "a", "b", "c", "ab", "bc",
        ];
        let vocab: HashMap<_, u32> = tokens.into_iter().zip(0..).collect();
        let model = json!({"type": "BPE", "byte_fallback": true, "unk_token": "<unk>", "vocab": vocab, "merges": ["b c", "a b"]});
        tiny.write(
            "tokenizer.json",
            json!({"version": "1.0", "model": model, stage: steps}),
        );
        tiny.write("tokenizer_config.json", json!({"bos_token": "<s>", "eos_token": "</s>", "unk_token": "<unk>", "add_bos_token": true}));
        let gguf = tiny.gguf();
        let found = metadata(&gguf);
        assert_holds(
            &found,
            json!({"model": "llama", "add_space_prefix": in_gguf == always, "add_bos_token": true}),
        );
        assert_eq!(
            found["token_type"].as_array().unwrap()[..5],
            [3, 3, 3, 6, 1]
        );
        let folder = convert(&gguf, "folder")?;
        let back = convert(&folder, "back.gguf")?;
        for (path, wanted) in [
            (&tiny.path, in_folder),
            (&gguf, in_gguf),
            (&folder, in_folder),
            (&back, in_gguf),
        ] {
            assert_eq!(open(path).tokenize(&sample, 99)?, wanted);
        }
        let score =
            || open(&gguf).score(&Text::new("abc\n</s>ab c"), 7, 1, Some(&open(&tiny.path)));
        assert!(score()?.kl_divergence.unwrap() < 1e-2);
        tiny.edit("tokenizer.json", |tokenizer| {
            tokenizer["model"]["vocab"]["ab"] = 9.into();
            tokenizer["model"]["vocab"]["bc"] = 8.into();
        });
        assert_refused(score(), &["tokenize differently"]);
    }
    Ok(())
}
