"""Time candle-qat and its PyTorch peers in one run, and print the tables of docs/performance.md.

The peers are installed into target/peers on first use, unless --python names an interpreter that
has them. With --model, it compares `candle-qat quantize` with AutoRound instead.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PEERS = ["torch==2.16.0", "torchao==0.18.0", "auto-round==0.16.1", "transformers==5.27.1"]
THREADS = {"RAYON_NUM_THREADS": "2", "CANDLE_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
KEEP_HEAP = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "4000000000"}
CURVES = ["sigmoid", "normalized"]
CARGO_OPTIONS = ["--quiet", "--features", "cli", "--manifest-path", str(ROOT / "Cargo.toml")]

Figures = dict[str, float]


def output(command: list[str], settings: dict[str, str]) -> str:
    return subprocess.check_output(command, env={**os.environ, **THREADS, **settings}, text=True)


def figures(command: list[str], settings: dict[str, str]) -> Figures:
    rows = (line.split("\t") for line in output(command, settings).splitlines() if "\t" in line)
    return {name: float(value) for name, value in rows}


def bench(sections: list[str], settings: dict[str, str]) -> Figures:
    return figures(
        ["cargo", "bench", *CARGO_OPTIONS, "--bench", "speed", "--", *sections], settings
    )


def install() -> Path:
    python = ROOT / "target/peers/bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parent.parent], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
    return python


def row(work: str, against: str, ours: float, theirs: float, goal: float | None) -> None:
    """`goal` is the largest ratio of ours to theirs that is aimed for."""

    def say(ratio: float) -> str:
        return f"{ratio:.2f}×" if ratio >= 1 else f"1/{1 / ratio:.1f}"

    verdict = "" if goal is None else f"{say(goal)}, {'met' if ours / theirs <= goal else 'missed'}"
    print(f"| {work} | {against} | {ours:.2f} | {theirs:.2f} | {say(ours / theirs)} | {verdict} |")


def header() -> None:
    print("| Work | Against | Ours | Theirs | Ratio | Goal |\n|---|---|---|---|---|---|")


def goals(f: Figures) -> None:
    header()
    for curve in CURVES:
        row(f"{curve}, forward", "`neg`", f[f"round/{curve}/forward"], f["round/neg/forward"], 1.5)
        worst = max(
            (name for name in f if name.startswith(f"sharpness/{curve}")), key=f.__getitem__
        )
        work = f"{curve}, forward, worst k ({worst.split('/')[-1]})"
        row(work, "`neg`", f[worst], f["sharpness/neg"], 3)
        both = f[f"round/{curve}/both"]
        row(f"{curve}, both passes", "`torch.compile`", both, f["torch/compiled"], 1 / 1.2)
    for layout in ["channel", "group"]:
        work = f"`fake_quantize` by {layout}"
        ours = max(f[f"quantize/{layout}/{curve}"] for curve in CURVES)
        theirs, peer = min((f[f"{peer}/{layout}"], peer) for peer in ["torch", "torchao"])
        row(work, peer, ours, theirs, 1 / 4)
        row(work, "candle's ops", ours, f[f"quantize/{layout}/composed"], 1 / 20)
        memory = f[f"memory/{layout}/sigmoid"], f[f"memory/{layout}/composed"]
        row(f"{work}, peak bytes", "candle's ops", *memory, 1 / 4)
    baselines = {
        "float": "the same in float",
        "candle-layers": "float, candle's layers, our Adam",
        "candle-layers-and-adamw": "float, candle's layers and AdamW",
    }
    for name, against in baselines.items():
        row(
            "QAT step, ms",
            against,
            f["step/qat"],
            f[f"step/{name}"],
            1.15 if name == "float" else None,
        )


def settings_table(main: Figures) -> None:
    runs = {
        "1024 × 1024": ("round", main),
        "4096 × 4096": ("large", main),
        "1,000 elements": ("small", main),
        "bf16": ("bf16", main),
        "AVX2 alone": ("round", bench(["round"], {**KEEP_HEAP, "CANDLE_QAT_ISA": "avx2"})),
        "1 thread": ("round", bench(["round"], {**KEEP_HEAP, "CANDLE_NUM_THREADS": "1"})),
        "default allocator": ("round", bench(["round"], {})),
        "mimalloc": ("round", bench(["round"], {"BENCH_MIMALLOC": "1"})),
    }
    print("\n| Setting | `neg` | sigmoid | normalized |\n|---|---|---|---|")
    for setting, (section, f) in runs.items():
        names = [f"{section}/{op}" for op in ["neg", *CURVES]]
        cells = [f"{f[name + '/forward']:.2f} / {f[name + '/both']:.2f}" for name in names]
        print(f"| {setting} | {' | '.join(cells)} |")


def language_model(args: argparse.Namespace, peers: list[str]) -> None:
    command = ["cargo", "run", "--release", *CARGO_OPTIONS, "--"]
    output([*command, "--version"], {})
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = f"{folder}/ours", f"{folder}/theirs"
        peer = figures([*peers, args.model, args.text, theirs, args.steps, args.windows], KEEP_HEAP)
        budget = [
            "--steps",
            args.steps,
            "--windows",
            args.windows,
            "--context",
            "256",
            "--batch",
            "2",
            # AutoRound has no such pass.
            "--distil-steps",
            "0",
        ]
        target = ["--format", "int3", "--group-size", "64", "--out", ours]
        start = time.perf_counter()
        output([*command, "quantize", args.model, "--text", args.text, *budget, *target], {})
        seconds = time.perf_counter() - start
        score = [*command, "perplexity", "--text", args.test, "--json"]
        scores = [json.loads(output([*score, path], {}))["perplexity"] for path in [ours, theirs]]
    header()
    row("`quantize`, seconds", "AutoRound", seconds, peer["autoround/seconds"], 1 / 2)
    row("its perplexity", "AutoRound", scores[0], scores[1], 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", type=Path, help="an interpreter that has the peers")
    parser.add_argument("--model", help="a float Hugging Face folder")
    parser.add_argument("--text", help="text to tune it on")
    parser.add_argument("--test", help="text to score it on")
    parser.add_argument("--steps", default="24", help="steps for each block")
    parser.add_argument("--windows", default="16", help="windows of 256 tokens")
    args = parser.parse_args()
    if args.model and not (args.text and args.test):
        parser.error("--model needs --text and --test")
    peers = [str(args.python or install()), str(ROOT / "benches/peers.py")]
    if args.model:
        language_model(args, peers)
        return
    measured = figures(peers, KEEP_HEAP) | bench([], KEEP_HEAP)
    goals(measured)
    settings_table(measured)


if __name__ == "__main__":
    main()
