//! A model's sizes as GGUF metadata.

use crate::export::gguf::value::Value;
use crate::llm::model::architecture::Architecture;

/// The metadata of a model that came without any.
pub(crate) fn metadata(a: &Architecture) -> Vec<(String, Value)> {
    let sizes = [
        ("vocab_size", a.vocab),
        ("context_length", a.context),
        ("embedding_length", a.hidden),
        ("feed_forward_length", a.intermediate),
        ("block_count", a.blocks),
        ("attention.head_count", a.heads),
        ("attention.head_count_kv", a.kv_heads),
        ("attention.key_length", a.head_size),
        ("attention.value_length", a.head_size),
        ("rope.dimension_count", a.head_size),
    ];
    let floats = [
        ("attention.layer_norm_rms_epsilon", a.eps),
        ("rope.freq_base", a.theta),
    ];
    let sizes = sizes
        .into_iter()
        .map(|(key, size)| (key, Value::u32(size as u32)));
    let values = sizes.chain(
        floats
            .into_iter()
            .map(|(key, value)| (key, Value::f32(value as f32))),
    );
    let mut metadata = vec![(
        "general.architecture".to_owned(),
        Value::text(a.family.name()),
    )];
    metadata.extend(values.map(|(key, value)| (format!("{}.{key}", a.family.name()), value)));
    metadata
}
