"""How an option is declared, and how a raw value becomes a checked one. Light enough for `plds --help`."""

import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import Field, FrozenInstanceError, dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, dataclass_transform

from plds_cli.errors import UsageError

AUTO = "auto"


class Kind(NamedTuple):
    metavar: str
    expected: str
    parse: Callable[[Any], Any]  # raises ValueError or TypeError
    repeats: bool = False  # whether its flag may be given several times


def _scalar(value: Any) -> str:
    if isinstance(value, bool | list | tuple | dict):
        raise ValueError(value)
    return str(value).strip()


def number(metavar: str = "X", least: float = 0.0, below: float = math.inf, above: bool = False) -> Kind:
    def parse(value: Any) -> float:
        result = float(_scalar(value))
        if not least <= result < below or not math.isfinite(result) or (above and result == least):
            raise ValueError(value)
        return result

    bounds = [f"above {least:g}" if above else f"of {least:g} or more"] * math.isfinite(least)
    bounds += [f"below {below:g}"] * math.isfinite(below)
    return Kind(metavar, f"a number {' and '.join(bounds)}".strip(), parse)


def whole(least: int = 0) -> Kind:
    def parse(value: Any) -> int:
        text = _scalar(value)
        if not (text.isdecimal() or float(text).is_integer()):
            raise ValueError(value)
        result = int(text) if text.isdecimal() else int(float(text))
        if not least <= result < 2**63:
            raise ValueError(value)
        return result

    return Kind("N", f"a whole number of {least} or more", parse)


def choice(*names: str) -> Kind:
    return Kind("|".join(names), f"one of {', '.join(names)}", lambda value: names[names.index(_scalar(value).lower())])


def or_auto(kind: Kind) -> Kind:
    def parse(value: Any) -> Any:
        return AUTO if _scalar(value).lower() == AUTO else kind.parse(value)

    return Kind(f"{kind.metavar}|auto", f"{kind.expected}, or auto", parse)


def text(metavar: str) -> Kind:
    def parse(value: Any) -> str:
        result = os.fspath(value)
        if not result or "\0" in result:
            raise ValueError(value)
        return result

    return Kind(metavar, "a name", parse)


def word(metavar: str) -> Kind:
    """A cell of a table, which YAML or Python may give as a number."""
    return Kind(metavar, "a word or a number", lambda value: text(metavar).parse(_scalar(value)))


def several(kind: Kind, split: bool = True, separators: str = r",\s") -> Kind:
    """A list, from a YAML list, a repeated flag or (with `split`) items separated by commas or spaces."""

    def parse(value: Any) -> tuple[Any, ...]:
        items = list(value) if isinstance(value, list | tuple) else [value]
        if split:
            items = [part for item in items for part in re.split(f"[{separators}]+", _scalar(item)) if part]
        return tuple(kind.parse(item) for item in items)

    return Kind(f"{kind.metavar}[,...]" if split else kind.metavar, f"{kind.expected}, or several", parse, True)


def one_or_more(kind: Kind) -> Kind:
    """One value as it is, which records and scripts expect, or a tuple of several."""

    def parse(value: Any) -> Any:
        items = tuple(dict.fromkeys(several(kind, split=False).parse(value)))
        return items if len(items) > 1 else next(iter(items), None)

    return Kind(kind.metavar, f"{kind.expected}, or several", parse, repeats=True)


def each_of(value: str | Sequence[str] | None) -> list[str]:
    """Return the values of an option that is `one_or_more`."""
    return [value] if isinstance(value, str) else list(value or ())


def _switch(value: Any) -> bool:
    if isinstance(value, bool):
        return value
    return ("false", "true", "no", "yes", "off", "on", "0", "1").index(_scalar(value).lower()) % 2 == 1


SWITCH = Kind("", "true or false", _switch)
FILE = text("FILE")


def option(default: Any, kind: Kind, help: str, short: str | None = None) -> Any:
    return field(default=default, metadata={"kind": kind, "help": help, "short": short})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def checked(name: str, kind: Kind, value: Any) -> Any:
    try:
        return kind.parse(value)
    except (ValueError, TypeError, OverflowError):
        shown = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        raise UsageError(f"{flag(name)} must be {kind.expected}, not {shown[:60]!r}.") from None


@dataclass_transform(kw_only_default=True)
class Group:
    """Options that belong together. Making one checks and converts every value; None stands for the default.

    Each subclass is a read-only dataclass without generated methods: compiling those would double `plds --help`.
    """

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    def __init_subclass__(cls) -> None:
        dataclass(init=False, repr=False, eq=False, match_args=False)(cls)

    def __init__(self, **values: Any) -> None:
        for item in fields(self):
            value = values.pop(item.name, None)
            vars(self)[item.name] = item.default if value is None else checked(item.name, item.metadata["kind"], value)
        if values:
            raise TypeError(f"{type(self).__name__} has no option {next(iter(values))}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(name)


def declared(options: type[Group]) -> dict[Field[Any], type]:
    """Each option and the group that declares it: a command's own first, then those that it inherits, in order."""
    groups: dict[Field[Any], type] = {}
    for group in options.__mro__:
        annotations = vars(group).get("__annotations__", {})
        groups |= {item: group for item in fields(options) if item.name in annotations and item not in groups}
    return groups
