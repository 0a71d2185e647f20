//! Qwen3: Llama with a norm on each head of the queries and the keys.

use super::description::{Description, Family};
use super::llama;
use super::llama_like::hf::Dialect;
use super::llama_like::layers::{Design, head_norms};
use super::llama_like::sizes::Sizes;
use super::llama_like::{gguf, hf};

pub(super) const FAMILY: Family = Family {
    model_type: "qwen3",
    class: "Qwen3ForCausalLM",
    base_class: "Qwen3Model",
    gguf_name: "qwen3",
    from_hf: |config| {
        let dialect = Dialect {
            head_size: Some(128),
            ..Dialect::usual(config, 32768)?
        };
        Ok(describe(&hf::read(config, dialect)?))
    },
    from_gguf: |config| Ok(describe(&gguf::read(config, None)?)),
    ..llama::FAMILY
};

fn describe(sizes: &Sizes) -> Description {
    let mut design = Design::usual(sizes);
    design.block.extend(head_norms(sizes));
    design.describe("Qwen3", sizes)
}
