"""Save a random model of a supported family with transformers, and the logits that it gives.

The fixtures in tests/fixtures/transformers were made with the default sizes. With --like, the
model takes the sizes and tokenizer of another folder, which serves to measure memory.
"""

import argparse
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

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
# Between them, the families cover every dtype, tied and separate heads, and shards.
FAMILIES: dict[str, tuple[torch.dtype, dict[str, Any]]] = {
    "llama": (torch.float32, {"tie_word_embeddings": True, "rope_parameters": LLAMA3_ROPE}),
    "qwen2": (torch.float16, {}),
    "qwen3": (torch.bfloat16, {"head_dim": 16}),
    "mistral": (torch.bfloat16, {"sliding_window": 9}),
    "gemma3_text": (torch.bfloat16, GEMMA3),
    "gpt2": (torch.float16, {"bos_token_id": 33, "eos_token_id": 33}),
}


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
    parser.add_argument("--blocks", type=int, default=2)
    parser.add_argument("--like", type=Path, help="a folder to take the sizes and tokenizer from")
    args = parser.parse_args()

    dtype, options = FAMILIES[args.family]
    sizes = TINY
    if args.like:
        sizes = {key: getattr(AutoConfig.from_pretrained(args.like), key) for key in TINY}
        AutoTokenizer.from_pretrained(args.like).save_pretrained(args.out)
    if args.family == "gpt2":
        sizes = sizes | {"n_inner": sizes["intermediate_size"], "max_position_embeddings": 96}
        del sizes["intermediate_size"], sizes["num_key_value_heads"]
    config = AutoConfig.for_model(args.family, num_hidden_layers=args.blocks, **sizes, **options)
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(config, dtype=dtype)
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            # Gemma adds 1 to the weights of its norms.
            is_norm = "norm" in name or (".ln_" in name and name.endswith("weight"))
            is_factor = is_norm and args.family != "gemma3_text"
            parameter.normal_(1.0 if is_factor else 0.0, config.hidden_size**-0.5)
        model.save_pretrained(args.out, max_shard_size="1GB" if args.like else "50KB")
        if not args.like:
            loaded = AutoModelForCausalLM.from_pretrained(args.out, dtype=torch.float32)
            tokens = torch.randint(config.vocab_size, (80,))
            expected = {"tokens": tokens, "logits": loaded(tokens[None]).logits[0]}
            save_file(expected, args.out / "expected.safetensors")
            if args.family == "qwen2":
                save_linear_rope(args.out, tokens[:24])


if __name__ == "__main__":
    main()
