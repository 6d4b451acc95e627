"""The atlas that a table's columns came from, which gives them names and places on the brain."""

from dataclasses import replace
from math import ceil
from pathlib import Path

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.inputs.files import with_extension
from plds_cli.inputs.masks.atlases import read_labels
from plds_cli.inputs.masks.nodes import Nodes, atlas_names, distinct, names_inside, renamed
from plds_cli.inputs.spaces import Grid, Parcellation, Regions, Space
from plds_cli.inputs.tables.values import counts_up
from plds_cli.model.core.records import Array

FINEST_MM = 1.6  # a finer atlas is thinned, as it is only drawn


def _headings(table: Regions) -> tuple[int, ...]:
    return tuple(map(int, table.names)) if table.named and all(name.isdecimal() for name in table.names) else ()


def _column_labels(table: Regions, labels: list[int], called: dict[int, str], atlas: Path) -> list[int]:
    """Return the label of each column: by its heading if that is a label or a label's name, and else in order."""
    headings, by_name = _headings(table), {name: label for label, name in called.items()}
    if headings and set(headings) <= set(labels):
        return list(headings)
    if len(by_name) == len(called) and set(table.names) <= set(by_name):
        return [by_name[name] for name in table.names]
    if table.size != len(labels):
        raise PldsError(
            f"{atlas} has {len(labels)} labels, and the table has {table.size} columns. "
            "Give the atlas that the table came from, or head each column with its label."
        )
    misplaced = [name for name, label in zip(table.names, labels, strict=True) if by_name.get(name, label) != label]
    if misplaced or (headings and not counts_up(list(table.names))):
        raise PldsError(f"The table's headings are not those of {atlas}. Give the atlas that the table came from.")
    return labels


def _thinned(space: Space, values: Array) -> tuple[Space, Array]:
    if not isinstance(space, Grid) or (step := ceil(FINEST_MM / space.zooms.max())) == 1:
        return space, values
    volume = values.reshape(space.shape)[::step, ::step, ::step]
    return Grid.of(volume.shape, space.affine @ np.diag([step, step, step, 1]), space.code), volume.ravel()


def with_column_atlas(space: Space, atlas: str | None, names: str | None) -> Space:
    """Return a table's regions with what `--column-atlas` and `--column-names` say of them."""
    if not (atlas or names):
        return space
    if not isinstance(space, Regions):
        raise PldsError(f"--column-atlas and --column-names describe a table, and this is {space}. Leave them out.")
    if not atlas:
        listed = renamed(Nodes(space.names, np.zeros(0), headings=_headings(space)), Path(str(names))).names
        return replace(space, titles=distinct([str(name) for name in listed]))
    path = with_extension(Path(atlas))
    image, values = read_labels(path)
    labels = [int(label) for label in np.unique(values[values > 0])]
    called = atlas_names(path, tuple(labels), names) or names_inside(path, 1)[0][0]
    column_labels = _column_labels(space, labels, called, path)
    has_names = space.named and not _headings(space)
    titles = [
        called.get(label) or (name if has_names else f"label_{label}")
        for label, name in zip(column_labels, space.names, strict=True)
    ]
    drawn, values = _thinned(image.space, values)
    columns = np.zeros(drawn.size, np.int16)
    for column, label in enumerate(column_labels, start=1):
        columns[values == label] = column
    return replace(space, titles=distinct(titles), atlas=Parcellation(drawn, columns))
