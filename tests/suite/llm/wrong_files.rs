//! Files in another format than was asked for are read, or named as what they are.

use super::editing::*;
use super::*;

const LFS: &[u8] = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n";
const TORCH: &[u8] = b"PK\x03\x04\0\0\x08\x08pytorch_model/data.pkl";

#[test]
fn records_read_alike_in_every_layout() -> Result<()> {
    let (tiny, texts) = (Tiny::new("llama"), ["the fox.\n\njumps", "café"]);
    let tokens = |text: &Text| open(&tiny.path).tokenize(text, 999).unwrap();
    let records = json!(texts.map(|text| json!({"id": 1, "text": text})));
    for (name, content) in [
        ("a.json", json!(texts).to_string()),
        ("a.json", format!("{records:#}")),
        ("a.json", format!("{:#}", json!({"text": texts}))),
        (
            "a.jsonl",
            format!("{}\n{}", json!(texts[0]), json!(texts[1])),
        ),
        ("unnamed", format!("{:#}", json!(texts))),
        ("a.txt", records.to_string()),
        ("a.csv", "id,text\n1,\"the fox.\n\njumps\"\n2,café\n".into()),
        (
            "a.CSV",
            "sep=;\r\nText;id\r\n\"the fox.\r\n\r\njumps\";1\r\n;\r\ncafé;2,5".into(),
        ),
        ("a.csv", "id, text\n1,\"the fox.\n\njumps\"\n2, café".into()),
        ("a.tsv", "text\n\"the fox.\n\njumps\"\ncafé".into()),
    ] {
        std::fs::write(tiny.beside(name), &content)?;
        assert_eq!(
            tokens(&Text::open(tiny.beside(name))?),
            tokens(&Text::new("the fox.\n\njumps\ncafé\n")),
            "{content}"
        );
    }
    for prose in [
        "GGUF is a format.\n",
        "[1] a note.\n",
        "[\"a\"]\nis a list.\n",
        "PAR1 to par.\n",
    ] {
        std::fs::write(tiny.beside("a.txt"), prose)?;
        assert_eq!(
            tokens(&Text::open(tiny.beside("a.txt"))?),
            tokens(&Text::new(prose))
        );
    }
    Ok(())
}

#[test]
fn what_is_not_text_is_named() -> Result<()> {
    let tiny = Tiny::new("llama");
    let cases: [(&str, &[u8], [&str; 2]); 13] = [
        ("a", b"PAR1\x15\x04\x15\xc0", ["Parquet", "JSON Lines"]),
        ("a", b"ARROW1\0\0", ["Arrow", "JSON Lines"]),
        ("a", b"\xff\xff\xff\xff\x78\0\0\0", ["Arrow", "JSON Lines"]),
        ("a", b"PK\x03\x04\x14\0", ["zip", "unpack"]),
        ("a.docx", b"PK\x03\x04\x14\0", ["document", "UTF-8"]),
        ("a", b"\x28\xb5\x2f\xfd\0", ["zstd", "unpack"]),
        ("a", b"%PDF-1.4\n1 0 obj", ["PDF", "UTF-8"]),
        ("a", b"\x80\x04\x95", ["pickle", "plain text"]),
        ("a", LFS, ["LFS", "git lfs pull"]),
        (
            "a.json",
            b"[\"a\", {\"messages\": []}]",
            ["item 2", "messages"],
        ),
        ("a.csv", b"text\n\n\"a\nb", ["line 3", "never closed"]),
        ("a.csv", b"id,body\n1,a", ["`text`", "id,body"]),
        ("a.csv", b"id,text\n1,a, b", ["line 2", "quotes"]),
    ];
    for (name, bytes, words) in cases {
        std::fs::write(tiny.beside(name), bytes)?;
        assert_refused(Text::open(tiny.beside(name)), &words);
    }
    assert_refused(Text::open(tiny.gguf()), &["GGUF model"]);
    assert_refused(Text::open(&tiny.path), &["folder", "one file"]);
    std::fs::write(tiny.beside("large"), cases[0].1)?;
    std::fs::File::options()
        .write(true)
        .open(tiny.beside("large"))?
        .set_len(1 << 30)?;
    assert_refused(Text::open(tiny.beside("large")), &["Parquet"]);
    Ok(())
}

#[test]
fn what_is_not_a_model_is_named() -> Result<()> {
    let tiny = Tiny::new("llama");
    let refused =
        |name: &str, words: &[&str]| assert_refused(Model::open(tiny.beside(name), CPU), words);
    refused(
        "model/model.safetensors",
        &["is a safetensors file", "the folder that holds it"],
    );
    refused("model/config.json", &["JSON file", "folder"]);
    refused("owner/name", &["no such file", "download"]);
    refused("", &["no config.json", tiny.path.to_str().unwrap()]);
    for (bytes, words) in [
        (LFS, ["LFS", "git lfs pull"]),
        (TORCH, ["PyTorch", "save_pretrained"]),
        (b"tjgg\x03\0\0\0", ["GGML", "save_pretrained"]),
        (b"<!DOCTYPE html>", ["HTML", "download"]),
    ] {
        std::fs::write(tiny.beside("other"), bytes)?;
        refused("other", &words);
    }
    edit_gguf(&tiny.gguf(), &[("general.type", text("adapter"))]);
    refused("model.gguf", &["adapter", "llama-export-lora"]);

    std::fs::write(tiny.path.join("tokenizer.json"), LFS)?;
    assert_refused(
        convert(&tiny.path, "out.gguf"),
        &["tokenizer.json", "git lfs pull"],
    );
    std::fs::remove_file(tiny.path.join("tokenizer.json"))?;
    assert_refused(
        convert(&tiny.path, "out.gguf"),
        &["tokenizer.json", "AutoTokenizer"],
    );
    std::fs::write(tiny.path.join("model.safetensors"), TORCH)?;
    refused("model", &["model.safetensors", "PyTorch"]);
    std::fs::rename(
        tiny.path.join("model.safetensors"),
        tiny.path.join("pytorch_model.bin"),
    )?;
    refused("model", &["pytorch_model.bin", "save_pretrained"]);
    std::fs::remove_file(tiny.path.join("config.json"))?;
    std::fs::rename(tiny.beside("model.gguf"), tiny.path.join("f16.gguf"))?;
    refused("model", &["f16.gguf", "that file itself"]);
    Ok(())
}
