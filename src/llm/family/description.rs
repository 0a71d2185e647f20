//! What a family's file states, and what it makes of a model's configuration.

use candle_core::Result;
use serde_json::Value as Json;

use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use crate::export::gguf::value::Value;
use crate::llm::model::architecture::Architecture;

#[derive(Debug)]
pub(crate) struct Family {
    /// Its name in a sentence.
    pub(crate) title: &'static str,
    /// `model_type` in config.json.
    pub(crate) model_type: &'static str,
    /// The `model_type` of the same text model under a vision tower.
    pub(super) with_vision: Option<&'static str>,
    /// Its class in transformers.
    pub(crate) class: &'static str,
    /// The class of the same model without its head.
    pub(super) base_class: &'static str,
    /// What the names of that model's tensors start with. transformers adds or drops it as needed.
    pub(crate) base_prefix: &'static str,
    /// How the names end of tensors that older checkpoints hold, and loaders compute instead.
    pub(crate) ignored: &'static [&'static str],
    /// `general.architecture` in GGUF.
    pub(crate) gguf_name: &'static str,
    /// If another family has the same name there, the key whose number is above 0 only in this one.
    pub(super) gguf_marker: Option<&'static str>,
    pub(super) from_hf: fn(HfConfig) -> Result<Description>,
    pub(super) from_gguf: fn(GgufConfig) -> Result<Description>,
}

/// One model, whichever format it came from.
#[derive(Debug)]
pub(crate) struct Description {
    pub(crate) architecture: Architecture,
    pub(crate) config: Config,
}

/// A model's configuration as each format states it.
#[derive(Debug)]
pub(crate) struct Config {
    /// The family's own keys of config.json, or why they cannot state this model.
    pub(crate) hf: std::result::Result<Json, &'static str>,
    /// The metadata under the family's name in GGUF.
    pub(crate) gguf: Vec<(&'static str, Value)>,
    /// The parts of the configuration that GGUF keeps as tensors.
    pub(crate) gguf_vectors: Vec<(&'static str, Vec<f32>)>,
    /// All of it in one line, by which an unfinished run knows its model. The wording must not change.
    pub(crate) fingerprint: String,
}
