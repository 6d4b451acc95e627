"""Resolve a command's options: an argument beats the YAML file, and the file beats the default."""

import difflib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from plds_cli import log
from plds_cli.errors import PldsError, UsageError, as_path
from plds_cli.options.commands import COMMANDS, FORMER_DEFAULTS, MASK_SOURCES, MaskOptions
from plds_cli.options.declare import AUTO, Group, checked
from plds_cli.options.groups import DENSE, Runtime
from plds_cli.options.in_memory import as_files
from plds_cli.text_files import read_text
from plds_cli.threads import use_threads

Options = TypeVar("Options", bound=Runtime)

MAX_BYTES = 2**16
OF_ONE_RUN = (
    "confounds", "censor", "inputs", "covariates", "overwrite", "threads", "jobs", "scheduler", "participant_label",
    "subjects", "report", "melodic",
)  # fmt: skip
OF_ESTIMATED_MAPS = ("dim", "maps", "smoothness", "sweep", "sweep_a", "sweep_c", "node_names", "node_map")
_PACKAGE = Path(__file__).parents[1]
# A wheel carries the presets inside the package; a checkout keeps them beside it.
PRESETS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def _nearest(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), 1, 0.5)
    return f"Did you mean {close[0]}?" if close else "See --help for the names."


def _locate(config: str | Path) -> Path:
    path, presets = Path(config), sorted(preset.stem for preset in PRESETS.glob("*.yaml"))
    if str(config) in presets and not path.is_file():
        return PRESETS / f"{config}.yaml"
    if not path.exists() and not path.is_symlink():
        raise PldsError(f"{config} does not exist, and is not a preset. The presets are {', '.join(presets)}.")
    return path


def _entries(path: Path) -> Iterator[tuple[str, str | list[str] | None]]:
    """The file's keys and values, as text. Nothing nested is expanded, so aliases cannot multiply."""
    import yaml

    try:
        root = yaml.compose(read_text(path, MAX_BYTES, allow_empty=True).replace("\t", " "), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError) as error:
        mark = getattr(error, "problem_mark", None)
        where, problem = f", line {mark.line + 1}," if mark else "", getattr(error, "problem", None) or "unreadable"
        raise PldsError(
            f"{path}{where} is not valid YAML ({problem}). Write one 'option: value' on each line."
        ) from error
    if root is not None and not isinstance(root, yaml.MappingNode):
        raise PldsError(f"{path} does not hold options. Write one 'option: value' on each line.")
    for key, value in root.value if root else []:
        items = value.value if isinstance(value, yaml.SequenceNode) else [value]
        if not all(isinstance(node, yaml.ScalarNode) for node in (key, *items)):
            raise PldsError(
                f"{path}, line {key.start_mark.line + 1}, is nested. Give each option a value or a flat list."
            )
        if isinstance(value, yaml.SequenceNode):
            yield key.value, [item.value for item in items]
        else:
            yield key.value, None if not value.style and value.value.lower() in ("", "~", "null") else value.value


def _of_result(folder: Path, kind: type[Group]) -> dict[str, Any]:
    """Return the options of `kind` that made the result in `folder`, less those that belong to that one run."""
    for path in (
        folder / "group.json",
        folder / "fit.json",
        *sorted(folder.glob("*.plds/fit.json")),
        *sorted(folder.glob("*.json")),
    ):
        with suppress(OSError, ValueError, KeyError, TypeError):
            options = FORMER_DEFAULTS | json.loads(path.read_text("utf-8"))["options"]
            break
    else:
        raise PldsError(f"{folder} is a folder, but no result of plds. Name a fit, a group or a YAML file.")
    # The voxels that were really used, wherever the mask itself has gone.
    masks = [mask for mask in folder.glob("mask.*") if mask.name.endswith((".nii.gz", ".nii", ".gii", ".mgz"))]
    options |= {"mask": str(masks[0])} if len(masks) == 1 else {}
    return {
        item.name: checked(item.name, item.metadata["kind"], value)
        for item in fields(kind)
        if (value := options.get(item.name)) not in (None, []) and (item.name not in OF_ONE_RUN or value == [AUTO])
    }


def read_config(config: str | Path, kind: type[Group]) -> dict[str, Any]:
    """The options that `kind` takes. Those of other commands are passed over, so one file can serve a pipeline."""
    if as_path(config, "The config").is_dir() and not (PRESETS / f"{config}.yaml").is_file():
        return _of_result(Path(config), kind)
    path, known = _locate(config), {item.name for command in COMMANDS for item in fields(command)}
    accepted, seen, values = {item.name: item for item in fields(kind)}, set(), {}
    for key, value in _entries(path):
        name = key.strip().lstrip("-").lower().replace("-", "_")
        name = "dim" if name == "d" else name
        if name in ("output", "json", "quiet", "verbose", "config"):
            raise PldsError(f"{path} has the key {key!r}, which belongs on the command line. Move it there.")
        if name not in known:
            raise PldsError(f"{path} has the unknown key {key[:60]!r}. {_nearest(name, known)}")
        if name in seen:
            raise PldsError(f"{path} sets {name} twice. Keep one.")
        seen.add(name)
        if name in accepted and value is not None:
            try:
                values[name] = checked(name, accepted[name].metadata["kind"], value)
            except UsageError as error:
                raise PldsError(f"{path}: {error}") from None
    return values


def given_options(kind: type[Runtime], config: str | Path | None, arguments: Mapping[str, Any]) -> dict[str, Any]:
    known = [item.name for item in fields(kind)]
    for name in arguments:
        if name not in known:
            raise UsageError(f"There is no option {name} here. {_nearest(name, known)}")
    from_file = read_config(config, kind) if config else {}
    if config and arguments.get("nodes") is not None and Path(config).is_dir():
        from_file = {name: value for name, value in from_file.items() if name not in OF_ESTIMATED_MAPS}
    if kind is MaskOptions and any(arguments.get(source) for source in MASK_SOURCES):  # a mask has one source
        displaced = {*MASK_SOURCES, *([] if arguments.get("atlas") else ["label"])}
        from_file = {name: value for name, value in from_file.items() if name not in displaced}
    return _implying(from_file) | _implying({name: value for name, value in arguments.items() if value is not None})


def _implying(given: dict[str, Any]) -> dict[str, Any]:
    """To name a rotation is to ask for dense maps, even where it is the default one."""
    return {"maps": DENSE} | given if "rotation" in given else given


@contextmanager
def configured(
    kind: type[Options], config: str | Path | None, arguments: Mapping[str, Any]
) -> Iterator[tuple[Options, list[str]]]:
    """Yield the resolved options and the list that collects warnings, with the threads set."""
    with as_files(arguments) as named:
        options = kind(**given_options(kind, config, named))
        with use_threads(options.threads), log.collect_warnings() as warnings:
            yield options, warnings
