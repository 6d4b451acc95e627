"""Write plds_cli/__init__.pyi, which shows editors each function's keywords. Usage: python -m scripts.stub"""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import plds_cli as plds

STUB = Path(plds.__file__).with_suffix(".pyi")
HEAD = """# Made by scripts/stub.py from the declarations in options/. Change those, and run it again.
from collections.abc import Sequence
from pathlib import Path
from typing import Any
"""
IMAGES = ("mask", "nodes", "scan")  # these also take what is held in memory


def spelled(annotation: object, imports: set[str]) -> str:
    text = inspect.formatannotation(annotation).replace("typing.", "")
    imports |= {f"from {home} import {name}" for home, name in re.findall(r"(plds_cli[\w.]*)\.(\w+)", text)}
    text = re.sub(r"(?:\w+\.)+(\w)", r"\1", text)
    return re.sub(r"Union\[(.*)\]", lambda found: found[1].replace(", ", " | "), text)


def keyword(parameter: inspect.Parameter, imports: set[str]) -> str:
    """Where an option is stored as text it takes a path too, and where it is stored as a tuple, one value too."""
    kind = spelled(parameter.annotation, imports)
    if parameter.kind == parameter.KEYWORD_ONLY and parameter.name != "config":
        kind = kind.replace("str", "str | Path") if parameter.default in (None, ()) else kind
        kind = "Any" if parameter.name in IMAGES else re.sub(r"tuple\[(.*), \.\.\.\]", r"\1 | Sequence[\1]", kind)
    return f"{parameter.name}: {kind}" + f" = {parameter.default!r}" * (parameter.default is not parameter.empty)


def stub() -> str:
    imports: set[str] = set()
    body = [f"__all__ = {sorted(plds.__all__, key=lambda name: (not name.isupper(), name))}", "__version__: str"]
    for name in plds.__all__:
        if inspect.isclass(item := getattr(plds, name)):
            imports.add(f"from {item.__module__} import {name}")
            continue
        signature = inspect.signature(item)
        listed = [keyword(parameter, imports) for parameter in signature.parameters.values()]
        if "config" in signature.parameters:
            listed.insert(list(signature.parameters).index("config"), "*")
        result, summary = spelled(signature.return_annotation, imports), item.__doc__.splitlines()[0]
        body.append(f'def {name}({", ".join(listed)}) -> {result}:\n    """{summary}"""')
    text = HEAD + "\n" + "\n".join(sorted(imports)) + "\n\n" + "\n".join(body)
    return subprocess.check_output(
        [sys.executable, "-m", "ruff", "format", "--stdin-filename", STUB], input=text, text=True
    )


if __name__ == "__main__":
    STUB.write_text(stub())
