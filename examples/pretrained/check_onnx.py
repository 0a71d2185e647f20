"""Exports pretrained models to ONNX, and runs them in ONNX Runtime.

    pip install torch transformers onnx onnx_ir onnxruntime
    python examples/pretrained/check_onnx.py minilm resnet whisper sizes

A model's name compares ONNX Runtime's outputs with those of `Qat::evaluate`. `sizes` compares
MiniLM with the files of ONNX Runtime's own 4-bit quantizer. Files go to target/pretrained.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import logging
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy
import onnx
import onnxruntime
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

ROOT = Path(__file__).resolve().parents[2]
MODELS = {
    "minilm": ("text", "sentence-transformers/all-MiniLM-L6-v2"),
    "resnet": ("photos", "timm/resnet18.a1_in1k"),
    "whisper": ("speech", "openai/whisper-tiny"),
}
# The relative errors that are allowed, and the same where inputs are rounded to 8 bits.
EXACT, ROUNDED = 1e-3, 2e-2
BLOCK_SIZE, GPTQ_SENTENCES = 32, 256

Array = Any
Feed = dict[str, Array]


@dataclass
class Prepared:
    """What prepare.py has fetched and made for a model."""

    name: str
    folder: Path
    inputs: dict[str, Any]

    @staticmethod
    def of(name: str) -> Prepared:
        script, cache = Path(__file__).with_name("prepare.py"), ROOT / "target" / "pretrained"
        command: list[str | Path] = [sys.executable, script, *MODELS[name], cache]
        folder = Path(subprocess.check_output(command, text=True).strip())
        return Prepared(name, folder, json.loads((folder / "inputs.json").read_bytes()))

    def float_graph(self) -> Path:
        if self.name == "minilm":
            return Path(hf_hub_download("Xenova/all-MiniLM-L6-v2", "onnx/model.onnx"))
        graph = self.folder / "float.onnx"
        if not graph.exists():
            make = resnet if self.name == "resnet" else whisper_encoder
            make(Path(self.inputs["model"]), graph.with_suffix(".partial"))
            graph.with_suffix(".partial").replace(graph)
        return graph

    def export(self, flags: list[str]) -> Path:
        """The folder of the files that src/bin/onnx.rs writes."""
        out = self.folder / "".join(["onnx", *flags])
        cargo = ["examples/pretrained", "run", "--quiet", "--release", "--bin", "onnx", "--"]
        command = [ROOT / "scripts" / "run-on-transformers", *cargo, self.name, self.float_graph()]
        report = subprocess.check_output([*map(str, command), str(out), *flags], text=True)
        (out / "report.txt").write_text(report, encoding="utf-8")
        return out


def trace(module: object, shape: list[int], graph: Path) -> None:
    import torch

    torch.onnx.export(
        module,
        (torch.zeros(shape),),
        graph,
        input_names=["input"],
        output_names=["output"],
        dynamic_axes={"input": {0: "batch"}, "output": {0: "batch"}},
        opset_version=17,
        dynamo=False,
    )


def resnet(model: Path, graph: Path) -> None:
    """timm's weights in the ResNet of transformers, so that no name in the graph is candle's."""
    import torch
    from transformers import ResNetConfig, ResNetForImageClassification

    sizes = {"depths": [2] * 4, "hidden_sizes": [64, 128, 256, 512], "num_labels": 1000}
    net = ResNetForImageClassification(ResNetConfig(layer_type="basic", **sizes))
    places = {
        "conv1": "resnet.embedder.embedder.convolution",
        "bn1": "resnet.embedder.embedder.normalization",
        "fc": "classifier.1",
    }
    for stage in range(4):
        for block in range(2):
            old, new = f"layer{stage + 1}.{block}", f"resnet.encoder.stages.{stage}.layers.{block}"
            for convolution, norm, place in [
                ("conv1", "bn1", "layer.0"),
                ("conv2", "bn2", "layer.1"),
                ("downsample.0", "downsample.1", "shortcut"),
            ]:
                places[f"{old}.{convolution}"] = f"{new}.{place}.convolution"
                places[f"{old}.{norm}"] = f"{new}.{place}.normalization"
    state = {}
    for name, values in load_file(model / "model.safetensors").items():
        layer, role = name.rsplit(".", 1)
        state[f"{places[layer]}.{role}"] = torch.tensor(values)
    net.load_state_dict(state)
    trace(net.eval(), [1, 3, 224, 224], graph)


def whisper_encoder(model: Path, graph: Path) -> None:
    """It computes as candle's does, with GELU's tanh form and sinusoids that are not rounded."""
    from unittest.mock import patch

    import torch
    from transformers import WhisperModel
    from transformers.models.whisper.modeling_whisper import sinusoids

    settings = {"activation_function": "gelu_pytorch_tanh", "attn_implementation": "eager"}
    encoder = WhisperModel.from_pretrained(model, dtype=torch.float32, **settings).encoder
    encoder.embed_positions.weight.data = sinusoids(*encoder.embed_positions.weight.shape)
    gelu = torch.nn.functional.gelu
    with patch("torch.nn.functional.gelu", lambda x, **_: gelu(x, approximate="tanh")):
        trace(encoder.eval(), [1, 80, 3000], graph)


def session(graph: Path) -> Callable[[Feed], Array]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    opened = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    names = [one.name for one in opened.get_inputs()]
    return lambda feed: opened.run(None, {name: feed[name] for name in names})[0]


def relative_error(found: Array, expected: Array) -> float:
    return float(numpy.linalg.norm(found - expected) / numpy.linalg.norm(expected))


def agreement(model: Prepared, flags: list[str]) -> bool:
    """Prints how far ONNX Runtime is from candle, and tells whether that is within the limits."""
    out = model.export(flags)
    check, is_within = load_file(out / "check.safetensors"), True
    for label, graph, expected, limit in [
        ("the float graph", model.float_graph(), "float_output", EXACT),
        (
            "export_onnx",
            out / "small.onnx",
            "output",
            ROUNDED if "--activations" in flags else EXACT,
        ),
        ("with round_inputs", out / "rounding.onnx", "output", ROUNDED),
    ]:
        onnx.checker.check_model(graph)
        run, seconds = session(graph), []
        for _ in range(3):
            start = time.process_time()
            found = run(check)
            seconds.append(time.process_time() - start)
        error, largest = relative_error(found, check[expected]), abs(found - check[expected]).max()
        print(
            f"{model.name} {' '.join(flags)}, {label}: {graph.stat().st_size} bytes, "
            f"{1000 * min(seconds):.0f} ms, largest difference {largest:.1e}, "
            f"relative error {error:.1e}{'' if error <= limit else ' (over the limit)'}"
        )
        is_within &= error <= limit
    return is_within


def feeds(model: Prepared, texts: list[str], rows: int) -> Iterator[Feed]:
    tokenizer = Tokenizer.from_file(str(Path(model.inputs["model"], "tokenizer.json")))
    tokenizer.enable_padding()
    for start in range(0, len(texts), rows):
        encoded = tokenizer.encode_batch(texts[start : start + rows])
        tokens = numpy.array([one.ids for one in encoded], numpy.int64)
        mask = numpy.array([one.attention_mask for one in encoded], numpy.int64)
        yield {"input_ids": tokens, "attention_mask": mask, "token_type_ids": 0 * tokens}


def test_embeddings(model: Prepared, graph: Path) -> Array:
    """The mean state of each test sentence, at length 1."""
    run, batches = session(graph), feeds(model, sorted(model.inputs["tests"], key=len), 8)
    sums = numpy.concatenate([(run(x) * x["attention_mask"][..., None]).sum(1) for x in batches])
    return sums / numpy.linalg.norm(sums, axis=1, keepdims=True)


def their_files(model: Prepared) -> dict[str, dict[str, Path]]:
    """ONNX Runtime's 4-bit files, by which tables they quantize and by their method."""
    from onnxruntime.quantization import matmul_nbits_quantizer as theirs

    logging.disable(logging.WARNING)
    folder = model.folder / "onnxruntime"
    folder.mkdir(exist_ok=True)
    # Only the default method takes tables.
    tables = theirs.DefaultWeightOnlyQuantConfig(BLOCK_SIZE, op_types_to_quantize=("Gather",))

    def quantize(source: Path, name: str, config: object, skipped: list[str]) -> Path:
        out = folder / f"{name}.onnx"
        if not out.exists():
            graph = onnx.load(source)
            if config is tables:
                # Some methods leave out the domain of their nodes, and 4-bit tables need opset 21.
                if all(one.domain != "com.microsoft" for one in graph.opset_import):
                    graph.opset_import.add(domain="com.microsoft", version=1)
                graph = onnx.version_converter.convert_version(graph, 21)
                del graph.graph.value_info[:]
            quantizer = theirs.MatMulNBitsQuantizer(
                graph, block_size=BLOCK_SIZE, algo_config=config, nodes_to_exclude=skipped
            )
            # Some of its methods draw a progress bar.
            with contextlib.redirect_stdout(io.StringIO()):
                quantizer.process()
            quantizer.model.save_model_to_file(str(out))
        return out

    # One sentence at a time, since GPTQ would count padding as input.
    samples = list(feeds(model, model.inputs["samples"][:GPTQ_SENTENCES], 1))
    methods = {
        "default": theirs.DefaultWeightOnlyQuantConfig(block_size=BLOCK_SIZE),
        "rtn": theirs.RTNWeightOnlyQuantConfig(),
        "k_quant": theirs.KQuantWeightOnlyQuantConfig(),
        "hqq": theirs.HQQWeightOnlyQuantConfig(block_size=BLOCK_SIZE),
        "gptq": theirs.GPTQWeightOnlyQuantConfig(samples, block_size=BLOCK_SIZE),
    }
    nodes = onnx.load(model.float_graph()).graph.node
    small = [node.name for node in nodes if "word_embeddings" not in "".join(node.input)]
    files: dict[str, dict[str, Path]] = {"no table": {}, "the vocabulary": {}, "all tables": {}}
    for method, config in methods.items():
        first = files["no table"][method] = quantize(model.float_graph(), method, config, [])
        files["the vocabulary"][method] = quantize(first, f"{method}-vocabulary", tables, small)
        files["all tables"][method] = quantize(first, f"{method}-tables", tables, [])
    return files


