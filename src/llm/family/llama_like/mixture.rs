//! The experts of a Llama-like model: their numbers in either format, and their layers.

use candle_core::Result;

use crate::export::gguf::value::Value;
use crate::llm::family::description::Config;
use crate::llm::family::gguf_config::GgufConfig;
use crate::llm::family::hf_config::HfConfig;
use crate::llm::family::layer::Layer;
use crate::llm::family::limits::{MAX_EXPERTS, MAX_SIZE, check_sizes};
use crate::llm::model::architecture::ExpertsSpec;
use crate::llm::model::storage::Holding;
use crate::llm::model::tensors::Role;

/// The roles of the feed-forward network that experts replace.
pub(crate) const DENSE: [Role; 3] = [Role::Gate, Role::Up, Role::Down];
/// The key of the experts' width in GGUF.
pub(crate) const WIDTH: &str = "expert_feed_forward_length";
/// A folder's names for one expert's layers, and for the two tensors that transformers joins them in.
pub(crate) const BY_EXPERT: [&str; 3] = [
    "mlp.experts.*.gate_proj",
    "mlp.experts.*.up_proj",
    "mlp.experts.*.down_proj",
];
const JOINED: [&str; 2] = ["mlp.experts.gate_up_proj", "mlp.experts.down_proj"];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Mixture {
    pub(crate) spec: ExpertsSpec,
    /// The intermediate size of an expert.
    pub(crate) width: usize,
}

impl Mixture {
    pub(crate) fn new(count: usize, used: usize, width: usize) -> Result<Self> {
        check_sizes(&[
            ("number of experts", count, MAX_EXPERTS),
            ("number of experts for a token", used, count),
            ("experts' intermediate size", width, MAX_SIZE),
        ])?;
        Ok(Self {
            spec: ExpertsSpec {
                count,
                used,
                normalizes: true,
            },
            width,
        })
    }

    /// With the family's defaults for the count and for those used.
    pub(crate) fn from_hf(
        config: HfConfig,
        [count, used]: [usize; 2],
        width: usize,
    ) -> Result<Self> {
        let count = config.size(
            "num_local_experts",
            Some(config.size("num_experts", Some(count))?),
        )?;
        Self::new(
            count,
            config.size("num_experts_per_tok", Some(used))?,
            width,
        )
    }

    pub(crate) fn from_gguf(config: GgufConfig, width_key: &str) -> Result<Self> {
        // To llama.cpp, a scale of 0 is none.
        if config.number("expert_weights_scale", Some(0.0))? != 0.0 {
            config.require("expert_weights_scale", 1)?;
        }
        Self::new(
            config.size("expert_count", None)?,
            config.size("expert_used_count", None)?,
            config.size(width_key, None)?,
        )
    }

    /// Where the gate and the up matrix lie in a tensor that has both.
    pub(crate) fn halves(self) -> [Holding; 2] {
        [0, self.width].map(|start| Holding::Within {
            start,
            of: 2 * self.width,
        })
    }

    /// The router, and the experts' matrices under these `names` in a folder.
    pub(crate) fn layers(
        self,
        hidden: usize,
        router: &'static str,
        names: [&'static str; 3],
    ) -> [Layer; 4] {
        let (count, [gate, up]) = (self.spec.count, self.halves());
        let layer = |role, name, gguf, shape: [usize; 2]| {
            Layer::new(role, name, gguf, &shape).of_experts(count)
        };
        [
            Layer::new(Role::Router, router, "ffn_gate_inp", &[count, hidden])
                .or_in_hf("mlp.gate.weight", Holding::Whole),
            layer(
                Role::ExpertGate,
                names[0],
                "ffn_gate_exps",
                [self.width, hidden],
            )
            .or_in_hf(JOINED[0], gate)
            .or_in_gguf("ffn_gate_up_exps.weight", gate),
            layer(
                Role::ExpertUp,
                names[1],
                "ffn_up_exps",
                [self.width, hidden],
            )
            .or_in_hf(JOINED[0], up)
            .or_in_gguf("ffn_gate_up_exps.weight", up),
            layer(
                Role::ExpertDown,
                names[2],
                "ffn_down_exps",
                [hidden, self.width],
            )
            .or_in_hf(JOINED[1], Holding::Whole),
        ]
    }

    /// Adds its numbers to GGUF's metadata, but for the width.
    pub(crate) fn state(self, config: &mut Config) {
        let ExpertsSpec { count, used, .. } = self.spec;
        config.set_gguf(
            [("expert_count", count), ("expert_used_count", used)]
                .map(|(key, number)| (key, Value::u32(number as u32))),
        );
        config.fingerprint += &format!(
            ", experts: {:?}",
            (count, used, self.spec.normalizes, self.width)
        );
    }
}
