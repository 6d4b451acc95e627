"""Nodes that the user brings: a table's columns, the regions of an atlas, or maps."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs import limits
from plds_cli.inputs.masks.grids import onto_space
from plds_cli.inputs.masks.node_names import read_node_names
from plds_cli.inputs.masks.selection import read_map
from plds_cli.inputs.scans.images import open_image
from plds_cli.inputs.spaces import Space, element_names
from plds_cli.model.core.records import Array

COLUMNS = "columns"
# A map of which the others leave less than this share of its sum of squares cannot be told from them.
COLLINEAR = 1e-4
MOST_LISTED = 40


@dataclass(frozen=True)
class Nodes:
    names: tuple[str | None, ...]  # None where no file names the node
    maps: Array  # (p, d) on the fitted elements
    numbers: tuple[int, ...] | None = None  # the labels of an atlas
    known: dict[int, str] = field(default_factory=dict)  # labels that have a name, present or not


def column_nodes(name: object, space: Space, index: Array) -> Nodes:
    if not (listed := element_names(space, np.arange(space.size))):
        raise PldsError(f"--nodes columns needs a table or a ptseries, and {name} is {space}. Give an atlas or maps.")
    limits.check_limit(name, space.size, limits.MAX_DIM, "columns to use as nodes")
    names = listed if getattr(space, "named", True) else [None] * space.size
    return Nodes(tuple(names), np.eye(space.size)[index])


def _names_inside(path: Path, count: int) -> tuple[dict[int, str], list[str | None]]:
    """The label table of a dlabel or GIFTI file, and the names of a file's `count` maps."""
    image: Any = nib.load(path)
    if isinstance(image, nib.Cifti2Image):
        axis = image.header.get_axis(0)
        table = {int(key): entry[0] for key, entry in axis.label[0].items()} if hasattr(axis, "label") else {}
        return table, [str(name) or None for name in getattr(axis, "name", [""] * count)]
    if isinstance(image, nib.GiftiImage):
        table = {int(label.key): label.label for label in image.labeltable.labels if getattr(label, "label", None)}
        return table, [array.meta.get("Name") or None for array in image.darrays if len(image.darrays) == count]
    return {}, []


def image_nodes(path: Path, name: object, space: Space, index: Array, resample: bool) -> Nodes:
    """One volume of whole numbers is an atlas. Anything else is a map in each volume."""
    image = open_image(path)
    limits.check_limit(path, image.length, limits.MAX_DIM, "maps to use as nodes")
    limits.check_memory(path, 8 * image.length * (image.space.size + len(index)), "Use fewer maps")
    table, titles = _names_inside(path, image.length)
    if image.length == 1:
        values = read_map(path)[1][:, None]
    else:
        values = np.stack([np.nan_to_num(v, posinf=0, neginf=0).ravel().copy() for v in image.volumes()], axis=1)
    used = np.where(values.any(axis=1), np.arange(1, len(values) + 1), 0)
    rows = onto_space(used, image, name, space, resample)[index].astype(int)
    placed = np.where(rows[:, None] > 0, values[rows - 1], 0).astype(np.float64)
    if image.length > 1 or (values != np.rint(values)).any():
        return Nodes(tuple(titles or [None] * image.length), placed)
    numbers = [int(label) for label in np.unique(values) if label > 0]
    limits.check_limit(path, len(numbers), limits.MAX_DIM, "labels to use as nodes")
    limits.check_memory(path, 40 * len(numbers) * len(index), "Use fewer regions")
    return Nodes(tuple(map(table.get, numbers)), (placed == numbers).astype(np.float64), tuple(numbers), table)


def renamed(nodes: Nodes, path: Path) -> Nodes:
    given, count = read_node_names(path), len(nodes.names)
    if nodes.numbers and isinstance(given, list) and given:
        first = 0 if given[0].lower() in ("background", "unknown", "none") else 1
        if first + len(given) - 1 == max(nodes.numbers):  # a line for every label up to the last, present or not
            given = dict(enumerate(given, start=first))
    if nodes.numbers and isinstance(given, dict):
        if unnamed := [label for label in nodes.numbers if label not in given]:
            raise PldsError(f"{path} has no name for label {unnamed[0]}. Give the table that belongs to this atlas.")
        return replace(nodes, names=tuple(given[label] for label in nodes.numbers), known=given)
    names = [given[key] for key in sorted(given)] if isinstance(given, dict) else given
    if len(names) != count:
        raise PldsError(f"{path} has {len(names)} names for {count} nodes. Give one for each, in order.")
    return replace(nodes, names=tuple(names))


def usable(nodes: Nodes, defaults: list[str], source: object) -> tuple[tuple[str, ...], Array]:
    """The names and maps of the nodes that lie on the scan. A repeated name gets a number."""
    seen: Counter[str] = Counter()
    names = []
    for given, default in zip(nodes.names, defaults, strict=True):
        seen[name := given or default] += 1
        names.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    norms = np.linalg.norm(nodes.maps, axis=0)
    if not norms.any():
        raise PldsError(f"{source} has no node on the fitted voxels. Check that it is in the scan's space.")
    labels = [f" (label {number})" for number in nodes.numbers] if nodes.numbers else [""] * len(names)
    dropped = [name + label for name, label, norm in zip(names, labels, norms, strict=True) if not norm]
    dropped += [name for label, name in nodes.known.items() if label > 0 and label not in (nodes.numbers or ())]
    if dropped:
        listed = ", ".join(dropped[:MOST_LISTED]) + ", ..." * (len(dropped) > MOST_LISTED)
        log.warn(f"{source}: dropped {len(dropped)} node(s) that are empty or off the scan: {listed}.")
    kept, maps = tuple(name for name, norm in zip(names, norms, strict=True) if norm), nodes.maps[:, norms > 0]
    values, axes = np.linalg.eigh(maps.T @ maps / np.outer(norms[norms > 0], norms[norms > 0]))
    if values[0] < COLLINEAR:
        involved = [
            name
            for name, weight in zip(kept, np.abs(axes[:, 0]), strict=True)
            if weight > 0.1 * np.abs(axes[:, 0]).max()
        ]
        raise PldsError(
            f"{source} has collinear maps on the fitted voxels ({', '.join(involved[:6])}), "
            "so their time courses cannot be told apart. Remove one of them."
        )
    return kept, maps
