//! A GGUF file is refused, or gives tokens and logits.
#![no_main]

use candle_core::Device;
use candle_qat::llm::{Model, Text};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let file = tempfile::NamedTempFile::with_suffix(".gguf").unwrap();
    std::fs::write(&file, bytes).unwrap();
    if let Ok(model) = Model::open(&file, &Device::Cpu) {
        let _ = model.tokenize(&Text::new("the café"), 8);
        let _ = model.logits(&[1]);
    }
});
