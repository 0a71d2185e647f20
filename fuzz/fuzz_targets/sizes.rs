//! A size is refused, or is the same when it is written in bytes.
#![no_main]

#[path = "../../src/bin/candle-qat/size.rs"]
mod size;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(bytes) = size::parse(text) {
        assert_eq!(size::parse(&format!("{bytes}B")), Ok(bytes));
    }
});
