"""What a contrast needs of a group's scans. Their maps are read a part at a time, so that a thousand fit in memory."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.masks.grids import locate
from plds_cli.model.core.records import Array, Progress
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.population.connectomes import Connectomes, connectomes_of
from plds_cli.results import names
from plds_cli.results.fit import time_courses
from plds_cli.results.maps import MapWriter
from plds_cli.results.model_file import load_fit, opened_model
from plds_cli.results.shelf import Shelf
from plds_cli.threads import blocks

# Every fit is opened again for each reading, so a reading is large.
READ_VALUES = 2**24


@dataclass(frozen=True)
class GroupScans:
    nodes: list[str]
    records: list[dict[str, Any]]  # each scan's fit.json
    connectomes: Connectomes
    artefacts: Array  # (d,) the networks that most scans label so
    voxels: MapWriter  # the rows of `C`
    C: Array  # (p, d) the shared maps
    background: Array | None
    common: Array  # the elements at which every scan has maps of its own
    sources: list[Path]  # of each scan's own maps
    columns: list[Array]  # for each scan, the places in `nodes` of those that it has

    def _read(self, scan: int, wanted: Array) -> Array:
        """Return (len(wanted), d), a scan's own maps at those rows of `common`. A node that it lacks is NaN."""
        with opened_model(self.sources[scan]) as file:
            rows = np.searchsorted(file["index"][()], self.common[wanted])
            stored = file["own_maps"][rows.min() : rows.max() + 1][rows - rows.min()]
        values = np.full((len(rows), len(self.nodes)), np.nan, np.float32)
        values[:, self.columns[scan]] = stored
        return values

    def own_values(self, rows: Array) -> Array:
        """Return (scans, networks), each network's own map at its row of `common`."""
        return np.array([self._read(scan, rows).diagonal() for scan in range(len(self.records))])

    def own_maps(self, progress: Progress) -> Iterator[Array]:
        """Yield blocks of (scans, elements × networks) that cover `common`."""
        count, d = len(self.records), len(self.nodes)
        parts = blocks(len(self.common), max(1, READ_VALUES // count // d))
        for done, part in enumerate(parts):
            progress("Testing maps", done, len(parts))
            values = np.empty((count, (part.stop - part.start) * d), np.float32)
            for scan, row in enumerate(values):
                row[:] = self._read(scan, np.arange(part.start, part.stop)).ravel()
            yield values


def _node_names(record: dict[str, Any]) -> list[str]:
    return record.get("nodes") or names.networks(record["dim"])


def _records(paths: list[Path]) -> list[dict[str, Any]]:
    """Return each fit's record, once they are known to be in one frame. Some may lack some of its nodes."""
    records: list[dict[str, Any]] = []
    for path in paths:
        with opened_model(path) as file:
            records.append(record := json.loads(file["info"][()]))
        # The command line lists every scan, so a study's records would otherwise grow with the square of its size.
        record.pop("command", None)
        shared = set(_node_names(record)) & set(_node_names(records[0]))
        if not record.get("frame") or record["frame"] != records[0]["frame"] or not shared:
            raise PldsError(
                f"{path} does not have the same networks as the other fits, so their edges cannot be compared. "
                "Fit the scans with 'plds group'."
            )
    return records


def _all_nodes(listed: list[list[str]]) -> list[str]:
    """Return every name, each after the one that it follows in the first list that has it."""
    nodes = max(listed, key=len).copy()
    for own in listed:
        for name in [name for name in own if name not in nodes] if set(own) - set(nodes) else ():
            nodes.insert(nodes.index(own[own.index(name) - 1]) + 1 if own.index(name) else 0, name)
    return nodes


def read_group(folder: Path) -> GroupScans:
    """Return the scans of a folder that `group`, or `batch` with `--nodes`, made in any release."""
    paths = sorted(path for path in folder.glob(f"*{names.FIT_SUFFIX}") if path.is_dir())
    if len(paths) < 2:
        raise PldsError(
            f"{folder} is not the folder of a group: it holds {len(paths)} fits. Make one with 'plds group'."
        )
    records = _records(paths)
    nodes = _all_nodes([_node_names(record) for record in records])
    place = {name: k for k, name in enumerate(nodes)}
    columns = [np.array([place[name] for name in _node_names(record)]) for record in records]
    fullest = max(range(len(paths)), key=lambda k: len(columns[k]))
    first, courses, votes = load_fit(paths[fullest]), Shelf[TimeCourses](), np.zeros(len(nodes))
    common, C = first.index, np.zeros((len(first.C), len(nodes)))
    C[:, columns[fullest]] = first.C
    for done, (path, own) in enumerate(zip(paths, columns, strict=True), start=1):
        fit = load_fit(path)
        courses.append(time_courses(fit).placed(own, len(nodes)))
        votes[own] += fit.components.artefacts if fit.components else 0
        places = locate(first.space, fit.space, fit.index)
        same = fit.own_maps is not None and places is not None and np.array_equal(places, fit.index)
        common = np.intersect1d(common, fit.index if same else fit.index[:0], assume_unique=True)
        log.progress("Reading", done, len(paths))
    artefacts = 2 * votes > np.bincount(np.concatenate(columns))
    voxels, found = MapWriter(first.space, first.index), connectomes_of(courses, log.progress)
    return GroupScans(nodes, records, found, artefacts, voxels, C, first.background, common, paths, columns)
