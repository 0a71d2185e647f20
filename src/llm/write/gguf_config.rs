//! A model's sizes, name and licence as GGUF metadata.

use crate::export::gguf::value::Value;
use crate::llm::model::architecture::{Architecture, Sliding};
use crate::llm::read::card::Card;

/// The metadata of a model that came without any.
pub(crate) fn metadata(a: &Architecture, card: Card) -> Vec<(String, Value)> {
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
    let scaling = [
        ("rope.scaling.type", Value::text("linear")),
        ("rope.scaling.factor", Value::f32(a.rope_factor as f32)),
    ];
    let values = values.chain(scaling.into_iter().filter(|_| a.rope_factor != 1.0));
    let values = values.chain(sliding(a));
    let mut general = vec![
        ("general.architecture", a.family.gguf_name()),
        ("general.type", "model"),
    ];
    general.extend(card.name.as_deref().map(|name| ("general.name", name)));
    general.extend(
        card.licence
            .iter()
            .map(|([_, key], value)| (*key, value.as_str())),
    );
    let mut metadata: Vec<_> = general
        .into_iter()
        .map(|(key, value)| (key.to_owned(), Value::text(value)))
        .collect();
    metadata.extend(values.map(|(key, value)| (format!("{}.{key}", a.family.gguf_name()), value)));
    metadata
}

fn sliding(a: &Architecture) -> Vec<(&'static str, Value)> {
    let Some(Sliding {
        window,
        blocks,
        theta,
    }) = &a.sliding
    else {
        return Vec::new();
    };
    let mut values = vec![("attention.sliding_window", Value::u32(*window as u32))];
    values.extend(theta.map(|theta| ("rope.freq_base_swa", Value::f32(theta as f32))));
    if *blocks != Sliding::pattern(a.blocks, a.family.sliding_period()) {
        values.push(("attention.sliding_window_pattern", Value::flags(blocks)));
    }
    values
}
