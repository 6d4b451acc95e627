"""The fits of a group, read a part at a time, so that a thousand of them fit in memory."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.inputs.masks.grids import locate
from plds_cli.model.core.records import Array, Progress
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.networks.labels import ARTEFACT
from plds_cli.results import names
from plds_cli.results.fit import Fit, time_courses
from plds_cli.results.model_file import load_fit, opened_model, read_space
from plds_cli.threads import blocks

# Every fit is opened again for each reading, so a reading is large. A test makes several copies of its block.
READ_VALUES, BLOCK_VALUES = 2**24, 2**21
_FRAME = "frame", "dim", "nodes"


def in_blocks(values: Array) -> Iterator[Array]:
    """Of columns, and at least one."""
    return (values[:, part] for part in blocks(max(values.shape[1], 1), max(1, BLOCK_VALUES // len(values))))


@dataclass(frozen=True)
class GroupFits:
    first: Fit
    paths: list[Path]
    records: list[dict[str, Any]]
    artefacts: Array  # (d,) the networks that most scans label so
    common: Array  # the elements at which every fit has maps of its own

    @classmethod
    def read(cls, folder: Path) -> "GroupFits":
        paths = sorted(path for path in folder.glob(f"*{names.FIT_SUFFIX}") if path.is_dir())
        if len(paths) < 2:
            raise PldsError(
                f"{folder} is not the folder of a group: it holds {len(paths)} fits. Make one with 'plds group'."
            )
        first, records = load_fit(paths[0]), []
        votes, common = np.zeros(first.dim), first.index
        for path in paths:
            with opened_model(path) as file:
                records.append(record := json.loads(file["info"][()]))
                if not record.get("frame") or any(record.get(key) != first.info.get(key) for key in _FRAME):
                    raise PldsError(
                        f"{path} does not have the same networks as the other fits, so their edges cannot be compared. "
                        "Fit the scans with 'plds group'."
                    )
                if "components" in file:
                    votes += file["components/labels"].asstr()[()] == ARTEFACT
                own = file["index"][()]
                places = locate(first.space, read_space(file["space"]), own)
                same = "own_maps" in file and places is not None and np.array_equal(places, own)
                common = np.intersect1d(common, own if same else own[:0], assume_unique=True)
        return cls(first, paths, records, votes > len(paths) / 2, common)

    def time_courses(self) -> Iterator[TimeCourses]:
        return (time_courses(load_fit(path)) for path in self.paths)

    def _rows(self, file: Any, wanted: Array | slice) -> Array:
        """Where those of `common` are among a fit's own elements."""
        if len(file["index"]) == len(self.common):
            return np.arange(len(self.common))[wanted]
        return np.searchsorted(file["index"][()], self.common[wanted])

    def own_values(self, rows: Array) -> Array:
        """(scans, networks) each network's own map, at its row of `common`."""
        values = []
        for path in self.paths:
            with opened_model(path) as file:
                places, order = np.unique(self._rows(file, rows), return_inverse=True)
                values.append(file["own_maps"][places][order, np.arange(len(rows))])
        return np.array(values)

    def own_maps(self, progress: Progress) -> Iterator[Array]:
        """Blocks of (scans, elements × networks) that cover `common`."""
        parts = blocks(len(self.common), max(1, READ_VALUES // len(self.paths) // self.first.dim))
        for done, part in enumerate(parts):
            progress("Testing maps", done, len(parts))
            values = np.empty((len(self.paths), (part.stop - part.start) * self.first.dim), np.float32)
            for row, path in zip(values, self.paths, strict=True):
                with opened_model(path) as file:
                    places = self._rows(file, part)
                    row[:] = file["own_maps"][places[0] : places[-1] + 1][places - places[0]].ravel()
            yield from in_blocks(values)
