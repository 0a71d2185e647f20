"""Runs the files that tests/suite/onnx.rs leaves in a folder. scripts/check_onnx calls this.

Each must pass ONNX's checker, and give `Qat::evaluate`'s outputs in ONNX Runtime, both with all
of its optimizations and with none.
"""

import sys
from pathlib import Path

import numpy
import onnx
import onnxruntime
from safetensors.numpy import load_file

# The relative errors that are allowed, and the same where inputs are rounded.
EXACT, ROUNDED = 1e-3, 2e-2
LEVELS = ["ORT_DISABLE_ALL", "ORT_ENABLE_ALL"]


def error_of(graph: Path, level: str) -> float:
    onnx.checker.check_model(graph, full_check=True)
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = getattr(onnxruntime.GraphOptimizationLevel, level)
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    values = load_file(graph.with_suffix(".safetensors"))
    found, expected = session.run(None, {"x": values["x"]})[0], values["y"]
    if found.shape != expected.shape:
        raise ValueError(f"the output has the shape {found.shape}, not {expected.shape}")
    return float(numpy.linalg.norm(found - expected) / numpy.linalg.norm(expected))


def main() -> None:
    graphs = sorted(Path(sys.argv[1]).glob("*.onnx"))
    if not graphs:
        sys.exit(f"error: {sys.argv[1]} holds no graph; run scripts/check_onnx")
    worst, failures = {EXACT: 0.0, ROUNDED: 0.0}, []
    for graph in graphs:
        limit = ROUNDED if graph.name.startswith("rounded") else EXACT
        for level in LEVELS:
            try:
                error = error_of(graph, level)
            except Exception as problem:  # ONNX Runtime's errors have no common class.
                failures.append(f"{graph.name}, {level}: {problem}")
                continue
            worst[limit] = max(worst[limit], error)
            if not error <= limit:
                failures.append(f"{graph.name}, {level}: a relative error of {error:.1e}")
    if failures:
        sys.exit("\n".join(failures))
    print(
        f"{len(graphs)} graphs in ONNX Runtime {onnxruntime.__version__}: a relative error of at "
        f"most {worst[EXACT]:.1e}, and {worst[ROUNDED]:.1e} where inputs are rounded"
    )


if __name__ == "__main__":
    main()
