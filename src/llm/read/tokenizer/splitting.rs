//! The ways of splitting text before byte-level BPE that llama.cpp knows by name.

use serde_json::{Value, json};

/// The names in `tokenizer.ggml.pre`. The first of each list is the one that is written.
pub(crate) const NAMES: [&[&str]; 4] = [
    &["gpt-2"],
    &["smollm"],
    &["llama-bpe", "llama3", "llama-v3"],
    &["qwen2", "deepseek-r1-qwen"],
];

/// The `pre_tokenizer` of tokenizer.json for a name that is written.
pub(crate) fn pre_tokenizer(name: &str) -> Value {
    let bytes = |use_regex: bool| json!({"type": "ByteLevel", "add_prefix_space": false, "trim_offsets": true, "use_regex": use_regex});
    let words = |digits: &str| {
        let regex = format!(
            r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{{L}}\p{{N}}]?\p{{L}}+|{digits}| ?[^\s\p{{L}}\p{{N}}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
        );
        json!({"type": "Split", "pattern": {"Regex": regex}, "behavior": "Isolated", "invert": false})
    };
    let steps = match name {
        "smollm" => vec![
            json!({"type": "Digits", "individual_digits": true}),
            bytes(true),
        ],
        "llama-bpe" => vec![words(r"\p{N}{1,3}"), bytes(false)],
        "qwen2" => vec![words(r"\p{N}"), bytes(false)],
        _ => vec![bytes(true)],
    };
    json!({"type": "Sequence", "pretokenizers": steps})
}

/// The steps of a `pre_tokenizer`, without what does not change the tokens.
fn steps(pre_tokenizer: &Value) -> Vec<Value> {
    let mut steps = pre_tokenizer["pretokenizers"]
        .as_array()
        .cloned()
        .unwrap_or_else(|| vec![pre_tokenizer.clone()]);
    for step in steps.iter_mut().filter_map(Value::as_object_mut) {
        step.retain(|key, value| {
            key != "trim_offsets" && !(key == "use_regex" && value.as_bool() == Some(true))
        });
    }
    steps
}

pub(crate) fn name_of(found: &Value) -> Option<&'static str> {
    NAMES
        .iter()
        .map(|names| names[0])
        .find(|name| steps(&pre_tokenizer(name)) == steps(found))
}
