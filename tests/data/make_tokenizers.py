"""Train two tiny tokenizers, save them as older folders have them, and note transformers' tokens.

pip install transformers sentencepiece protobuf
"""

import io
import json
from pathlib import Path

import sentencepiece
from tokenizers import ByteLevelBPETokenizer
from transformers import AutoTokenizer

HERE = Path(__file__).parent / "older-tokenizers"
CORPUS = ["the quick brown fox jumps over that lazy dog.", "then the other fox ran there, too"] * 9
TEXTS = ["the lazy fox", " then  there\tran 12 dogs.\n", "café 😀 they're", "the[tool]fox </s> ran"]


def record(folder: Path, settings: dict[str, object]) -> None:
    (folder / "tokenizer_config.json").write_text(json.dumps(settings) + "\n")
    tokenizer = AutoTokenizer.from_pretrained(folder)
    cases = {text: tokenizer.encode(text, add_special_tokens=False) for text in TEXTS}
    (folder / "expected.json").write_text(json.dumps(cases) + "\n")


def main() -> None:
    pieces, bytewise = HERE / "sentencepiece", HERE / "vocab-and-merges"
    for folder in (pieces, bytewise):
        folder.mkdir(parents=True, exist_ok=True)
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(CORPUS),
        model_writer=model,
        model_type="bpe",
        vocab_size=320,
        byte_fallback=True,
        normalization_rule_name="identity",
        remove_extra_whitespaces=False,
        minloglevel=2,
    )
    (pieces / "tokenizer.model").write_bytes(model.getvalue())
    added = {"320": {"content": "[tool]", "special": False, "normalized": False}}
    record(pieces, {"tokenizer_class": "LlamaTokenizer", "added_tokens_decoder": added})

    tokenizer = ByteLevelBPETokenizer()
    tokenizer.train_from_iterator(CORPUS, vocab_size=290, special_tokens=["<|endoftext|>"])
    tokenizer.save_model(str(bytewise))
    record(bytewise, {"tokenizer_class": "GPT2Tokenizer"})


if __name__ == "__main__":
    main()
