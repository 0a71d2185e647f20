"""Time candle-qat and its PyTorch peers in one run, and print the tables of docs/performance.md.

The peers are installed into target/peers on first use, unless --python names an interpreter that
has them. With --model, it times `candle-qat quantize` against AutoRound instead, and against any
other build of the command that --baseline or --baseline-avx2 names.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

ROOT = Path(__file__).resolve().parent.parent
PEERS = ["torch==2.16.0", "torchao==0.18.0", "auto-round==0.16.1", "transformers==5.27.1"]
THREADS = {"RAYON_NUM_THREADS": "2", "CANDLE_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
KEEP_HEAP = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "4000000000"}
CURVES = ["sigmoid", "normalized"]
CARGO_OPTIONS = ["--quiet", "--locked", "--features=cli", f"--manifest-path={ROOT / 'Cargo.toml'}"]
# The tokens in a window, as in peers.py.
CONTEXT = 256
# The steps that are tried, in order, to reach the KL that AutoRound ends with.
STEP_COUNTS = [16, 20, 24, 28, 32, 40, 48, 64, 96, 128, 192]
# How often the run that reaches it is timed: a short time varies more than a long one.
SHORT_RUNS = 3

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


def row(work: str, against: str, pairs: Sequence[tuple[float, float]]) -> None:
    """Print one row of a table. `pairs` has our figure and theirs for each round."""

    def say(ratio: float) -> str:
        return f"{ratio:.2f}×" if ratio >= 1 else f"1/{1 / ratio:.{2 if ratio > 0.5 else 1}f}"

    ratios = [ours / theirs for ours, theirs in pairs]
    ratio, least, most = (say(pick(ratios)) for pick in (median, min, max))
    if least != most:
        ratio += f" ({least} to {most})"
    ours, theirs = (median(side) for side in zip(*pairs, strict=True))
    print(f"| {work} | {against} | {ours:.2f} | {theirs:.2f} | {ratio} |")


def header() -> None:
    print("| Work | Against | Ours | Theirs | Ratio |\n---|---|---|---|---|")


def medians(rounds: list[Figures]) -> Figures:
    return {name: median(f[name] for f in rounds) for name in rounds[0]}


def peers_table(rounds: list[Figures]) -> None:
    typical = medians(rounds)

    def compare(work: str, against: str, ours: str, theirs: str) -> None:
        row(work, against, [(f[ours], f[theirs]) for f in rounds])

    def by_time(*prefixes: str) -> list[str]:
        return sorted((n for n in typical if n.startswith(prefixes)), key=typical.__getitem__)

    header()
    for curve in CURVES:
        compare(f"{curve}, forward", "`neg`", f"round/{curve}/forward", "round/neg/forward")
        worst = by_time(f"sharpness/{curve}")[-1]
        work = f"{curve}, forward, worst k ({worst.split('/')[-1]})"
        compare(work, "`neg`", worst, "sharpness/neg")
        both = f"round/{curve}/both"
        compare(f"{curve}, both passes", "`torch.compile`", both, "torch/compiled")
    for layout in ["channel", "group"]:
        work, section = f"`fake_quantize` by {layout}", f"quantize/{layout}"
        ours = by_time(*(f"{section}/{curve}" for curve in CURVES))[-1]
        peer = by_time(f"torch/{layout}", f"torchao/{layout}")[0]
        compare(work, peer.split("/")[0], ours, peer)
        compare(work, "`neg`, both passes", ours, f"{section}/neg")
        compare(work, "candle's ops", ours, f"{section}/composed")
        memory = f"memory/{layout}/sigmoid", f"memory/{layout}/composed"
        compare(f"{work}, peak bytes", "candle's ops", *memory)
    for name, against in [
        ("float", "the same in float"),
        ("candle-layers", "float, candle's layers, our Adam"),
        ("candle-layers-and-adamw", "float, candle's layers and AdamW"),
    ]:
        compare("QAT step, ms", against, "step/qat", f"step/{name}")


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


@dataclass
class Run:
    seconds: float
    kl: float


class Tuning:
    """Quantizes the first blocks of a model to 3 bits in groups of 64, and scores the results."""

    def __init__(self, args: argparse.Namespace, peers: list[str], folder: str) -> None:
        self.args, self.peers, self.folder = args, peers, Path(folder)
        self.model, self.out = f"{folder}/model", f"{folder}/out"
        self.scores: dict[str, float] = {}
        output([*peers, "cut", args.model, self.model, args.blocks], {})
        built = output(["cargo", "build", "--release", *CARGO_OPTIONS, "--message-format=json"], {})
        programs = (json.loads(line).get("executable") for line in built.splitlines())
        self.ours: str = next(filter(None, programs))

    def finish(self, name: str, seconds: float) -> Run:
        """Scores the output, unless an earlier round has: both tools are deterministic."""
        if name not in self.scores:
            score = ["perplexity", self.out, "--reference", self.model, "--text", self.args.test]
            self.scores[name] = json.loads(output([self.ours, *score, "--json"], {}))[
                "kl_divergence"
            ]
        shutil.rmtree(self.out)
        print(f"{name}: {seconds:.1f} s, KL {self.scores[name]:.5f}", file=sys.stderr)
        return Run(seconds, self.scores[name])

    def quantize(self, program: str, flags: list[str], isa: str = "") -> Run:
        command = [program, "quantize", self.model, "--text", self.args.text, "--out", self.out]
        command += ["--format", "int3", "--group-size", "64", *flags]
        start = time.perf_counter()
        output(command, {"CANDLE_QAT_ISA": isa})
        return self.finish(" ".join([program, *flags, isa]), time.perf_counter() - start)

    def budget(self, steps: int, pieces: int = 1) -> list[str]:
        """The same tokens in a step, with `pieces` shorter windows in place of each.

        A short run draws no more windows than it uses.
        """
        batch = pieces * int(self.args.batch)
        windows = min(pieces * int(self.args.windows), steps * batch)
        sizes = {"steps": steps, "windows": windows, "batch": batch, "context": CONTEXT // pieces}
        return [f"--{name}={size}" for name, size in sizes.items()]

    def against_baseline(self, baseline: str, isa: str) -> None:
        flags, programs = self.budget(int(self.args.steps)), [self.ours, baseline]
        rounds = [[self.quantize(p, flags, isa) for p in programs] for _ in range(self.args.rounds)]
        against = "the baseline" + (", AVX2 alone" if isa else "")
        row("`quantize`, seconds", against, [(a.seconds, b.seconds) for a, b in rounds])
        row("its KL, × 1000", against, [(1e3 * a.kl, 1e3 * b.kl) for a, b in rounds])

    def auto_round(self) -> Run:
        sizes = [self.args.steps, self.args.windows, self.args.batch, self.args.auto_round]
        command = [*self.peers, "auto-round", self.model, self.args.text, self.out, *sizes]
        return self.finish("AutoRound", figures(command, KEEP_HEAP)["autoround/seconds"])

    def against_auto_round(self) -> None:
        # AutoRound has no distillation pass, so ours is left out.
        def ours(steps: int, pieces: int = 1) -> Run:
            return self.quantize(self.ours, [*self.budget(steps, pieces), "--distil-steps=0"])

        steps = int(self.args.steps)
        rounds = [(ours(steps), self.auto_round()) for _ in range(self.args.rounds)]
        times = [(a.seconds, b.seconds) for a, b in rounds]
        row("`quantize`, seconds", "AutoRound", times)
        row("its KL, × 1000", "AutoRound", [(1e3 * a.kl, 1e3 * b.kl) for a, b in rounds])
        theirs = median(seconds for _, seconds in times)
        for fewer in (fewer for fewer in STEP_COUNTS if fewer < steps):
            runs = [ours(fewer, pieces=2)]
            if runs[0].kl <= rounds[0][1].kl:
                runs += [ours(fewer, pieces=2) for _ in range(SHORT_RUNS - 1)]
                work = f"Seconds to reach its KL ({fewer} steps)"
                row(work, "AutoRound", [(run.seconds, theirs) for run in runs])
                return
        print("| Seconds to reach its KL | AutoRound | no shorter run does | | |")


def language_model(args: argparse.Namespace, peers: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        tuning = Tuning(args, peers, folder)
        header()
        if args.baseline:
            tuning.against_baseline(args.baseline, "")
        if args.baseline_avx2:
            tuning.against_baseline(args.baseline_avx2, "avx2")
        if args.auto_round != "none":
            tuning.against_auto_round()


def integer_table(rounds: list[Figures]) -> None:
    def compare(work: str, section: str) -> None:
        pairs = [(f[f"integer/{section}/integer"], f[f"integer/{section}/float"]) for f in rounds]
        row(work, "candle's f32 layers", pairs)

    header()
    compare("4 × 2048 × 2048, 1 row, ms", "wide/1")
    compare("the same, 128 rows, ms", "wide/128")
    compare("the same, MB", "wide/memory")
    for bits in [2, 3]:
        compare(f"MiniLM's shapes, {bits} bits, 512 rows, ms", f"minilm{bits}/512")
    typical = medians(rounds)
    error = typical["integer/wide/error"]
    print(f"\nThe output differs from that of `Qat::load` by {error:.2f}%.", end=" ")
    print(f"Loading peaks at {typical['integer/wide/memory/loading']:.0f} MB.\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", type=Path, help="an interpreter that has the peers")
    parser.add_argument("--rounds", type=int, help="runs for each side: 7, or 1 with --model")
    parser.add_argument("--integer", action="store_true", help="time integer inference alone")
    parser.add_argument("--model", help="a float Hugging Face folder")
    parser.add_argument("--text", help="calibration data")
    parser.add_argument("--test", help="evaluation text")
    parser.add_argument("--blocks", default="3", help="how many of its blocks to keep")
    parser.add_argument("--baseline", "--release", help="another build of the command to time")
    parser.add_argument(
        "--baseline-avx2",
        "--release-avx2",
        help="the same, built without gemm's feature x86-v4, which no setting turns off",
    )
    parser.add_argument(
        "--auto-round",
        choices=["bf16", "bf16-compiled", "f32", "f32-compiled", "none"],
        default="bf16",
        help="how AutoRound computes",
    )
    parser.add_argument("--steps", default="256", help="steps for each block")
    parser.add_argument("--windows", default="128", help="windows of 256 tokens")
    parser.add_argument("--batch", default="1", help="windows in a step")
    args = parser.parse_args()
    if args.model and not (args.text and args.test):
        parser.error("--model needs --text and --test")
    if args.rounds is None:
        args.rounds = 1 if args.model else 7
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    if args.integer:
        integer_table([bench(["integer"], KEEP_HEAP) for _ in range(args.rounds)])
        return
    peers = [str(args.python or install()), str(ROOT / "benches/peers.py")]
    if args.model:
        language_model(args, peers)
        return
    sections = ["round", "sharpness", "quantize", "step"]
    rounds = [figures(peers, KEEP_HEAP) | bench(sections, KEEP_HEAP) for _ in range(args.rounds)]
    peers_table(rounds)
    settings_table(args.rounds)


if __name__ == "__main__":
    main()
