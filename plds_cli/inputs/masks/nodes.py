"""Nodes that the user brings: a table's columns, the regions of an atlas, or maps."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs import limits
from plds_cli.inputs.files import scan_name, with_extension
from plds_cli.inputs.masks.grids import onto_space
from plds_cli.inputs.masks.meaning import PATCHY, agreement
from plds_cli.inputs.masks.node_names import is_background, read_node_names
from plds_cli.inputs.masks.selection import whole_labels
from plds_cli.inputs.scans.bundles import Bundle
from plds_cli.inputs.scans.images import open_image
from plds_cli.inputs.scans.series import open_bundle
from plds_cli.inputs.spaces import Regions, Space, element_names
from plds_cli.model.core.records import Array

COLUMNS = "columns"
# A map of which the others leave less than this share of its sum of squares cannot be told from them.
COLLINEAR = 1e-4
MOST_LISTED = 40
NEAR_WHOLE = 0.01


@dataclass(frozen=True)
class Nodes:
    names: tuple[str | None, ...]  # None where no file names the node
    maps: Array  # (p, d) on the fitted elements
    numbers: tuple[int, ...] | None = None  # the labels of an atlas
    known: dict[int, str] = field(default_factory=dict)  # labels that have a name, present or not
    headings: tuple[int, ...] = ()  # the labels above a table's columns


def column_nodes(name: object, space: Space, index: Array) -> Nodes:
    if not (listed := element_names(space, np.arange(space.size))):
        raise PldsError(f"--nodes columns needs a table or a ptseries, and {name} is {space}. Give an atlas or maps.")
    limits.check_limit(name, space.size, limits.MAX_NODES, "columns to use as nodes")
    unnamed = isinstance(space, Regions) and not (space.named or space.titles)
    names: Sequence[str | None] = [None] * space.size if unnamed else listed
    labels = tuple(int(name) for name in listed if name.isdecimal())
    return Nodes(tuple(names), np.eye(space.size)[index], headings=labels if len(labels) == len(listed) else ())


def names_inside(path: Path, count: int) -> tuple[list[dict[int, str]], list[str | None]]:
    """Return the label table and the name of each of a file's `count` maps. Only dlabel and GIFTI files have tables."""
    image: Any = nib.load(with_extension(path))
    tables: list[dict[int, str]] = [{}] * count
    if isinstance(image, nib.Cifti2Image):
        axis = image.header.get_axis(0)
        if hasattr(axis, "label"):
            tables = [{int(key): entry[0] for key, entry in label_table.items()} for label_table in axis.label]
        return tables, [str(name) or None for name in getattr(axis, "name", [""] * count)]
    if isinstance(image, nib.GiftiImage) and len(image.darrays) == count:
        table = {int(label.key): label.label for label in image.labeltable.labels if getattr(label, "label", None)}
        return [table] * count, [array.meta.get("Name") or None for array in image.darrays]
    return tables, [None] * count


def _chosen_map(path: Path, titles: list[str | None], choice: str) -> int:
    numbers = [str(k + 1) for k in range(len(titles))]
    if choice not in titles and choice not in numbers:
        raise PldsError(f"{path} has no map {choice}. Give --node-map one of: {_listed_maps(titles)}.")
    return titles.index(choice) if choice in titles else numbers.index(choice)


def _listed_maps(titles: list[str | None]) -> str:
    return ", ".join(f"{k} ({title})" if title else str(k) for k, title in enumerate(titles[:MOST_LISTED], start=1))


def _are_labels(values: Array, space: Space) -> bool:
    """Whether a map has several whole numbers in patches, unlike a mask or probabilities from 0 to 100."""
    levels = np.unique(values[values != 0])
    return len(levels) > 1 and bool((levels == np.rint(levels)).all()) and agreement(values, space) > PATCHY


def _check_not_blurred(path: Path, values: Array) -> None:
    """Refuse an atlas whose labels were interpolated.

    Interpolation leaves the inside of each region at its label, and fractions along the borders.
    """
    inside = values[np.abs(values) > 0.5]
    plateaus = np.rint(inside[np.abs(inside - np.rint(inside)) < NEAR_WHOLE])
    counts = np.unique(plateaus, return_counts=True)[1]
    if len(counts) > 1 and counts.sum() - counts.max() > max(5 * 2 * NEAR_WHOLE * len(inside), 5):
        raise PldsError(
            f"{path} looks like labels that were interpolated: it holds whole numbers with fractions between them. "
            "Resample the atlas by nearest neighbour, or give plds the original."
        )


