"""What a contrast needs of a group's scans. Their maps are read a part at a time, so that a thousand fit in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from plds_cli.model.core.records import Array, Progress
from plds_cli.model.population.connectomes import Connectomes
from plds_cli.results import names
from plds_cli.results.measures import Measures, rows_of
from plds_cli.results.model_file import opened_model
from plds_cli.threads import blocks

# Every fit is opened again for each reading, so a reading is large.
READ_VALUES = 2**24


@dataclass(frozen=True)
class GroupScans:
    folder: Path
    measures: Measures
    connectomes: Connectomes

    def _read(self, scan: int, wanted: Array) -> Array:
        """Return (len(wanted), d), a scan's own maps at those rows of `common`. A node that it lacks is NaN."""
        measures, elements = self.measures, self.measures.common[wanted]
        if measures.light:
            return rows_of(self.folder, names.OWN_MAPS)[scan, np.searchsorted(measures.voxels.index, elements)]
        with opened_model(self.folder / names.fit_folder(measures.records[scan]["name"])) as file:
            rows = np.searchsorted(file["index"][()], elements)
            stored = file["own_maps"][rows.min() : rows.max() + 1][rows - rows.min()]
            own = list(file["nodes"].asstr()[()]) or list(measures.nodes)
        values = np.full((len(rows), len(measures.nodes)), np.nan, np.float32)
        values[:, list(map(measures.nodes.index, own))] = stored
        return values

    def own_values(self, rows: Array) -> Array:
        """Return (scans, networks), each network's own map at its row of `common`."""
        return np.array([self._read(scan, rows).diagonal() for scan in range(len(self.measures.records))])

    def own_maps(self, progress: Progress) -> Iterator[Array]:
        """Yield blocks of (scans, elements × networks) that cover `common`."""
        count, d = len(self.measures.records), len(self.measures.nodes)
        parts = blocks(len(self.measures.common), max(1, READ_VALUES // count // d))
        for done, part in enumerate(parts):
            progress("Testing maps", done, len(parts))
            values = np.empty((count, (part.stop - part.start) * d), np.float32)
            for scan, row in enumerate(values):
                row[:] = self._read(scan, np.arange(part.start, part.stop)).ravel()
            yield values
