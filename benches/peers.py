"""Time the PyTorch peers, and print `name<TAB>value` lines as the Rust benchmark does.

compare.py runs this in its own environment. With the argument `cut` or `auto-round`, it calls
that function with the other arguments instead.
"""

import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch

SIDE = 1024
CONTEXT = 256


def report(name: str, forward: Callable[[], torch.Tensor], leaves: list[torch.Tensor]) -> None:
    """Print the median nanoseconds an element for a forward and a backward pass."""

    def both() -> None:
        y = forward()
        # candle's backward() also starts from a fresh tensor of ones.
        torch.autograd.grad(y, leaves, torch.ones_like(y))

    for _ in range(20):
        both()
    times = []
    for _ in range(15):
        start = time.perf_counter_ns()
        for _ in range(10):
            both()
        times.append((time.perf_counter_ns() - start) / (10 * SIDE * SIDE))
    print(f"{name}\t{statistics.median(times):.4f}", flush=True)


def two_terms(x: torch.Tensor) -> torch.Tensor:
    n = x.detach().round()
    return n + torch.sigmoid(10 * (x - n - 0.5)) - torch.sigmoid(-10 * (x - n + 0.5))


def time_quantizers(layout: str, group_size: int) -> None:
    from torchao.quantization.qat import IntxFakeQuantizeConfig, IntxFakeQuantizer

    rows = torch.randn(SIDE * SIDE // group_size, group_size, requires_grad=True)
    scale = torch.empty(len(rows)).uniform_(0.2, 0.4).requires_grad_()
    zero = torch.zeros(len(rows))
    learnable = torch._fake_quantize_learnable_per_channel_affine
    report(f"torch/{layout}", lambda: learnable(rows, scale, zero, 0, -8, 7), [rows, scale])

    x = torch.randn(SIDE, SIDE, requires_grad=True)
    config = IntxFakeQuantizeConfig(
        torch.int4,
        group_size=group_size,
        is_dynamic=False,
        range_learning=True,
        zero_point_precision=torch.float32,
    )
    quantizer = IntxFakeQuantizer(config)
    quantizer._initialized = True
    quantizer(x)
    report(f"torchao/{layout}", lambda: quantizer(x), [x, quantizer.scale])


def cut(folder: str, out: str, blocks: str) -> None:
    """Save the model with only its first blocks."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    model = AutoModelForCausalLM.from_pretrained(
        folder, dtype=torch.float32, num_hidden_layers=int(blocks)
    )
    model.save_pretrained(out)
    AutoTokenizer.from_pretrained(folder).save_pretrained(out)


def auto_round(
    folder: str, text: str, out: str, steps: str, windows: str, batch: str, mode: str
) -> None:
    """Quantize to 3 bits in groups of 64, and save the result as a float folder."""
    from auto_round import AutoRound
    from transformers import AutoModelForCausalLM, AutoTokenizer

    is_bf16 = mode.startswith("bf16")
    dtype = torch.bfloat16 if is_bf16 else torch.float32
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=dtype)
    tokenizer = AutoTokenizer.from_pretrained(folder)
    ids = torch.tensor(tokenizer.encode(Path(text).read_text("utf-8"), add_special_tokens=False))
    rows = ids[: len(ids) // CONTEXT * CONTEXT].view(-1, 1, CONTEXT)
    torch.manual_seed(0)
    data = list(rows[torch.randperm(len(rows))[: int(windows)]])
    start = time.perf_counter()
    tuner = AutoRound(
        model,
        tokenizer,
        bits=3,
        group_size=64,
        sym=True,
        dataset=data,
        iters=int(steps),
        nsamples=len(data),
        seqlen=CONTEXT,
        batch_size=int(batch),
        device_map="cpu",
        amp=is_bf16,
        enable_torch_compile=mode.endswith("compiled"),
    )
    tuned, _ = tuner.quantize()
    print(f"autoround/seconds\t{time.perf_counter() - start:.1f}", flush=True)
    plain = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    weights = tuned.state_dict()
    # Only the quantized weights: the others must not lose precision on their way through bf16.
    names = [name for name in plain.state_dict() if name.endswith("_proj.weight")]
    plain.load_state_dict({name: weights[name] for name in names}, strict=False)
    plain.save_pretrained(out)
    tokenizer.save_pretrained(out)


def main() -> None:
    torch.set_num_threads(2)
    if len(sys.argv) > 1:
        tasks: dict[str, Callable[..., None]] = {"cut": cut, "auto-round": auto_round}
        tasks[sys.argv[1]](*sys.argv[2:])
        return
    x, compiled = (3 * torch.randn(SIDE, SIDE)).requires_grad_(), torch.compile(two_terms)
    report("torch/compiled", lambda: compiled(x), [x])
    time_quantizers("channel", SIDE)
    time_quantizers("group", 32)


if __name__ == "__main__":
    main()
