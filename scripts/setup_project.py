#!/usr/bin/env python3
"""Sets a cargo project up to quantize the models of candle-transformers, unedited.

It copies candle-transformers from cargo's cache to PROJECT/vendor, and changes the copy's manifest
so that it builds on candle-qat-nn. Where T5 and Whisper multiply by a weight themselves, the copy
calls candle-nn's Linear, and its activations are candle-qat-nn's faster ones. Both give the same
values, up to rounding. Then it points the project's candle-transformers, candle-nn and candle-qat
at that copy and at this repository. It is safe to repeat.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

VERSION = "0.11.1"
REPOSITORY = Path(__file__).resolve().parent.parent
MARK = "# Made by candle-qat's setup_project.py, which replaces this folder when it runs again.\n"

# For each file, the text to find, which must occur once, and what takes its place.
SUBSTITUTIONS = {
    "src/models/t5.rs": [
        # T5's own Linear hands its product to candle-nn's, unless it must cast the weight.
        (
            "pub struct Linear {\n    weight: Tensor,\n",
            "pub struct Linear {\n    layer: candle_nn::Linear,\n    dtype: DType,\n",
        ),
        (
            '    let span = tracing::span!(tracing::Level::TRACE, "linear");\n'
            "    Ok(Linear { weight, span })\n",
            "    Ok(linear_of(weight))\n"
            "}\n\n"
            "fn linear_of(weight: Tensor) -> Linear {\n"
            '    let span = tracing::span!(tracing::Level::TRACE, "linear");\n'
            "    let (dtype, layer) = (weight.dtype(), candle_nn::Linear::new(weight, None));\n"
            "    Linear { layer, dtype, span }\n",
        ),
        (
            "        let weight = self.weight.to_dtype(xs.dtype())?;\n",
            "        if xs.dtype() == self.dtype {\n"
            "            return self.layer.forward(xs);\n"
            "        }\n"
            "        let weight = self.layer.weight().to_dtype(xs.dtype())?;\n",
        ),
        # A tied head is a layer that shares the embedding's weight, and so can multiply packed.
        (
            "let lm_head = if tie_word_embeddings {\n            None\n",
            "let lm_head = if tie_word_embeddings {\n"
            "            Some(linear_of(shared.embeddings().clone()))\n",
        ),
    ],
    # Whisper's head, likewise.
    "src/models/whisper/model.rs": [
        (
            "    token_embedding: Embedding,\n",
            "    token_embedding: Embedding,\n    head: Linear,\n",
        ),
        (
            "            token_embedding,\n",
            "            head: Linear::from_weights(token_embedding.embeddings().clone(), None),\n"
            "            token_embedding,\n",
        ),
        (
            "        let b_size = x.dim(0)?;\n"
            "        let w = self.token_embedding.embeddings().broadcast_left(b_size)?;\n",
            "",
        ),
        ("x.matmul(&w.t()?)?", "self.head.forward(x)?"),
        # Scaling and copying 1,500 keys and values is most of a decoder's step. So the query takes
        # the keys' scale too, and one clip's heads stay where they are, as the CPU allows.
        ("powf(-0.25);", "powf(-0.5);"),
        (
            "(self.reshape_head(k)?.transpose(2, 3)? * scale)?",
            "self.reshape_head(k)?.transpose(2, 3)?",
        ),
        ("self.reshape_head(v)?.contiguous()?", "self.reshape_head(v)?"),
        (
            "        x.reshape(target_dims)?.transpose(1, 2)\n",
            "        let heads = x.reshape(target_dims)?.transpose(1, 2)?;\n"
            "        if n_batch == 1 && x.device().is_cpu() && !x.track_op() {\n"
            "            return Ok(heads);\n"
            "        }\n"
            "        heads.contiguous()\n",
        ),
    ],
}
# These methods of a tensor take one value at a time, and no crate can replace a method.
ACTIVATIONS = re.compile(r"\.(gelu|gelu_erf|silu)\(\)")


def cargo(folder: Path, *arguments: str) -> str:
    try:
        done = subprocess.run(
            ["cargo", *arguments], cwd=folder, capture_output=True, text=True, check=False
        )
    except FileNotFoundError:
        sys.exit("error: cargo is not on the PATH; install Rust first")
    if done.returncode != 0:
        sys.exit(f"error: `cargo {' '.join(arguments)}` failed:\n{done.stderr}")
    return done.stdout


def cached_source() -> Path:
    """The unpacked crate in cargo's cache, which cargo fetches if it must."""
    with tempfile.TemporaryDirectory() as name:
        home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
        for _ in range(2):
            for unpacked in sorted(
                home.glob(f"registry/src/*/candle-transformers-{VERSION}/.cargo-ok")
            ):
                return unpacked.parent
            cargo(Path(name), "info", f"candle-transformers@{VERSION}")
    sys.exit(
        f"error: cargo left no candle-transformers {VERSION} under {home}; "
        "set CARGO_HOME to its cache"
    )


