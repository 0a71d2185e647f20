"""Time `candle-qat quantize` on one rank and on several, each with one thread, and score both.

    cargo install --locked --path . --features cli,mpi && pip install gguf
    python benches/ranks.py float.gguf --size 28.5MB --text valid.txt --test test.txt

Run both in a clone of this repository. The model is cut to its first --blocks blocks, so choose
--size for the cut model.
"""

import argparse
import json
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import gguf


def with_blocks(source: Path, target: Path, blocks: int) -> None:
    """Copy a float GGUF file with its first `blocks`. If it has fewer, they repeat."""
    reader = gguf.GGUFReader(source)
    family = reader.fields["general.architecture"].contents()
    count, writer = f"{family}.block_count", gguf.GGUFWriter(target, family)
    for key, field in reader.fields.items():
        if not key.startswith("GGUF.") and key != "general.architecture":
            value = blocks if key == count else field.contents()
            writer.add_key_value(key, value, field.types[0], field.types[-1])
    for tensor in reader.tensors:
        if match := re.fullmatch(r"blk\.(\d+)\.(.*)", tensor.name):
            for block in range(int(match[1]), blocks, reader.fields[count].contents()):
                writer.add_tensor(f"blk.{block}.{match[2]}", tensor.data)
        else:
            writer.add_tensor(tensor.name, tensor.data)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def timed(args: argparse.Namespace, model: Path, ranks: int) -> tuple[float, float, float]:
    """The seconds of the whole command and of its blocks, and the KL of its file."""
    out = model.with_name(f"{ranks}.gguf")
    flags = ["--size", args.size, "--text", args.text, "--batch", "8", "--steps", "32"]
    command = ["mpirun", "-n", str(ranks), args.command, "quantize", model, *flags, "--out", out]
    environment = os.environ | {"CANDLE_NUM_THREADS": "1"}
    start = time.perf_counter()
    pipes = subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    with pipes as run:
        lines = [(time.perf_counter(), line) for line in run.stdout or []]
    seconds = time.perf_counter() - start
    if run.returncode:
        raise SystemExit("".join(line for _, line in lines))
    first, last = (next(t for t, line in lines if w in line) for w in ("block 0", "last pass"))
    score = [args.command, "perplexity", out, "--reference", model, "--text", args.test, "--json"]
    found = json.loads(subprocess.check_output([*score, "--windows", "4"]))
    return seconds, last - first, found["kl_divergence"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("model", type=Path, help="a float GGUF file")
    parser.add_argument("--size", required=True)
    parser.add_argument("--text", type=Path, required=True, help="calibration data")
    parser.add_argument("--test", type=Path, required=True, help="evaluation text")
    parser.add_argument("--blocks", type=int, default=3)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--command", default="candle-qat", help="the built command")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "model.gguf"
        with_blocks(args.model, model, args.blocks)
        rows = {ranks: timed(args, model, ranks) for ranks in (args.ranks, 1)}
    print("| Ranks | Seconds | Of those, in the blocks | Speed | KL |\n|---|---|---|---|---|")
    for ranks, (seconds, blocks, kl) in sorted(rows.items()):
        print(
            f"| {ranks} | {seconds:.0f} | {blocks:.0f} | {rows[1][0] / seconds:.2f}x | {kl:.5f} |"
        )


if __name__ == "__main__":
    main()
