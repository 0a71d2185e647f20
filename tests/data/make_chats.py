"""Writes chats/expected.json: what transformers makes of chats.jsonl with template.jinja."""

import json
from datetime import datetime
from pathlib import Path
from unittest.mock import patch

from tokenizers import Tokenizer, models
from transformers import PreTrainedTokenizerFast

FOLDER = Path(__file__).with_name("chats")


def main() -> None:
    clock = patch("transformers.utils.chat_template_utils.datetime").start()
    clock.now.return_value = datetime(2024, 7, 26, 12)
    tokenizer = PreTrainedTokenizerFast(
        tokenizer_object=Tokenizer(models.BPE()), bos_token="<s>", eos_token="<end>"
    )
    records = map(json.loads, (FOLDER / "chats.jsonl").read_text("utf-8").splitlines())
    prompts = [
        tokenizer.apply_chat_template(
            record["messages"],
            tools=record.get("tools"),
            chat_template=(FOLDER / "template.jinja").read_text("utf-8"),
            tokenize=False,
        )
        for record in records
    ]
    (FOLDER / "expected.json").write_text(json.dumps(prompts, indent=1) + "\n")


if __name__ == "__main__":
    main()
