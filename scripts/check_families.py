"""Check each family on a tiny random model against llama.cpp, its converter and transformers.

    pip install torch transformers accelerate compressed-tensors sentencepiece protobuf
    python scripts/check_families.py --source LLAMA_CPP --programs BUILD/bin --text test.txt

It takes GPT-2's tokenizer from the Hub.
"""

import argparse
import importlib
import json
import math
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy
import torch
from random_model import TINY, TOWERS, load, save
from transformers import AutoTokenizer, PreTrainedModel

CHECKED = ["mixtral", "qwen3_moe", "qwen3_5_moe_text", "gemma4_text", *TOWERS]
PIECES = Path(__file__).parent.parent / "tests/data/older-tokenizers/sentencepiece"
CONTEXT, WINDOWS = 128, 4


def convert(source: Path, folder: Path, out: Path, flags: list[str]) -> None:
    """Runs the converter in this process, which spares importing torch again."""
    # The converter knows only published tokenizers, and transformers changes this one for Qwen3.5.
    importlib.import_module("conversion.base").TextModel.get_vocab_base_pre = lambda *_: "gpt-2"
    sys.argv = ["convert", str(folder), "--outtype", "f32", "--outfile", str(out), *flags]
    runpy.run_path(str(source / "convert_hf_to_gguf.py"), run_name="__main__")


def contents(path: Path) -> dict[str, Any]:
    """A file's keys but the general ones, and its tensors, with joined pairs parted."""
    import gguf

    file = gguf.GGUFReader(path)
    keys = [key for key in file.fields if not key.startswith(("general.", "GGUF.", "candle_qat."))]
    found = {key: file.fields[key].contents() for key in [*keys, "general.architecture"]}
    for tensor in file.tensors:
        found[tensor.name] = gguf.dequantize(tensor.data, tensor.tensor_type)
    for name in [name for name in found if name.endswith("ssm_beta_alpha.weight")]:
        block = name.removesuffix("ssm_beta_alpha.weight")
        found[f"{block}ssm_beta.weight"], found[f"{block}ssm_alpha.weight"] = numpy.split(
            found.pop(name), 2
        )
        found[f"{block}attn_qkv.weight"], found[f"{block}attn_gate.weight"] = numpy.split(
            found.pop(f"{block}attn_qkv_gate.weight"), [-found[f"{block}ssm_out.weight"].shape[1]]
        )
    return found


def differences(ours: dict[str, Any], theirs: dict[str, Any]) -> list[str]:
    def is_equal(a: object, b: object) -> bool:
        if isinstance(a, numpy.ndarray) and isinstance(b, numpy.ndarray):
            return bool(a.shape == b.shape and numpy.allclose(a, b, rtol=1e-6, atol=0))
        return bool(a == b)

    found = [f"+{key}" for key in ours if key not in theirs]
    found += [f"-{key}" for key in theirs if key not in ours]
    return found + [key for key in ours if key in theirs and not is_equal(ours[key], theirs[key])]


def perplexity(model: PreTrainedModel, tokens: list[int], bos: int | None, first: int) -> float:
    """Over each window's predictions from position `first` on."""
    windows = torch.tensor(tokens[: WINDOWS * CONTEXT]).reshape(WINDOWS, CONTEXT)
    if bos is not None:
        windows[:, 0] = bos
    logits = model(windows).logits[:, first:-1].transpose(1, 2)
    return math.exp(torch.nn.functional.cross_entropy(logits, windows[:, first + 1 :]).item())


def check(args: argparse.Namespace, family: str, work: Path) -> None:
    def ours(*flags: object) -> dict[str, Any]:
        command = [args.command, *map(str, flags), "--context", str(CONTEXT), "--json"]
        return dict(json.loads(subprocess.run(command, check=True, capture_output=True).stdout))

    def in_llama_cpp(file: Path) -> float:
        flags = ["-f", str(text), "-c", str(CONTEXT), "--chunks", str(WINDOWS), "-fa", "off"]
        command = [
            args.programs / "llama-perplexity",
            "-m",
            file,
            *flags,
            "-ctk",
            "f32",
            "-ctv",
            "f32",
        ]
        # So short a run may end before its log is written.
        for _ in range(20):
            done = subprocess.run(command, check=True, capture_output=True, text=True)
            if found := re.search(r"PPL = (\S+)", done.stdout + done.stderr):
                return float(found[1])
        sys.exit(f"error: llama-perplexity gave no result: {done.stderr[-800:]}")

    folder, text, is_gemma = work / "model", work / "text.txt", family.startswith("gemma")
    text.write_text(" ".join(args.text.read_text().replace("<unk>", "").split()[:4000]))
    if is_gemma:
        tokenizer = AutoTokenizer.from_pretrained(
            PIECES, add_prefix_space=False, add_bos_token=True
        )
    else:
        tokenizer = AutoTokenizer.from_pretrained("openai-community/gpt2")
    tokenizer.save_pretrained(folder)
    if family == "gemma3":
        shutil.copy(PIECES / "tokenizer.model", folder)
    special = {
        f"{role}_token_id": getattr(tokenizer, f"{role}_token_id") for role in ["bos", "eos"]
    }
    sizes = {
        "vocab_size": len(tokenizer),
        "num_hidden_layers": 2,
        "pad_token_id": 0 if is_gemma else None,
    }
    save(family, TINY | sizes | special, folder)
    copy, converted, tuned = (work / f"{name}.gguf" for name in ["copy", "converted", "tuned"])
    ours("quantize", folder, "--size", "1GB", "--out", copy)
    convert(args.source, folder, converted, ["--no-mtp"] * (family == "qwen3_5_moe_text"))
    print(f"{family}\n  beside the converter:", *differences(contents(copy), contents(converted)))

    def scored(model: Path, *flags: object) -> dict[str, Any]:
        return ours("perplexity", model, "--text", text, "--windows", WINDOWS, *flags)

    divergence = scored(converted, "--reference", folder)["kl_divergence"]
    print(f"  KL of the converter's file: {divergence:.1e}")
    tokens = tokenizer.encode(text.read_text())
    bos, short = tokenizer.bos_token_id if is_gemma else None, ["--steps", 8, "--windows", 8]
    ours("quantize", folder, "--format", "q8_0", "--text", text, *short, "--out", tuned)
    expected = perplexity(load(family, folder), tokens, bos, CONTEXT // 2)
    ratios = [f"{in_llama_cpp(file) / expected:.4f}" for file in [copy, tuned]]
    print("  llama.cpp's perplexity over transformers', in float and in q8_0:", *ratios)
    if family != "gemma4":
        flags = ["--format", "int4", "--group-size", 32, "--rounding", "nearest"]
        for source, kind in [(folder, family), (copy, "text model")]:
            out = work / f"from {source.name}"
            ours("quantize", source, *flags, "--out", out)
            ratio = perplexity(load(kind, out), tokens, bos, 0) / scored(out)["perplexity"]
            print(f"  transformers' perplexity over ours, int4 {out.name}: {ratio:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=Path, required=True, help="llama.cpp's source")
    parser.add_argument("--programs", type=Path, required=True, help="has llama-perplexity")
    parser.add_argument("--text", type=Path, required=True, help="of 4,000 words or more")
    parser.add_argument("--families", nargs="+", choices=CHECKED, default=CHECKED)
    parser.add_argument("--command", default="candle-qat", help="the built command")
    args = parser.parse_args()
    sys.path[:0] = [str(args.source), str(args.source / "gguf-py")]
    for family in args.families:
        with tempfile.TemporaryDirectory() as work, torch.no_grad():
            check(args, family, Path(work))


if __name__ == "__main__":
    main()