def sizes(flags: list[str]) -> None:
    model = Prepared.of("minilm")
    expected = test_embeddings(model, model.float_graph())

    def score(label: str, graph: Path) -> tuple[float, int]:
        error = relative_error(test_embeddings(model, graph), expected) ** 2
        print(f"{label}: {graph.stat().st_size} bytes, squared error {error:.3g}", flush=True)
        return error, graph.stat().st_size

    for tables, files in their_files(model).items():
        error, size = min(score(f"{method}, {tables}", file) for method, file in files.items())
        ours, _ = score("Compress", model.export([*flags, f"--size={size}"]) / "small.onnx")
        print(f"that is {ours / error:.3f} of the error of the best")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checks", nargs="+", choices=[*MODELS, "sizes"])
    parser.add_argument("--steps", type=int, default=24, help="the budget of Compress")
    parser.add_argument("--activations", action="store_true", help="add static 8-bit activations")
    args = parser.parse_args()
    if args.activations and {"whisper", "sizes"} & set(args.checks):
        parser.error("--activations is for minilm and resnet")
    flags = [f"--steps={args.steps}", *["--activations"] * args.activations]
    results = [agreement(Prepared.of(name), flags) for name in args.checks if name in MODELS]
    if "sizes" in args.checks:
        sizes(flags)
    if not all(results):
        sys.exit("error: ONNX Runtime's outputs are not within the limits")


if __name__ == "__main__":
    main()
