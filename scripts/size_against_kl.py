"""Quantize a model with llama.cpp and with candle-qat, score each file, and plot size against KL.

    pip install matplotlib
    python scripts/size_against_kl.py float.gguf --llama-cpp BUILD/bin --imatrix-text valid.txt \\
        --texts wiki.txt manual.txt code.txt german.txt chats.txt \\
        --sizes 660MB --plot docs/sizes.svg

Files and scores are kept in --work, so a second call does only what is missing.
"""

import argparse
import os
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path

PRESETS = ["IQ2_XS", "IQ2_M", "Q2_K", "IQ3_XXS", "Q3_K_M", "IQ4_XS", "Q4_K_M"]
MARKERS = {
    "llama.cpp, presets": "s",
    "llama.cpp, embedding set by hand": "^",
    "candle-qat": "o",
    "candle-qat, STE": "x",
}


@dataclass
class Point:
    """One file, and its KL on each text."""

    series: str
    label: str
    megabytes: float
    divergences: list[float]

    @property
    def mean(self) -> float:
        return statistics.fmean(self.divergences)

    def is_crowded_by(self, other: "Point") -> bool:
        """Whether the other lies where this one's label would."""
        return 1 < other.megabytes / self.megabytes < 1.1 and 0.8 < other.mean / self.mean < 1.25


@dataclass
class Study:
    """Makes and scores the quantized files of one float model."""

    args: argparse.Namespace

    def by_llama_cpp(self, recipe: str) -> Path:
        """`recipe` is a preset, perhaps with the embedding's type after a colon."""
        tools, work, model = self.args.llama_cpp, self.args.work, self.args.model
        matrix, out = work / "imatrix.gguf", work / f"{recipe.replace(':', '-')}.gguf"
        staged, threads = work / "staged.gguf", str(self.args.threads)
        if not matrix.exists():
            text = ["-f", self.args.imatrix_text, "-c", "512", "--chunks", "32", "--no-ppl"]
            command = [tools / "llama-imatrix", "-t", threads, "-m", model]
            subprocess.run([*command, *text, "-o", staged], check=True)
            staged.rename(matrix)
        if not out.exists():
            preset, _, embedding = recipe.partition(":")
            flags = ["--token-embedding-type", embedding] if embedding else []
            command = [tools / "llama-quantize", "--imatrix", matrix, *flags]
            subprocess.run([*command, model, staged, preset, threads], check=True)
            staged.rename(out)
        return Path(out)

    def by_us(self, size: str, rounding: str) -> Path:
        out = Path(self.args.work) / (
            "-".join([size, rounding, *self.args.flags.split()]) + ".gguf"
        )
        if not out.exists():
            flags = ["--size", size, "--rounding", rounding, *self.args.flags.split()]
            command = [self.args.command, "quantize", self.args.model, *flags, "--out", out]
            subprocess.run(command, check=True)
        return out

    def divergence(self, file: Path, text: Path) -> float:
        """The mean KL that llama-perplexity gives, which is over the second half of each window."""
        args, name = self.args, f"{text.name}.{self.args.windows}"
        base, kept = args.work / f"{name}.logits", file.with_name(f"{file.stem}.{name}.txt")
        tool = [args.llama_cpp / "llama-perplexity", "-c", "512", "-t", str(args.threads)]
        if not base.exists():
            staged = args.work / "staged.logits"
            flags: list[str | Path] = ["-f", text, "--chunks", str(args.windows)]
            flags += ["--kl-divergence-base", staged]
            subprocess.run([*tool, "-m", args.model, *flags], check=True)
            staged.rename(base)
        if not kept.exists():
            flags = ["--kl-divergence-base", base, "--kl-divergence"]
            kept.write_bytes(subprocess.check_output([*tool, "-m", file, *flags]))
        return float(kept.read_text().split("Mean    KLD:")[1].split()[0])

    def point(self, series: str, label: str, file: Path) -> Point:
        scores = [self.divergence(file, text) for text in self.args.texts]
        return Point(series, label, file.stat().st_size / 1e6, scores)

    def points(self) -> list[Point]:
        presets, hand_set, sigmoid, ste = MARKERS
        args = self.args
        files = [(presets, name, self.by_llama_cpp(name)) for name in args.presets]
        files += [(hand_set, name, self.by_llama_cpp(name)) for name in args.hand_set]
        files += [(sigmoid, "", self.by_us(size, "sigmoid")) for size in args.sizes]
        files += [(ste, "", self.by_us(size, "ste")) for size in args.ste_sizes]
        return [self.point(*file) for file in files]


def table(points: list[Point], texts: list[Path]) -> str:
    rows = [["File", "MB", "Mean KL", *(text.stem for text in texts)], ["---"] * (3 + len(texts))]
    for point in points:
        scores = (f"{kl:.3f}" for kl in [point.mean, *point.divergences])
        rows.append([f"{point.series} {point.label}".strip(), f"{point.megabytes:.1f}", *scores])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(points: list[Point], path: Path) -> None:
    from matplotlib import pyplot, ticker

    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "candle-qat"})
    figure, axes = pyplot.subplots(figsize=(7, 4), layout="constrained")
    for series, marker in MARKERS.items():
        own = sorted((p for p in points if p.series == series), key=lambda p: p.megabytes)
        if own:
            line = "" if series.startswith("llama.cpp") else "-"
            axes.plot(
                [p.megabytes for p in own], [p.mean for p in own], marker + line, label=series
            )
        for point in own:
            left = any(point.is_crowded_by(other) for other in points)
            place = {"xytext": (-6 if left else 6, -3), "ha": "right" if left else "left"}
            where = (point.megabytes, point.mean)
            axes.annotate(point.label, where, textcoords="offset points", fontsize=8, **place)
    axes.set(xlabel="File size, MB", ylabel="Mean KL from the float model", yscale="log")
    axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    axes.margins(0.12)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("model", type=Path, help="a float GGUF file")
    parser.add_argument("--llama-cpp", type=Path, required=True, help="the folder of its programs")
    parser.add_argument("--imatrix-text", type=Path, required=True, help="its calibration data")
    parser.add_argument("--texts", type=Path, nargs="+", required=True, help="evaluation texts")
    parser.add_argument("--windows", type=int, default=3, help="of 512 tokens, from each text")
    parser.add_argument("--presets", nargs="*", default=PRESETS)
    parser.add_argument("--hand-set", nargs="*", default=[], help="as PRESET:EMBEDDING_TYPE")
    parser.add_argument("--sizes", nargs="*", default=[], help="our file sizes, with the sigmoid")
    parser.add_argument("--ste-sizes", nargs="*", default=[], help="our file sizes, with STE")
    parser.add_argument("--flags", default="", help="for all our runs, as --flags='--steps 64'")
    parser.add_argument("--command", default="candle-qat", help="the built command")
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="of llama.cpp")
    parser.add_argument("--work", type=Path, help="default: target/sizes/MODEL")
    parser.add_argument("--plot", type=Path, help="an SVG file to write")
    args = parser.parse_args()
    args.work = args.work or Path("target/sizes") / args.model.stem
    args.work.mkdir(parents=True, exist_ok=True)
    points = Study(args).points()
    print(table(points, args.texts))
    if args.plot:
        plot(points, args.plot)


if __name__ == "__main__":
    main()