def changed_files(source: Path) -> dict[str, str]:
    """The text of each file in which the copy differs from the published crate."""
    path = json.dumps(str(REPOSITORY / "candle-qat-nn"), ensure_ascii=False)
    dependency = (
        f'[dependencies.candle-nn]\nversion = "{VERSION}"\n',
        f'[dependencies.candle-nn]\npackage = "candle-qat-nn"\npath = {path}\n',
    )
    files = {}
    for name, substitutions in {"Cargo.toml": [dependency], **SUBSTITUTIONS}.items():
        file = source / name
        text = file.read_text(encoding="utf-8") if file.is_file() else ""
        for old, new in substitutions:
            if text.count(old) != 1:
                sys.exit(
                    f"error: {file} is not that of the published crate; "
                    f"delete {source}, and run this again"
                )
            text = text.replace(old, new)
        files[name] = text
    for file in sorted(source.glob("src/models/**/*.rs")):
        name = file.relative_to(source).as_posix()
        text = files.get(name) or file.read_text(encoding="utf-8")
        if ACTIVATIONS.search(text):
            files[name] = ACTIVATIONS.sub(r".apply(&candle_nn::ops::\1)", text)
    files["Cargo.toml"] = f'{MARK}{files["Cargo.toml"]}\n[lints.rust]\nwarnings = "allow"\n'
    return files


def vendor(target: Path) -> None:
    """Makes `target` a copy of candle-transformers that builds on candle-qat-nn."""
    source = cached_source()
    files = changed_files(source)
    if target.exists():
        present = {
            name: (target / name).read_text(encoding="utf-8")
            for name in files
            if (target / name).is_file()
        }
        if present == files:
            return
        if not present.get("Cargo.toml", "").startswith(MARK):
            sys.exit(f"error: {target} exists, and this script did not make it; move it away")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as name:
        staged = shutil.copytree(
            source, Path(name) / "new", ignore=shutil.ignore_patterns("Cargo.lock", ".cargo*")
        )
        for file, text in files.items():
            (staged / file).write_text(text, encoding="utf-8")
        if target.exists():
            target.rename(Path(name) / "old")
        staged.rename(target)


def dependencies(project: Path) -> dict[str, dict[str, Any]]:
    """The project's ordinary dependencies, by crate."""
    manifest = project / "Cargo.toml"
    if not manifest.is_file():
        sys.exit(
            f"error: {manifest} does not exist; "
            "give the folder of a cargo project, or make one with `cargo new`"
        )
    packages = json.loads(cargo(project, "metadata", "--no-deps", "--format-version", "1"))[
        "packages"
    ]
    own = [package for package in packages if Path(package["manifest_path"]).resolve() == manifest]
    if not own:
        sys.exit(
            f"error: {manifest} has no package; give the folder of the member that builds the model"
        )
    return {entry["name"]: entry for entry in own[0]["dependencies"] if entry["kind"] is None}


def set_up(project: Path) -> None:
    known = dependencies(project)
    wanted = known.get("candle-core", {}).get("req", "*")
    if wanted != "*" and VERSION.rsplit(".", 1)[0] not in wanted:
        sys.exit(
            f"error: the project asks for candle-core {wanted}, and candle-qat needs {VERSION}; "
            "upgrade it first"
        )
    copy = project / "vendor" / "candle-transformers"
    vendor(copy)
    if "candle-core" not in known:
        cargo(project, "add", f"candle-core@{VERSION}")
    crates = [
        ("candle-qat", "candle-qat", REPOSITORY),
        ("candle-nn", "candle-qat-nn", REPOSITORY / "candle-qat-nn"),
        ("candle-transformers", "candle-transformers", copy),
    ]
    for name, package, path in crates:
        old = known.get(package) or known.get(name) or {}
        key = old.get("rename") or name
        options = ["--rename", key] * (key != package) + ["--optional"] * bool(old.get("optional"))
        features = ["--features", ",".join(old["features"])] if old.get("features") else []
        cargo(project, "add", package, "--path", str(path), *options, *features)
    print(f"{project} now builds candle-transformers {VERSION} on candle-qat-nn")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("project", type=Path, help="the folder that holds the project's Cargo.toml")
    parser.add_argument(
        "--copy-only", action="store_true", help="make PROJECT/vendor, and leave the manifest alone"
    )
    arguments = parser.parse_args()
    project = arguments.project.resolve()
    try:
        if arguments.copy_only:
            vendor(project / "vendor" / "candle-transformers")
        else:
            set_up(project)
    except OSError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
