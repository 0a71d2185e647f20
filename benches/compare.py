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
from collections.abc import Sequence
from pathlib import Path
from statistics import median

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


def row(work: str, against: str, pairs: Sequence[tuple[float, float]], goal: float | None) -> None:
    """`pairs` has ours and theirs for each round. `goal` is the largest ratio that is aimed for."""

    def say(ratio: float) -> str:
        return f"{ratio:.2f}×" if ratio >= 1 else f"1/{1 / ratio:.1f}"

    ratios = [ours / theirs for ours, theirs in pairs]
    ratio, least, most = (say(pick(ratios)) for pick in (median, min, max))
    if least != most:
        ratio += f" ({least} to {most})"
    verdict = (
        "" if goal is None else f"{say(goal)}, {'met' if median(ratios) <= goal else 'missed'}"
    )
    ours, theirs = (median(side) for side in zip(*pairs, strict=True))
    print(f"| {work} | {against} | {ours:.2f} | {theirs:.2f} | {ratio} | {verdict} |")


def header() -> None:
    print("| Work | Against | Ours | Theirs | Ratio | Goal |\n|---|---|---|---|---|---|")


def medians(rounds: list[Figures]) -> Figures:
    return {name: median(f[name] for f in rounds) for name in rounds[0]}


def goals(rounds: list[Figures]) -> None:
    typical = medians(rounds)

    def compare(work: str, against: str, ours: str, theirs: str, goal: float | None) -> None:
        row(work, against, [(f[ours], f[theirs]) for f in rounds], goal)

    def by_time(*prefixes: str) -> list[str]:
        return sorted((n for n in typical if n.startswith(prefixes)), key=typical.__getitem__)

    header()
    for curve in CURVES:
        compare(f"{curve}, forward", "`neg`", f"round/{curve}/forward", "round/neg/forward", 1.5)
        worst = by_time(f"sharpness/{curve}")[-1]
        work = f"{curve}, forward, worst k ({worst.split('/')[-1]})"
        compare(work, "`neg`", worst, "sharpness/neg", 3)
        both = f"round/{curve}/both"
        compare(f"{curve}, both passes", "`torch.compile`", both, "torch/compiled", 1 / 1.2)
    for layout in ["channel", "group"]:
        work, section = f"`fake_quantize` by {layout}", f"quantize/{layout}"
        ours = by_time(*(f"{section}/{curve}" for curve in CURVES))[-1]
        peer = by_time(f"torch/{layout}", f"torchao/{layout}")[0]
        compare(work, peer.split("/")[0], ours, peer, 1 / 4)
        compare(work, "`neg`, both passes", ours, f"{section}/neg", None)
        compare(work, "candle's ops", ours, f"{section}/composed", 1 / 20)
        memory = f"memory/{layout}/sigmoid", f"memory/{layout}/composed"
        compare(f"{work}, peak bytes", "candle's ops", *memory, 1 / 4)
    for name, against, goal in [
        ("float", "the same in float", 1.15),
        ("candle-layers", "float, candle's layers, our Adam", None),
        ("candle-layers-and-adamw", "float, candle's layers and AdamW", None),
    ]:
        compare("QAT step, ms", against, "step/qat", f"step/{name}", goal)


def settings_table(count: int) -> None:
    runs = {
        "1024 × 1024": ("round", KEEP_HEAP),
        "4096 × 4096": ("large", KEEP_HEAP),
        "1,000 elements": ("small", KEEP_HEAP),
        "bf16": ("bf16", KEEP_HEAP),
        "AVX2 alone": ("round", {**KEEP_HEAP, "CANDLE_QAT_ISA": "avx2"}),
        "1 thread": ("round", {**KEEP_HEAP, "CANDLE_NUM_THREADS": "1"}),
        "default allocator": ("round", {}),
        "mimalloc": ("round", {"BENCH_MIMALLOC": "1"}),
    }
    rounds = [[bench([section], env) for section, env in runs.values()] for _ in range(count)]
    print("\n| Setting | `neg` | sigmoid | normalized |\n|---|---|---|---|")
    for index, (setting, (section, _)) in enumerate(runs.items()):
        f = medians([results[index] for results in rounds])
        names = [f"{section}/{op}" for op in ["neg", *CURVES]]
        cells = [f"{f[name + '/forward']:.2f} / {f[name + '/both']:.2f}" for name in names]
        print(f"| {setting} | {' | '.join(cells)} |")


def language_model(args: argparse.Namespace, peers: list[str]) -> None:
    command = ["cargo", "run", "--release", *CARGO_OPTIONS, "--"]
    output([*command, "--version"], {})
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = f"{folder}/ours", f"{folder}/theirs"
        sizes = [args.steps, args.windows, args.batch]
        peer = figures([*peers, args.model, args.text, theirs, *sizes], KEEP_HEAP)
        budget = ["--steps", args.steps, "--windows", args.windows, "--batch", args.batch]
        # AutoRound has no last pass.
        budget += ["--context", "256", "--distil-steps", "0"]
        target = ["--format", "int3", "--group-size", "64", "--out", ours]
        start = time.perf_counter()
        output([*command, "quantize", args.model, "--text", args.text, *budget, *target], {})
        seconds = time.perf_counter() - start
        score = [*command, "perplexity", "--text", args.test, "--json"]
        scores = [json.loads(output([*score, path], {}))["perplexity"] for path in [ours, theirs]]
    header()
    row("`quantize`, seconds", "AutoRound", [(seconds, peer["autoround/seconds"])], 1 / 2)
    row("its perplexity", "AutoRound", [(scores[0], scores[1])], 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", type=Path, help="an interpreter that has the peers")
    parser.add_argument("--rounds", type=int, default=7, help="turns that each side is timed")
    parser.add_argument("--model", help="a float Hugging Face folder")
    parser.add_argument("--text", help="text to tune it on")
    parser.add_argument("--test", help="text to score it on")
    parser.add_argument("--steps", default="256", help="steps for each block")
    parser.add_argument("--windows", default="128", help="windows of 256 tokens")
    parser.add_argument("--batch", default="1", help="windows in a step")
    args = parser.parse_args()
    if args.model and not (args.text and args.test):
        parser.error("--model needs --text and --test")
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    peers = [str(args.python or install()), str(ROOT / "benches/peers.py")]
    if args.model:
        language_model(args, peers)
        return
    sections = ["round", "sharpness", "quantize", "step"]
    goals([figures(peers, KEEP_HEAP) | bench(sections, KEEP_HEAP) for _ in range(args.rounds)])
    settings_table(args.rounds)


if __name__ == "__main__":
    main()
