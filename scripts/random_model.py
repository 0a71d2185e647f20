"""Save a random model of a supported family with transformers, and the logits that it gives.

The fixtures in tests/fixtures/transformers were made with the default sizes. With --like, the
model takes the sizes and tokenizer of another folder, which serves to measure memory.
"""

import argparse
import copy
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForImageTextToText,
    AutoTokenizer,
    PreTrainedConfig,
    PreTrainedModel,
)

TINY: dict[str, Any] = {
    "vocab_size": 48,
    "hidden_size": 32,
    "intermediate_size": 64,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 512,
}
LLAMA3_ROPE: dict[str, Any] = {
    "rope_type": "llama3",
    "rope_theta": 500.0,
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}
YARN: dict[str, Any] = {
    "rope_type": "yarn",
    "rope_theta": 50.0,
    "factor": 4.0,
    "original_max_position_embeddings": 256,
}
GEMMA3: dict[str, Any] = {
    "head_dim": 16,
    "query_pre_attn_scalar": 10,
    "sliding_window": 9,
    "sliding_window_pattern": 2,
    "rope_parameters": {
        "full_attention": {"rope_type": "linear", "factor": 8.0, "rope_theta": 5000.0},
        "sliding_attention": {"rope_type": "default", "rope_theta": 100.0},
    },
}
MISTRAL3: dict[str, Any] = {
    "head_dim": 16,
    "rope_parameters": YARN
    | {"original_max_position_embeddings": 32, "factor": 16.0, "beta_fast": 2.0, "beta_slow": 0.5}
    | {"mscale": 1.0, "mscale_all_dim": 1.0, "llama_4_scaling_beta": 0.3},
}
EXPERTS: dict[str, Any] = {"num_experts": 5, "num_experts_per_tok": 2, "moe_intermediate_size": 64}
QWEN3_5: dict[str, Any] = {
    "num_hidden_layers": 3,
    "layer_types": ["linear_attention", "full_attention", "linear_attention"],
    "full_attention_interval": 2,
    "head_dim": 24,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 6,
    "linear_key_head_dim": 16,
    "linear_value_head_dim": 16,
    "rope_parameters": {"rope_type": "default", "rope_theta": 100.0, "mrope_section": [2, 1, 1]}
    | {"partial_rotary_factor": 1 / 3, "mrope_interleaved": True},
}
GEMMA4: dict[str, Any] = {
    "head_dim": 8,
    "global_head_dim": 24,
    "sliding_window": 9,
    "final_logit_softcapping": 2.0,
    "rope_parameters": {
        "full_attention": {"rope_type": "proportional", "partial_rotary_factor": 0.25}
        | {"rope_theta": 50.0},
        "sliding_attention": {"rope_type": "default", "rope_theta": 100.0},
    },
}
GEMMA4_SHARING: dict[str, Any] = GEMMA4 | {
    "num_hidden_layers": 5,
    "layer_types": [f"{kind}_attention" for kind in "sliding sliding full sliding full".split()],
    "num_kv_shared_layers": 2,
    "use_double_wide_mlp": True,
    "hidden_size_per_layer_input": 64,
}
GEMMA4_EXPERTS: dict[str, Any] = GEMMA4 | {
    "hidden_size_per_layer_input": 0,
    "attention_k_eq_v": True,
    "num_global_key_value_heads": 1,
    "enable_moe_block": True,
    "num_experts": 5,
    "top_k_experts": 2,
    "moe_intermediate_size": 96,
}
# Between them, the families cover every dtype, tied and separate heads, and shards.
FAMILIES: dict[str, tuple[torch.dtype, dict[str, Any]]] = {
    "llama": (torch.float32, {"tie_word_embeddings": True, "rope_parameters": LLAMA3_ROPE}),
    "qwen2": (torch.float16, {}),
    "qwen3": (torch.bfloat16, {"head_dim": 16}),
    "mistral": (torch.bfloat16, {"sliding_window": 9}),
    "gemma3_text": (torch.bfloat16, GEMMA3),
    "gpt2": (torch.float16, {"bos_token_id": 33, "eos_token_id": 33}),
    "mixtral": (torch.bfloat16, {"num_local_experts": 3, "head_dim": 24}),
    "qwen3_moe": (
        torch.bfloat16,
        EXPERTS | {"head_dim": 24, "norm_topk_prob": True, "rope_parameters": YARN},
    ),
    "qwen3_5_moe_text": (
        torch.bfloat16,
        QWEN3_5 | EXPERTS | {"shared_expert_intermediate_size": 96},
    ),
    "gemma4_text": (torch.bfloat16, GEMMA4_SHARING),
    "gemma3": (
        torch.bfloat16,
        GEMMA3 | {"query_pre_attn_scalar": 16, "sliding_window_pattern": 6, "num_hidden_layers": 6},
    ),
    "gemma4": (torch.bfloat16, GEMMA4_EXPERTS),
    "mistral3": (torch.bfloat16, MISTRAL3),
    "qwen3_5": (torch.bfloat16, QWEN3_5 | {"mtp_num_hidden_layers": 1}),
}
VISION: dict[str, Any] = {
    "hidden_size": 8,
    "intermediate_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "head_dim": 4,
    "image_size": 4,
    "patch_size": 2,
}
# Those that have a vision tower: their text model's type, and the tower's sizes.
TOWERS: dict[str, tuple[str, dict[str, Any]]] = {
    "gemma3": ("gemma3_text", VISION),
    "gemma4": ("gemma4_text", VISION | {"num_key_value_heads": 2, "position_embedding_size": 4}),
    "mistral3": ("ministral3", VISION | {"model_type": "pixtral"}),
    "qwen3_5": (
        "qwen3_5_text",
        VISION | {"depth": 1, "num_heads": 2, "out_hidden_size": 32, "num_position_embeddings": 4},
    ),
}