def image_nodes(
    source: Path | Bundle, name: object, space: Space, index: Array, resample: bool, choice: str | None
) -> Nodes:
    """Return the regions of one volume of whole numbers, or else a map for each volume. `choice` picks a volume."""
    path, image = Path(source), open_bundle(source) if isinstance(source, Bundle) else open_image(source)
    limits.check_limit(path, image.length, limits.MAX_NODES, "maps to use as nodes")
    limits.check_memory(path, 8 * image.length * (image.space.size + len(index)), "Use fewer maps")
    tables, titles = names_inside(path, image.length)
    values = np.stack([np.nan_to_num(v, posinf=0, neginf=0).ravel().copy() for v in image.volumes()], axis=1)
    if choice is not None:
        k = _chosen_map(path, titles, choice)
        values, tables, titles = values[:, [k]], [tables[k]], [titles[k]]
    if len(titles) == 1:
        values = whole_labels(values[:, 0].astype(np.float64))[:, None]
    elif all(
        _are_labels(volume, image.space) or (table and len(np.unique(volume)) > 2)
        for volume, table in zip(values.T, tables, strict=True)
    ):
        raise PldsError(
            f"{path} holds several maps that look like labels, and not like loadings: {_listed_maps(titles)}. "
            "Choose one with --node-map."
        )
    is_atlas = len(titles) == 1 and bool((values == np.rint(values)).all())
    numbers = []
    if is_atlas:
        # Where a file names its labels, the name says which is no region. Elsewhere that is 0.
        named = {
            key: not is_background(title) if key == 0 else bool(title.strip("?")) for key, title in tables[0].items()
        }
        numbers = [int(label) for label in np.unique(values) if named.get(int(label), label > 0)]
    elif len(titles) == 1:
        _check_not_blurred(path, values[:, 0])
    used = np.isin(values[:, 0], numbers) if is_atlas else values.any(axis=1)
    rows = onto_space(used * np.arange(1, len(values) + 1), image, name, space, resample)[index].astype(int)
    if not is_atlas:
        return Nodes(tuple(titles), np.where(rows[:, None] > 0, values[rows - 1], 0).astype(np.float64))
    limits.check_limit(path, len(numbers), limits.MAX_NODES, "labels to use as nodes")
    limits.check_memory(path, 40 * len(numbers) * len(index), "Use fewer regions")
    maps = ((values[rows - 1] == numbers) & (rows[:, None] > 0)).astype(np.float64)
    return Nodes(tuple(map(tables[0].get, numbers)), maps, tuple(numbers), tables[0])


def names_for(path: Path, labels: tuple[int, ...]) -> dict[int, str]:
    """Return the names of an atlas's `labels`, and of any others that the table at `path` has."""
    given = read_node_names(path, labels)
    if isinstance(given, list):
        first = 0 if given and is_background(given[0]) else 1
        if first + len(given) - 1 == max(labels):  # a line for every label up to the last, present or not
            return dict(enumerate(given, start=first))
        if len(given) != len(labels):
            raise PldsError(f"{path} has {len(given)} names for {len(labels)} nodes. Put its label before each.")
        return dict(zip(labels, given, strict=True))
    if unnamed := [label for label in labels if label not in given]:
        raise PldsError(f"{path} has no name for label {unnamed[0]}. Give the table that belongs to this atlas.")
    return given


def atlas_names(atlas: Path, labels: tuple[int, ...], table: str | None) -> dict[int, str]:
    """Return the names in `table`, or else in the .tsv beside the atlas, where BIDS keeps them. There may be none."""
    path = Path(table or atlas.with_name(scan_name(atlas) + ".tsv"))
    return names_for(path, labels) if table or path.is_file() else {}


def renamed(nodes: Nodes, path: Path) -> Nodes:
    """Return the nodes under the names at `path`: by label where they have labels, and else in order."""
    if nodes.numbers:
        known = names_for(path, nodes.numbers)
        return replace(nodes, names=tuple(known[label] for label in nodes.numbers), known=known)
    given, count = read_node_names(path, nodes.headings), len(nodes.names)
    if isinstance(given, dict) and nodes.headings and set(nodes.headings) <= set(given):
        return replace(nodes, names=tuple(given[label] for label in nodes.headings))
    if isinstance(given, dict):
        if nodes.headings and max(given) - min(given) >= len(given):  # these are labels too, and no count of columns
            raise PldsError(f"{path} has no name for label {min(set(nodes.headings) - set(given))}. Add one.")
        given = [name for key, name in sorted(given.items()) if len(given) == count or key or not is_background(name)]
    if len(given) != count:
        raise PldsError(f"{path} has {len(given)} names for {count} nodes. Give one for each, in order.")
    return replace(nodes, names=tuple(given))


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """Return the names, with a number after each one that is repeated."""
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return tuple(numbered)


def usable(nodes: Nodes, defaults: list[str], source: object) -> tuple[tuple[str, ...], Array, tuple[int, ...]]:
    """Return the names, maps and atlas labels of the nodes that lie on the scan."""
    names = distinct([given or default for given, default in zip(nodes.names, defaults, strict=True)])
    norms = np.linalg.norm(nodes.maps, axis=0)
    if not norms.any():
        raise PldsError(f"{source} has no node on the fitted voxels. Check that it is in the scan's space.")
    labels = [f" (label {number})" for number in nodes.numbers] if nodes.numbers else [""] * len(names)
    dropped = [name + label for name, label, norm in zip(names, labels, norms, strict=True) if not norm]
    absent = [name for label, name in nodes.known.items() if label > 0 and label not in (nodes.numbers or ())]
    # A table that names mostly other regions is a general one, such as FreeSurfer's, and promised none of them.
    dropped += [name for name in absent if name.strip("?")] if len(absent) <= len(names) else []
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
    return kept, maps, tuple(number for number, norm in zip(nodes.numbers or (), norms, strict=False) if norm)
