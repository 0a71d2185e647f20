"""Load models in llama.cpp, candle's quantized_llama and transformers, and compare with candle-qat.

Each client must tokenize the text alike and reproduce the perplexity within 1%. For a folder,
the logits must also match those of transformers within 1e-3. With --chat, each GGUF file must also
answer a question in llama.cpp and then stop. CI does not run this script:

    pip install torch transformers accelerate compressed-tensors gguf llama-cpp-python
    python scripts/check_clients.py --text test.txt out.gguf out-folder
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from safetensors.torch import load_file

ROOT = Path(__file__).resolve().parent.parent
QUESTION = "What is the capital of France?"
LONGEST_ANSWER = 400


@dataclass
class Check:
    """Compares the clients with candle-qat, for one model on one text."""

    command: str
    model: Path
    text: Path
    context: int
    windows: int

    def content(self) -> str:
        """The text as candle-qat reads a plain file."""
        lines = self.text.read_text(encoding="utf-8-sig").split("\n")
        return "".join(line + "\n" for line in lines if line)

    @cached_property
    def bos(self) -> int | None:
        """The token that the client puts before a prompt."""
        if self.model.is_dir():
            from transformers import AutoTokenizer

            tokenizer = AutoTokenizer.from_pretrained(self.model)
            token, first = tokenizer.bos_token_id, tokenizer.encode("a")[0]
        else:
            from llama_cpp import Llama

            llama = Llama(str(self.model), vocab_only=True, verbose=False)
            token, first = llama.token_bos(), llama.tokenize(b"a", add_bos=True)[0]
        return int(first) if first == token else None

    def windowed(self, tokens: list[int]) -> list[int]:
        """The scored tokens, with BOS at the start of each window."""
        if self.bos is not None:
            stream = enumerate([self.bos, *tokens])
            tokens = [token if index % self.context else self.bos for index, token in stream]
        return tokens[: self.context * self.windows]

    def rust(self, reader: str) -> dict[str, torch.Tensor]:
        """The tokens and logits from scripts/candle-client, which loads the model with `reader`."""
        manifest = ROOT / "scripts/candle-client/Cargo.toml"
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder) / "out.safetensors"
            sizes = [self.context, self.windows]
            rest = map(str, [reader, self.model, self.text, *sizes, out, self.bos])
            subprocess.run(["cargo", "run", "-q", "--manifest-path", manifest, *rest], check=True)
            return {name: tensor.clone() for name, tensor in load_file(out).items()}

    def our_perplexity(self) -> float:
        sizes = ["--context", str(self.context), "--windows", str(self.windows)]
        command = [self.command, "perplexity", str(self.model), "--text", str(self.text)]
        return float(
            json.loads(subprocess.check_output([*command, *sizes, "--json"]))["perplexity"]
        )

    def clients(self, tokens: torch.Tensor) -> Iterator[tuple[str, list[int], list[torch.Tensor]]]:
        """Each client's name, its own tokens, and its logits for each window of ours."""
        windows = tokens.view(self.windows, self.context)
        if self.model.is_dir():
            from transformers import AutoModelForCausalLM, AutoTokenizer

            model = AutoModelForCausalLM.from_pretrained(self.model, dtype=torch.float32)
            tokenizer = AutoTokenizer.from_pretrained(self.model)
            with torch.no_grad():
                logits = [model(window[None]).logits[0] for window in windows]
            theirs = tokenizer.encode(self.content(), add_special_tokens=False)
            yield "transformers", self.windowed(theirs), logits
            return

        from gguf import GGUFReader
        from llama_cpp import Llama

        threads = {"n_threads": os.cpu_count(), "n_threads_batch": os.cpu_count()}
        llama = Llama(
            str(self.model), n_ctx=self.context, logits_all=True, verbose=False, **threads
        )
        logits = []
        for window in windows:
            llama.reset()
            llama.eval(window.tolist())
            logits.append(torch.tensor(llama.scores[: self.context]))
        theirs = llama.tokenize(self.content().encode(), add_bos=False, special=True)
        yield "llama.cpp", self.windowed(theirs), logits

        # quantized_llama has no tokenizer, no other architecture, no rope scaling and no IQ type.
        try:
            tensors = GGUFReader(self.model).tensors
        except ValueError:  # Neither the gguf package nor candle knows Q2_0.
            return
        if any(t.tensor_type.name.startswith(("IQ", "Q2_0")) for t in tensors):
            return
        scaled = any(t.name == "rope_freqs.weight" for t in tensors)
        scaled |= any("rope.scal" in key for key in llama.metadata)
        if llama.metadata["general.architecture"] == "llama" and not scaled:
            logits = list(self.rust("quantized_llama")["logits"].split(self.context))
            yield "quantized_llama", tokens.tolist(), logits

    def passes(self) -> bool:
        ours, expected, verdicts = self.rust("candle-qat"), self.our_perplexity(), []
        tokens = ours["tokens"]
        for name, their_tokens, logits in self.clients(tokens):
            pairs = zip(logits, tokens.split(self.context), strict=True)
            losses = [torch.nn.functional.cross_entropy(rows[:-1], ids[1:]) for rows, ids in pairs]
            found = torch.stack(losses).mean().exp().item()
            same = their_tokens == tokens.tolist()
            gap = (logits[0] - ours["logits"]).abs().max().item()
            # llama.cpp and candle round activations to 8 bits, so their logits are not compared.
            close = gap <= 1e-3 or name != "transformers"
            verdicts.append(same and close and abs(found / expected - 1) <= 0.01)
            print(
                f"{'ok' if verdicts[-1] else 'FAILED'}: {self.model.name} in {name}: "
                f"perplexity {found:.3f} against {expected:.3f}, logits within {gap:.1e}, "
                f"{'the same' if same else 'OTHER'} tokens",
                flush=True,
            )
        return all(verdicts)

    def ends_its_turn(self) -> bool:
        """Whether llama.cpp's likeliest answer, through the file's template, comes to an end."""
        from llama_cpp import Llama

        llama = Llama(str(self.model), n_ctx=2 * LONGEST_ANSWER, verbose=False)
        messages = [{"role": "user", "content": QUESTION}]
        reply = llama.create_chat_completion(messages, temperature=0, max_tokens=LONGEST_ANSWER)
        choice = reply["choices"][0]
        ended = bool(choice["finish_reason"] == "stop")
        verdict = "ok" if ended else "FAILED"
        print(f"{verdict}: {self.model.name} answers {choice['message']['content']!r:.100}")
        return ended


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("models", type=Path, nargs="+", help="GGUF files and folders")
    parser.add_argument("--text", type=Path, required=True, help="plain UTF-8 text")
    parser.add_argument("--context", type=int, default=512)
    parser.add_argument("--windows", type=int, default=4)
    parser.add_argument("--command", default="candle-qat", help="the built command")
    parser.add_argument("--chat", action="store_true", help="also ask each GGUF file a question")
    args = parser.parse_args()
    checks = [
        Check(args.command, path, args.text, args.context, args.windows) for path in args.models
    ]
    failures = [check for check in checks if not check.passes()]
    if args.chat:
        failures += [c for c in checks if c.model.is_file() and not c.ends_its_turn()]
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
