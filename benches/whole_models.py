"""Time whole models under `load_integer` against candle's f32 and ONNX Runtime, in one run.

    pip install torch transformers onnx onnx_ir onnxruntime
    python benches/whole_models.py --threads 1

It measures the table in docs/performance.md. All weights are random, which changes no time. The
graphs go to target/whole-models.
"""

import argparse
import logging
import os
import subprocess
import time
from pathlib import Path
from statistics import median

import numpy
import onnx
import onnxruntime
from onnxruntime import quantization

ROOT = Path(__file__).resolve().parent.parent
FOLDER = ROOT / "target" / "whole-models"
MODELS = ["minilm", "resnet", "whisper-encoder", "whisper-decoder", "t5-decoder"]
RANDOM = numpy.random.default_rng(0)
# ONNX Runtime is timed on the models that have no loop.
INPUTS = {
    "minilm": numpy.arange(100, 228)[None],
    "resnet": RANDOM.standard_normal((1, 3, 224, 224), numpy.float32),
    "whisper-encoder": RANDOM.standard_normal((1, 80, 3000), numpy.float32),
}
ROUNDS = 7


def export(name: str, graph: Path) -> None:
    import torch
    import transformers as hf

    eager = {"attn_implementation": "eager"}
    if name == "minilm":
        sizes = {"hidden_size": 384, "num_hidden_layers": 6, "intermediate_size": 1536}
        model = hf.BertModel(hf.BertConfig(**sizes, **eager), add_pooling_layer=False)
    elif name == "resnet":
        stages = {"depths": [2] * 4, "hidden_sizes": [64, 128, 256, 512], "num_labels": 1000}
        model = hf.ResNetForImageClassification(hf.ResNetConfig(layer_type="basic", **stages))
    else:
        model = hf.WhisperModel(hf.WhisperConfig(**eager)).encoder
    # The exporter passes every argument by position, which transformers' models do not take.
    outer = torch.nn.ModuleList([model]).eval()
    outer.forward = lambda x: model(x)[0]
    example = (torch.tensor(INPUTS[name]),)
    torch.onnx.export(outer, example, graph, input_names=["input"], opset_version=17, dynamo=False)


def graphs(name: str) -> dict[str, Path]:
    """The float graph, and each way in which ONNX Runtime's own tools make it faster."""
    from onnxruntime.quantization import matmul_nbits_quantizer as nbits
    from onnxruntime.transformers.optimizer import optimize_model

    class Samples:
        feeds = iter([{"input": INPUTS[name]}])

        def get_next(self) -> object:
            return next(self.feeds, None)

    def four_bits(source: Path, out: Path) -> None:
        tool = nbits.MatMulNBitsQuantizer(onnx.load(source), block_size=32, accuracy_level=4)
        tool.process()
        tool.model.save_model_to_file(str(out))

    def dynamic(source: Path, out: Path) -> None:
        options = {"DefaultTensorType": onnx.TensorProto.FLOAT}
        operators = ["MatMul", "Attention"]
        quantization.quantize_dynamic(source, out, operators, extra_options=options)

    def static(source: Path, out: Path) -> None:
        unsigned = quantization.QuantType.QUInt8
        quantization.quant_pre_process(source, out, skip_symbolic_shape=True)
        quantization.quantize_static(out, out, Samples(), activation_type=unsigned)

    def fused(source: Path, out: Path) -> None:
        kind, heads = ("bert", 12) if name == "minilm" else ("bart", 6)
        optimize_model(str(source), kind, heads, 384).save_model_to_file(str(out))

    ways = [("int8", "f32", static)]
    if name != "resnet":
        ways = [("fused f32", "f32", fused)]
        for start in ["", "fused "]:
            ways += [(f"{start}int8", f"{start}f32", dynamic)]
            ways += [(f"{start}4 bits", f"{start}f32", four_bits)]
    files = {way: FOLDER / f"{name} {way}.onnx" for way in ["f32", *(way[0] for way in ways)]}
    if not files["f32"].exists():
        export(name, files["f32"])
    for way, source, make in ways:
        if not files[way].exists():
            make(files[source], files[way])
    return files


def fastest(name: str, threads: int) -> tuple[float, str]:
    """The milliseconds of ONNX Runtime's fastest graph, measured as ours are, and which that is."""
    options, found = onnxruntime.SessionOptions(), []
    options.intra_op_num_threads = threads
    for way, file in graphs(name).items():
        session, rounds = onnxruntime.InferenceSession(file, options), []
        for _ in range(ROUNDS):
            times: list[float] = []
            while sum(times) < 0.15:
                start = time.perf_counter()
                session.run(None, {"input": INPUTS[name]})
                times.append(time.perf_counter() - start)
            rounds.append(min(times))
        found.append((1e3 * median(rounds), way))
    return min(found)


def ours(name: str, threads: int, instructions: str) -> list[float]:
    """The milliseconds of stock candle, of the drop-in in f32 and of `load_integer`; its memory."""
    settings = {"CANDLE_NUM_THREADS": str(threads), "RAYON_NUM_THREADS": str(threads)}
    settings |= {"CANDLE_QAT_ISA": instructions, "MIMALLOC_PURGE_DELAY": "30000"}
    command = [str(ROOT / "scripts/architectures/run"), "--speed", name]
    table = subprocess.check_output(command, env=os.environ | settings, text=True)
    return [float(cell) for cell in table.splitlines()[-1].split()[1:]]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    FOLDER.mkdir(parents=True, exist_ok=True)
    print("| ms | candle | Drop-in, f32 | `load_integer` | With AVX2 | ONNX Runtime | Memory |")
    print("|---|---|---|---|---|---|---|")
    for name in args.models:
        stock, copy, packed, memory = ours(name, args.threads, "")
        peer = ""
        if name in INPUTS:
            milliseconds, way = fastest(name, args.threads)
            peer = f"{milliseconds:.1f} ({stock / milliseconds:.1f}×, {way})"
        again, _, narrow, _ = ours(name, args.threads, "avx2")
        print(
            f"| {name} | {stock:.1f} | {copy:.1f} | {packed:.1f} ({stock / packed:.1f}×) "
            f"| {narrow:.1f} ({again / narrow:.1f}×) | {peer} | {memory:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
