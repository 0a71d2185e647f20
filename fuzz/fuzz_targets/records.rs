//! A data file is refused or read, under each ending that has a parser.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for ending in [".txt", ".jsonl", ".csv", ".tsv"] {
        let file = tempfile::NamedTempFile::with_suffix(ending).unwrap();
        std::fs::write(&file, bytes).unwrap();
        let _ = candle_qat::llm::Text::open(&file);
    }
});
