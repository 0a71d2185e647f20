//! What a family's file states, and what it makes of a model's configuration.

use candle_core::Result;
use serde_json::{Value as Json, json};

use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use crate::export::gguf::value::Value;
use crate::llm::model::architecture::Architecture;

#[derive(Debug)]
pub(crate) struct Family {
    /// `model_type` in config.json.
    pub(crate) model_type: &'static str,
    pub(crate) with_tower: Option<Tower>,
    /// Its class in transformers.
    pub(crate) class: &'static str,
    /// The class of the same model without its head.
    pub(super) base_class: &'static str,
    /// What the names of that model's tensors start with. transformers adds or drops it as needed.
    pub(crate) base_prefix: &'static str,
    /// How the names end of tensors that older checkpoints hold, and loaders compute instead.
    pub(crate) ignored: &'static [&'static str],
    /// The key that counts its draft blocks, and how their names begin. The tensors have the last word,
    /// since transformers drops them and keeps the key.
    pub(crate) draft: Option<[&'static str; 2]>,
    /// `general.architecture` in GGUF.
    pub(crate) gguf_name: &'static str,
    /// If another family has the same name there, the key whose number is above 0 only in this one.
    pub(super) gguf_marker: Option<&'static str>,
    pub(super) from_hf: fn(HfConfig) -> Result<Description>,
    pub(super) from_gguf: fn(GgufConfig) -> Result<Description>,
}

/// The model that has a family's as its `text_config`, beside towers for images or sound.
#[derive(Debug)]
pub(crate) struct Tower {
    pub(crate) model_type: &'static str,
    pub(crate) class: &'static str,
    /// What that text model's `model_type` may be.
    pub(super) text_types: &'static [&'static str],
    /// The default of `tie_word_embeddings`.
    pub(super) is_tied: bool,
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
    /// Why llama.cpp would make another model of those, if it would.
    pub(crate) gguf_obstacle: Option<String>,
    /// Tensors that files of either format may hold, and that their loaders pass over.
    pub(crate) unused: Vec<String>,
    /// The parts of the configuration that GGUF keeps as tensors.
    pub(crate) gguf_vectors: Vec<(&'static str, Vec<f32>)>,
    /// All of it in one line, by which an unfinished run knows its model. The wording must not change.
    pub(crate) fingerprint: String,
}

impl Config {
    pub(super) fn set_gguf(&mut self, entries: impl IntoIterator<Item = (&'static str, Value)>) {
        for (key, value) in entries {
            self.unset_gguf(&[key]);
            self.gguf.push((key, value));
        }
    }

    pub(super) fn unset_gguf(&mut self, keys: &[&str]) {
        self.gguf.retain(|(key, _)| !keys.contains(key));
    }

    pub(super) fn set_hf(&mut self, keys: Json) {
        if let Ok(hf) = &mut self.hf {
            *hf = HfConfig(&keys).or(hf.take());
        }
    }

    /// Gathers the rope's settings under `rope_parameters`, as newer families have them, with these `keys`.
    pub(super) fn set_rope(&mut self, keys: Json) {
        if let Some(hf) = self.hf.as_mut().ok().and_then(Json::as_object_mut) {
            let scaling = hf.remove("rope_scaling").unwrap_or_default();
            let plain = json!({"rope_type": "default", "rope_theta": hf.remove("rope_theta")});
            hf.insert(
                "rope_parameters".into(),
                HfConfig(&keys).or(HfConfig(&scaling).or(plain)),
            );
        }
    }
}
