"""The fits of a group, read a part at a time, so that a thousand of them fit in memory."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.inputs.masks.grids import locate
from plds_cli.model.core.records import Array, Progress
from plds_cli.model.graph.records import Graph
from plds_cli.model.networks.labels import Components
from plds_cli.results import hdf5, names
from plds_cli.results.fit import Fit
from plds_cli.results.model_file import load_fit, opened_model, read_space
from plds_cli.threads import blocks

BLOCK_VALUES = 2**24


@dataclass(frozen=True)
class GroupFits:
    first: Fit
    paths: list[Path]
    records: list[dict[str, Any]]

    @classmethod
    def read(cls, folder: Path) -> "GroupFits":
        paths = sorted(path for path in folder.glob(f"*{names.FIT_SUFFIX}") if path.is_dir())
        if len(paths) < 2:
            raise PldsError(
                f"{folder} is not the folder of a group: it holds {len(paths)} fits. Make one with 'plds group'."
            )
        records = []
        for path in paths:
            with opened_model(path) as file:
                records.append(json.loads(file["info"][()]))
        frames = [(record.get("frame"), record["dim"], record.get("nodes")) for record in records]
        if odd := [path for path, frame in zip(paths, frames, strict=True) if frame != frames[0] or not frame[0]]:
            raise PldsError(
                f"{odd[0]} does not have the same networks as the other fits, so their edges cannot be compared. "
                "Fit the scans with 'plds group'."
            )
        return cls(load_fit(paths[0]), paths, records)

    def graphs(self) -> Iterator[Graph]:
        """A fit of release 0.1 has none stored, and is tested now."""
        for path in self.paths:
            with opened_model(path) as file:
                stored = hdf5.restore(file, "graph", Graph | None)
            if stored is None:
                from plds_cli.model.graph.scan import graph_of

                fit = load_fit(path)
                assert fit.evidence
                stored = graph_of(
                    fit.evidence.series, fit.timeline, sum(run.cleaning.rank for run in fit.runs), fit.fdr
                )
            yield stored

    def artefacts(self) -> Array:
        """(d,) the networks that most scans label so."""
        votes = np.zeros(self.first.dim)
        for path in self.paths:
            with opened_model(path) as file:
                found = hdf5.restore(file, "components", Components | None)
            votes += found.artefacts if found else 0
        return votes > len(self.paths) / 2

    @cached_property
    def common(self) -> Array:
        """The elements at which every fit has maps of its own."""
        index = self.first.index
        for path in self.paths:
            with opened_model(path) as file:
                own = file["index"][()]
                places = locate(self.first.space, read_space(file["space"]), own)
                same = "own_maps" in file and places is not None and np.array_equal(places, own)
                index = np.intersect1d(index, own if same else own[:0])
        return index

    def own_values(self, rows: Array) -> Array:
        """(scans, networks) each network's own map, at its row of `common`."""
        values = []
        for path in self.paths:
            with opened_model(path) as file:
                places = np.searchsorted(file["index"][()], self.common[rows])
                values.append([file["own_maps"][place, k] for k, place in enumerate(places)])
        return np.array(values)

    def own_maps(self, progress: Progress) -> Iterator[Array]:
        """Blocks of (scans, elements × networks) that cover `common`."""
        parts = blocks(len(self.common), max(1, BLOCK_VALUES // len(self.paths) // self.first.dim))
        for done, part in enumerate(parts):
            progress("Testing maps", done, len(parts))
            values = np.empty((len(self.paths), (part.stop - part.start) * self.first.dim), np.float32)
            for row, path in zip(values, self.paths, strict=True):
                with opened_model(path) as file:
                    places = np.searchsorted(file["index"][()], self.common[part])
                    row[:] = file["own_maps"][places[0] : places[-1] + 1][places - places[0]].ravel()
            yield values
