"""A hook for MkDocs. It adds the pages that are made from elsewhere: the README, the commands and the Python API."""

import inspect
import subprocess
import sys
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import plds_cli as plds
from plds_cli.commands.main import main

ROOT = Path(__file__).parents[1]


def _section(title: str, text: str) -> str:
    return f"## {title}\n\n```text\n{text.strip()}\n```\n"


def commands() -> str:
    def help_of(name: str) -> str:
        return subprocess.check_output([sys.executable, "-m", "plds_cli", name, "--help-all"], encoding="utf-8")

    return "\n".join(["# Commands\n", *(_section(f"plds {name}", help_of(name)) for name in main.commands)])


def _described(name: str, item: Any) -> str:
    members = vars(item).items() if inspect.isclass(item) else ()
    public = [(key, inspect.getdoc(member)) for key, member in members if key[0] != "_" and not key.startswith("set_")]
    listed = [f".{key}: {doc}" for key, doc in public if doc and isinstance(vars(item)[key], property | type(commands))]
    return _section(name, "\n\n".join([inspect.getdoc(item) or "", *listed]))


def api() -> str:
    return "\n".join(["# Python reference\n", *(_described(name, getattr(plds, name)) for name in plds.__all__)])


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    for name, text in (("index.md", readme), ("commands.md", commands()), ("api.md", api())):
        files.append(File.generated(config, name, content=text))
    files.append(File.generated(config, "LICENSE", abs_src_path=str(ROOT / "LICENSE")))
    return files
