//! What a release wrote for the tiny models. Plain rounding multiplies no matrices, so its bytes are
//! the same on every processor.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::*;

/// FNV-1a over a file, or over the names and contents of a folder's files.
fn digest(path: &Path) -> String {
    let mut bytes = Vec::new();
    match path.read_dir() {
        Ok(entries) => {
            let mut names = Vec::from_iter(entries.map(|entry| entry.unwrap().file_name()));
            names.sort();
            for name in names {
                bytes.extend(name.as_encoded_bytes());
                bytes.extend(digest(&path.join(name)).bytes());
            }
        }
        Err(_) => bytes = std::fs::read(path).unwrap(),
    }
    let mix = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    format!("{:016x}", bytes.iter().fold(0xcbf2_9ce4_8422_2325, mix))
}

fn assert_recorded(name: &str, found: &str) {
    let path = in_repository("tests/fixtures/v1").join(name);
    assert_eq!(found, std::fs::read_to_string(path).unwrap());
}

#[test]
fn each_family_is_written_with_the_recorded_bytes() -> Result<()> {
    let mut found = String::new();
    for family in FAMILIES {
        let tiny = Tiny::sized(family, 256);
        let formats = [
            Format::Q4_1,
            Format::Q2_K,
            Format::Q4_K_M,
            Format::IQ4_XS,
            INT4,
        ];
        for (index, format) in formats.into_iter().enumerate() {
            let out = tiny.quantize(&nearest(format), &index.to_string())?;
            found += &format!("{family} {format:?} {}\n", digest(&out));
        }
        for (source, name) in [("0", "folder"), ("4", "file.gguf")] {
            let out = editing::convert(&tiny.beside(source), name)?;
            found += &format!("{family} converted to a {name} {}\n", digest(&out));
        }
    }
    assert_recorded("digests.txt", &found);
    Ok(())
}

/// So a run that one release left unfinished goes on in the next.
#[test]
fn an_unfinished_run_has_the_recorded_key() -> Result<()> {
    let mut found = String::new();
    for family in FAMILIES {
        let tiny = Tiny::new(family);
        let (model, text) = (open(&tiny.path), Text::new(prose(1, 1500)));
        let run = || {
            small(Format::Q4_0).run(&model, &text, tiny.beside("out"), |_| {
                panic!("stopping on purpose")
            })
        };
        assert!(catch_unwind(AssertUnwindSafe(run)).is_err());
        let key = std::fs::read_to_string(tiny.beside("out.partial/run.txt"))?;
        // The first line is the crate's version, and the last a hash that may change with the compiler.
        found.extend(key.lines().skip(1).take(2).flat_map(|line| [line, "\n"]));
    }
    assert_recorded("run-keys.txt", &found);
    Ok(())
}
