"""Writes graphs/: two tiny models' weights, and their graphs from both of PyTorch's exporters.

The norms of `text` keep their first values, so the exporters store them once.
Needs torch, safetensors and onnxscript.
"""

from pathlib import Path
from typing import Any

import onnx
import torch
from safetensors.torch import save_file
from torch import nn

FOLDER = Path(__file__).with_name("graphs")


def text() -> tuple[Any, Any]:
    model = nn.Sequential(
        nn.Embedding(24, 32),
        nn.LayerNorm(32),
        nn.Linear(32, 32),
        nn.LayerNorm(32),
        nn.Linear(32, 24, bias=False),
    )
    nn.init.zeros_(model[2].bias)
    model[4].weight = model[0].weight
    return model, torch.zeros(4, 6, dtype=torch.int64)


def image() -> tuple[Any, Any]:
    model = nn.Sequential(
        nn.Conv2d(4, 8, 2, bias=False),
        nn.BatchNorm2d(8, eps=1e-3),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32, 5),
    )
    for tensor in [model[1].weight, model[1].bias, model[1].running_mean]:
        nn.init.normal_(tensor)
    nn.init.uniform_(model[1].running_var, 0.002, 1.0)
    return model, torch.zeros(16, 4, 3, 3)


def main() -> None:
    torch.manual_seed(0)
    FOLDER.mkdir(exist_ok=True)
    for name, (model, example) in {"text": text(), "image": image()}.items():
        state = {key: value.clone() for key, value in model.state_dict().items()}
        state.pop("4.weight" if name == "text" else "1.num_batches_tracked")
        save_file(state, FOLDER / f"{name}.safetensors")
        for exporter in ["script", "dynamo"]:
            path = FOLDER / f"{name}-{exporter}.onnx"
            options = {"input_names": ["x"], "output_names": ["y"], "external_data": False}
            torch.onnx.export(
                model.eval(), (example,), path, dynamo=exporter == "dynamo", **options
            )
            graph = onnx.load(path)
            for node in graph.graph.node:
                # A stack trace holds the paths of the machine that ran this.
                kept = [one for one in node.metadata_props if "stack_trace" not in one.key]
                del node.metadata_props[:]
                node.metadata_props.extend(kept)
            onnx.save(graph, path)


if __name__ == "__main__":
    main()
