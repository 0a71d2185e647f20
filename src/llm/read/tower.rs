//! The towers for images and sound that some folders have beside their text model. They are never read,
//! only carried over.

/// How the names of their tensors begin, after any `model.`.
const ROOTS: [&str; 7] = [
    "visual.",
    "vision_tower.",
    "vision_embedder.",
    "multi_modal_projector.",
    "embed_vision.",
    "audio_tower.",
    "embed_audio.",
];

/// The ways to name the text model beside a tower: what stands for `model.`, and what comes before the head's name.
pub(super) const TEXT_NAMES: [[&str; 2]; 2] = [
    ["model.language_model.", ""],
    ["language_model.model.", "language_model."],
];

/// The root of a tensor's name, if that is a tower's.
pub(crate) fn root_of(name: &str) -> Option<&'static str> {
    ROOTS.into_iter().find(|root| {
        name.strip_prefix("model.")
            .unwrap_or(name)
            .starts_with(root)
    })
}

/// A tensor's name as a text model alone would have it.
pub(super) fn as_in_text_model(name: &str) -> String {
    match name.strip_prefix("model.language_model.") {
        Some(rest) => format!("model.{rest}"),
        None => name
            .strip_prefix("language_model.")
            .unwrap_or(name)
            .to_owned(),
    }
}
