"""Writes blocks.safetensors: random blocks of each GGML type, and the values they stand for.

    python make_blocks.py LIBGGML_BASE

The values come from the `gguf` package, and from llama.cpp's libggml-base for the types that this
package lacks. The library must agree on the other quantized types.
"""

import ctypes
import sys
from pathlib import Path

import gguf
import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import save_file

FLOATS = ["F32", "F16", "BF16"]
QUANTIZED = "Q8_0 Q6_K Q5_K Q5_1 Q5_0 Q4_K Q4_1 Q4_0 IQ4_NL IQ4_XS Q3_K Q2_K Q2_0 TQ2_0".split()
QUANTIZED += "IQ3_S IQ3_XXS IQ2_S IQ2_XS IQ2_XXS IQ1_M IQ1_S TQ1_0 MXFP4 Q1_0".split()
# The number, the values and the bytes of a block.
NOT_IN_PACKAGE = {"Q2_0": (42, 64, 18), "Q1_0": (41, 128, 18)}


def by_library(name: str, data: NDArray[np.uint8], shape: tuple[int, int]) -> NDArray[np.float32]:
    values = np.empty(shape, np.float32)
    decode = ctypes.CDLL(sys.argv[1])["dequantize_row_" + name.lower().replace("_k", "_K")]
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in (data, values))
    decode(*pointers, ctypes.c_int64(values.size))
    return values


def main() -> None:
    rng, tensors = np.random.default_rng(0), {}
    for name in FLOATS + QUANTIZED:
        known = None if name in NOT_IN_PACKAGE else gguf.GGMLQuantizationType[name]
        number, size, width = (
            NOT_IN_PACKAGE[name] if known is None else (known.value, *gguf.GGML_QUANT_SIZES[known])
        )
        blocks = max(1, 64 // size)
        shape = (2, blocks * size)
        while True:
            data = rng.integers(0, 256, (2, blocks * width), np.uint8)
            values = (
                by_library(name, data, shape) if known is None else gguf.dequantize(data, known)
            )
            if np.isfinite(values).all():
                break
        if name in QUANTIZED:
            assert by_library(name, data, shape).tobytes() == values.tobytes(), name
        tensors[f"{number}/{name}/bytes"] = data.ravel().copy()
        tensors[f"{number}/{name}/values"] = values
    save_file(tensors, Path(__file__).with_name("blocks.safetensors"))


if __name__ == "__main__":
    main()
