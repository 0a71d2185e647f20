#!/usr/bin/env python3
"""Sets a cargo project up to quantize the models of candle-transformers, unedited.

It copies candle-transformers from cargo's cache to PROJECT/vendor, and changes only the copy's
manifest, so that it builds on candle-qat-nn. Then it points the project's candle-transformers,
candle-nn and candle-qat at that copy and at this repository. It is safe to repeat.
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


def vendor(target: Path) -> None:
    """Makes `target` a copy of candle-transformers that builds on candle-qat-nn."""
    source = cached_source()
    path = json.dumps(str(REPOSITORY / "candle-qat-nn"), ensure_ascii=False)
    entry = f'[dependencies.candle-nn]\npackage = "candle-qat-nn"\npath = {path}\n'
    original = (source / "Cargo.toml").read_text(encoding="utf-8")
    changed, count = re.subn(
        r'\[dependencies\.candle-nn\]\nversion = "[^"]*"\n', lambda _: entry, original
    )
    if count != 1:
        sys.exit(f"error: {source} is not the published crate; delete it, and run this again")
    manifest = f'{MARK}{changed}\n[lints.rust]\nwarnings = "allow"\n'
    if target.exists():
        present = target / "Cargo.toml"
        text = present.read_text(encoding="utf-8") if present.is_file() else ""
        if text == manifest:
            return
        if not text.startswith(MARK):
            sys.exit(f"error: {target} exists, and this script did not make it; move it away")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as name:
        staged = shutil.copytree(
            source, Path(name) / "new", ignore=shutil.ignore_patterns("Cargo.lock", ".cargo*")
        )
        (staged / "Cargo.toml").write_text(manifest, encoding="utf-8")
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
