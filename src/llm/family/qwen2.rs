//! Qwen2 and Qwen2.5: Llama with biases on the queries, keys and values.

use super::description::{Description, Family};
use super::layer::Layer;
use super::llama;
use super::llama_like::hf::Dialect;
use super::llama_like::layers::Design;
use super::llama_like::sizes::Sizes;
use super::llama_like::{gguf, hf};
use crate::llm::model::tensors::Role;

pub(super) const FAMILY: Family = Family {
    model_type: "qwen2",
    class: "Qwen2ForCausalLM",
    base_class: "Qwen2Model",
    gguf_name: "qwen2",
    from_hf: |config| {
        let dialect = Dialect {
            // It has its biases whatever `attention_bias` says.
            bias_keys: &["mlp_bias"],
            ..Dialect::usual(config, 32768)?
        };
        Ok(describe(&hf::read(config, dialect)?))
    },
    from_gguf: |config| Ok(describe(&gguf::read(config, None)?)),
    ..llama::FAMILY
};

fn describe(sizes: &Sizes) -> Description {
    let design = Design {
        counts_as_70b: sizes.blocks == 80,
        ..Design::usual(sizes)
    };
    design
        .change(&[Role::Query, Role::Key, Role::Value], Layer::with_bias)
        .describe("Qwen2", sizes)
}
