"""Give a public function the keywords of its options, for `help()`. `scripts/stub.py` does the same for editors."""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import Field
from typing import Any, TypeVar

from plds_cli.options.declare import Group, declared

Function = TypeVar("Function", bound=Callable[..., Any])
CONFIG = "config : path, optional\n    A YAML file, a preset (paper, kirby21, hcp) or a result. Keywords overrule it."


def _entry(item: Field[Any]) -> str:
    text = textwrap.fill(item.metadata["help"], 100, initial_indent="    ", subsequent_indent="    ")
    return f"{item.name} : {item.metadata['kind'].expected}, default {item.default!r}\n{text}"


def takes(options: type[Group]) -> Callable[[Function], Function]:
    """The function ends in `**options`, and its docstring has a section "Returns", before which they are listed."""

    def decorate(function: Function) -> Function:
        declared_signature = inspect.signature(function)
        keywords = [
            inspect.Parameter(item.name, inspect.Parameter.KEYWORD_ONLY, default=item.default, annotation=item.type)
            for item in declared(options)
            if item.name not in declared_signature.parameters
        ]
        vars(function)["__signature__"] = declared_signature.replace(
            parameters=[*list(declared_signature.parameters.values())[:-1], *keywords]
        )
        listed = "\n".join([CONFIG, *map(_entry, declared(options))])
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("\n\nReturns\n", f"\n{listed}\n\nReturns\n")
        return function

    return decorate
