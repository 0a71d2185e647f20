"""Make four pretrained models small at several sizes, score each file, and plot size against error.

    pip install matplotlib
    python scripts/size_against_error.py --plot docs/pretrained.svg

Each point is one run of examples/pretrained. Its figures are kept in --work, so a second call does
only what is missing. Delete them when the library has changed.
"""

import argparse
import importlib.util
import json
import math
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

REPOSITORY = Path(__file__).resolve().parent.parent
MODELS = ["resnet", "whisper", "t5", "minilm"]
ROUNDINGS = {"sigmoid": ("Compress, sigmoid", "o-C0"), "ste": ("Compress, STE", "x--C1")}
BASELINE = "4 bits in groups of 32, untuned"


@dataclass
class Run:
    """One exported file, and what the example printed of it."""

    model: str
    rounding: str
    figures: dict[str, Any]


def size(text: str) -> str:
    """Bits a weight, or `baseline`."""
    if text == "baseline":
        return text
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return f"{float(text):g}"


def measure(args: argparse.Namespace, model: str, bits: str, rounding: str) -> Run | None:
    flags = args.flags.split()
    kept = args.work / ("-".join([model, bits, rounding, *flags]).replace("/", "_") + ".json")
    if not kept.exists():
        if args.redraw:
            return None
        limit = ["--size", bits] if bits == "baseline" else ["--bits", bits]
        command = [args.command, model, *limit, "--rounding", rounding, *flags, "--json"]
        print(*command, file=sys.stderr)
        done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
        if done.returncode != 0:
            sys.exit(f"error: that run failed; those before it are kept in {args.work}")
        kept.write_bytes(done.stdout)
    try:
        return Run(model, rounding, json.loads(kept.read_bytes()))
    except ValueError:
        sys.exit(f"error: {kept} is damaged; delete it, and run this again")


def by_model(runs: list[Run]) -> list[list[Run]]:
    """Each model's runs, from the smallest file."""
    ordered = sorted(runs, key=lambda run: run.figures["bytes"])
    groups = ([run for run in ordered if run.model == model] for model in MODELS)
    return [group for group in groups if group]


def table(runs: list[Run]) -> str:
    heads = ["Model", "File", "MB", "Bits", "Error", "To the baseline", "Task", "Seconds", "GB"]
    rows = [heads, ["---"] * len(heads)]
    for group in by_model(runs):
        first = group[0].figures
        files = [(BASELINE, first["baseline"])]
        files += [(ROUNDINGS[run.rounding][0], run.figures) for run in group]
        for label, file in files:
            rows.append(
                [
                    first["model"].split("/")[-1],
                    label,
                    f"{file['bytes'] / 1e6:.1f}",
                    f"{file['bits']:.2f}",
                    f"{file['error']:.3g}",
                    f"{file['error'] / first['baseline']['error']:.2f}",
                    f"{first['task_name']}: {file['task']:.1%}",
                    f"{file['seconds']:.0f}" if "seconds" in file else "",
                    f"{file['peak_bytes'] / 1e9:.1f}" if file.get("peak_bytes") else "",
                ]
            )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(runs: list[Run], path: Path) -> None:
    from matplotlib import pyplot, ticker

    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "candle-qat"})
    groups = by_model(runs)
    columns, rows = min(len(groups), 2), math.ceil(len(groups) / 2)
    figure = pyplot.figure(figsize=(8, 0.4 + 3 * rows), layout="constrained")
    legend = {}
    for place, group in enumerate(groups, 1):
        axes, first = figure.add_subplot(rows, columns, place), group[0].figures
        series = [(BASELINE, "sk", [first["baseline"]])]
        for rounding, (label, style) in ROUNDINGS.items():
            series.append((label, style, [r.figures for r in group if r.rounding == rounding]))
        for label, style, files in series:
            if files:
                megabytes = [file["bytes"] / 1e6 for file in files]
                (legend[label],) = axes.plot(megabytes, [file["error"] for file in files], style)
        name = first["error_name"]
        axes.set(title=first["model"].split("/")[-1], xlabel="File size, MB", yscale="log")
        axes.set(ylabel=f"{name[0].upper()}{name[1:]} from the float model")
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
        axes.margins(0.12)
        axes.grid(alpha=0.3)
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=len(legend))
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument(
        "--sizes",
        nargs="+",
        type=size,
        default=["2.75", "3.25", "baseline"],
        help="bits a weight, or `baseline` for its size (default: %(default)s)",
    )
    parser.add_argument("--roundings", nargs="+", choices=list(ROUNDINGS), default=list(ROUNDINGS))
    parser.add_argument("--flags", default="", help="for all runs, as --flags='--steps 64'")
    parser.add_argument("--redraw", action="store_true", help="run nothing, and use what is kept")
    parser.add_argument(
        "--command", default=REPOSITORY / "examples/pretrained/run", help="or its built program"
    )
    parser.add_argument(
        "--work", type=Path, default=REPOSITORY / "target/errors", help="default: target/errors"
    )
    parser.add_argument("--plot", type=Path, help="an SVG file to write")
    args = parser.parse_args()
    if args.plot and not importlib.util.find_spec("matplotlib"):
        sys.exit("error: --plot needs matplotlib; run `pip install matplotlib`")
    if args.plot and not args.plot.parent.is_dir():
        sys.exit(f"error: {args.plot.parent} is no folder; choose another --plot")
    try:
        args.work.mkdir(parents=True, exist_ok=True)
        runs = [
            run
            for model in args.models
            for bits in args.sizes
            for rounding in args.roundings
            if (run := measure(args, model, bits, rounding))
        ]
        if not runs:
            sys.exit(f"error: {args.work} has none of these runs; leave --redraw out")
        print(table(runs))
        if args.plot:
            plot(runs, args.plot)
    except OSError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
