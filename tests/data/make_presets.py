"""Record the type that each of llama.cpp's presets gives to each matrix, with an importance matrix.

python tests/data/make_presets.py BUILD/bin/llama-quantize > tests/data/presets.json
"""

import json
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import gguf
import numpy as np

PRESETS = (
    "Q2_0 Q2_K_S Q2_K Q3_K_S Q3_K_M Q3_K_L IQ4_XS IQ4_NL Q4_K_S Q4_K_M Q5_K_S Q5_K_M Q5_1 Q6_K"
)
# Blocks, hidden and intermediate sizes, heads, heads of keys, and whether the head is tied.
MODELS = [(18, 256, 256, 4, 2, False), (9, 96, 256, 3, 1, True), (80, 256, 64, 4, 1, False)]


def shapes(
    blocks: int, hidden: int, wide: int, heads: int, kv_heads: int, tied: bool
) -> dict[str, tuple[int, int]]:
    keys = hidden // heads * kv_heads
    block = {"attn_output": (hidden, hidden), "ffn_gate": (wide, hidden), "ffn_up": (wide, hidden)}
    block |= {"ffn_down": (hidden, wide), "attn_q": (hidden, hidden)}
    block |= {"attn_k": (keys, hidden), "attn_v": (keys, hidden)}
    named = {"token_embd": (8, hidden)}
    named |= {f"blk.{n}.{name}": shape for n in range(blocks) for name, shape in block.items()}
    named |= {} if tied else {"output": (8, hidden)}
    return {f"{name}.weight": shape for name, shape in named.items()}


def types(tool: str, folder: Path, sizes: tuple[int, int, int, int, int, bool]) -> dict[str, str]:
    named, model, matrix = shapes(*sizes), folder / "model.gguf", folder / "imatrix.dat"
    writer = gguf.GGUFWriter(model, "llama")
    keys = ["block_count", "embedding_length", "feed_forward_length", "attention.head_count"]
    for key, value in zip([*keys, "attention.head_count_kv"], sizes, strict=False):
        writer.add_uint32(f"llama.{key}", value)
    writer.add_context_length(64)
    writer.add_layer_norm_rms_eps(1e-5)
    entries = struct.pack("<i", len(named))
    for name, shape in named.items():
        writer.add_tensor(name, np.zeros(shape, np.float16))
        entries += struct.pack(f"<i{len(name)}sii", len(name), name.encode(), 1, shape[1])
        entries += np.ones(shape[1], np.float32).tobytes()
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    matrix.write_bytes(entries)

    def listed(preset: str) -> str:
        out = folder / "out.gguf"
        subprocess.run([tool, "--imatrix", matrix, model, out, preset], check=True, stdout=2)
        header = out.read_bytes()[: 1 << 16]
        # A description is the name, the rank, two dimensions and then the type.
        starts = (header.index(struct.pack("<Q", len(n)) + n.encode()) + len(n) for n in named)
        return " ".join(str(struct.unpack_from("<I", header, start + 28)[0]) for start in starts)

    return {preset: listed(preset) for preset in PRESETS.split()}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        found = [[sizes, types(sys.argv[1], Path(folder), sizes)] for sizes in MODELS]
    print(json.dumps(found))


if __name__ == "__main__":
    main()