def load(family: str, folder: Path) -> PreTrainedModel:
    kind = AutoModelForImageTextToText if family in TOWERS else AutoModelForCausalLM
    return kind.from_pretrained(folder, dtype=torch.float32)


def configuration(family: str, sizes: dict[str, Any]) -> PreTrainedConfig:
    keys = copy.deepcopy(sizes | FAMILIES[family][1])
    if family == "gpt2":
        keys |= {"n_inner": keys.pop("intermediate_size"), "max_position_embeddings": 96}
        del keys["num_key_value_heads"]
    if family == "qwen3_5_moe_text":
        del keys["intermediate_size"]
    if family.startswith("gemma4"):
        keys["vocab_size_per_layer_input"] = keys["vocab_size"]
    if family not in TOWERS:
        return AutoConfig.for_model(family, **keys)
    text, vision = TOWERS[family]
    keys["model_type"] = text
    return AutoConfig.for_model(family, text_config=keys, vision_config=dict(vision))


def randomize(model: PreTrainedModel, family: str) -> None:
    spread = model.config.get_text_config().hidden_size ** -0.5
    scalars = [pair for pair in model.named_buffers() if pair[0].endswith("layer_scalar")]
    for name, tensor in [*model.named_parameters(), *scalars]:
        is_norm = "norm" in name or (".ln_" in name and name.endswith("weight"))
        # These families add 1 to the weights of their norms.
        adds_one = family.startswith(("gemma3", "qwen3_5")) and "linear_attn" not in name
        is_factor = (is_norm and not adds_one) or name.endswith(("scale", "scalar"))
        # Gemma 4 does not divide its scores by the heads' size, and leaves that to these norms.
        centre = 0.5 if family.startswith("gemma4") and "q_norm" in name else float(is_factor)
        tensor.normal_(centre, spread)
        if name.endswith("A_log"):
            tensor.uniform_(-3.0, 0.0)
        if "conv1d" in name:
            tensor.normal_(0.0, 0.5)


def add_draft(folder: Path) -> None:
    """transformers has no draft block, so one is made after the published files."""
    tensors = load_file(folder / "model.safetensors")
    start = "model.language_model.layers.1."
    block = {name[len(start) :]: one for name, one in tensors.items() if name.startswith(start)}
    draft = {f"layers.0.{name}": tensor.flip(0) for name, tensor in block.items()}
    norm = block["input_layernorm.weight"]
    for name in ["pre_fc_norm_embedding", "pre_fc_norm_hidden", "norm"]:
        draft[f"{name}.weight"] = torch.randn_like(norm) / 8
    draft["fc.weight"] = torch.randn(len(norm), 2 * len(norm), dtype=norm.dtype) / 8
    tensors |= {f"mtp.{name}": tensor for name, tensor in draft.items()}
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})


def save(family: str, sizes: dict[str, Any], out: Path, shard: str = "1GB") -> None:
    kind = AutoModelForImageTextToText if family in TOWERS else AutoModelForCausalLM
    config = configuration(family, sizes)
    torch.manual_seed(0)
    model = kind.from_config(config, dtype=FAMILIES[family][0])
    with torch.no_grad():
        randomize(model, family)
    # Qwen3.5's experts are published in one tensor, and Qwen3's each in its own.
    is_joined = family == "qwen3_5_moe_text"
    model.save_pretrained(out, max_shard_size=shard, save_original_format=not is_joined)
    if family == "qwen3_5":
        add_draft(out)


def save_linear_rope(folder: Path, tokens: torch.Tensor) -> None:
    """Save the logits that the folder's weights give with their positions divided by 4."""
    config = AutoConfig.from_pretrained(folder)
    config.rope_parameters |= {"rope_type": "linear", "factor": 4.0}
    model = AutoModelForCausalLM.from_pretrained(folder, config=config, dtype=torch.float32)
    expected = {"tokens": tokens, "logits": model(tokens[None]).logits[0].detach()}
    save_file(expected, folder / "linear_rope.safetensors")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("family", choices=FAMILIES)
    parser.add_argument("out", type=Path)
    parser.add_argument("--blocks", type=int, default=2, help="unless the family's are listed")
    parser.add_argument("--like", type=Path, help="a folder to take the sizes and tokenizer from")
    args = parser.parse_args()

    sizes = TINY
    if args.like:
        sizes = {key: getattr(AutoConfig.from_pretrained(args.like), key) for key in TINY}
        AutoTokenizer.from_pretrained(args.like).save_pretrained(args.out)
    is_sharded = not args.like and args.family in ["llama", "qwen3", "gemma3_text"]
    sizes = sizes | {"num_hidden_layers": args.blocks}
    save(args.family, sizes, args.out, "50KB" if is_sharded else "1GB")
    if not args.like:
        with torch.no_grad():
            model, tokens = load(args.family, args.out), torch.randint(TINY["vocab_size"], (80,))
            expected = {"tokens": tokens, "logits": model(tokens[None]).logits[0]}
        save_file(expected, args.out / "expected.safetensors")
        if args.family == "qwen2":
            save_linear_rope(args.out, tokens[:24])


if __name__ == "__main__":
    main()
