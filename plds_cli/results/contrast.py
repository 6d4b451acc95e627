"""The result of `plds contrast`, and its folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import INSTANT, LAGGED, edge_indices
from plds_cli.model.population.contrast import Effects
from plds_cli.results import names
from plds_cli.results.fit_folder import write_edges
from plds_cli.results.maps import MapWriter
from plds_cli.results.text import write_rows


def clearest(maps: Effects, d: int) -> Array:
    """For each network, the element at which the effect is clearest."""
    return np.abs(np.nan_to_num(maps.z)).reshape(-1, d).argmax(axis=0)


@dataclass(frozen=True)
class Contrast:
    effect: str
    levels: list[str]  # in order; none for a number
    within: bool  # whether each subject is compared with itself
    nodes: list[str]
    edges: Effects  # lagged, then same-volume
    maps: Effects | None  # (elements × networks), flat; None where the fits have no maps of their own
    voxels: MapWriter  # those elements
    fdr: float
    subjects: list[str]  # of each row of the model
    values: list[str]  # the effect in each row
    places: Array  # the same as a number, or as the position of its level
    weights: Array  # (rows, edges) the subjects' own edges
    artefacts: Array  # (d,)
    peaks: Array | None = None  # (rows, d) the subjects' own maps, where each network's effect is clearest

    @property
    def meaning(self) -> str:
        if len(self.levels) == 2:
            said = f"{self.effect}: {self.levels[1]} minus {self.levels[0]}"
        else:
            said = (
                f"{self.effect}: any difference between {', '.join(self.levels)}"
                if self.levels
                else f"{self.effect}: the change per unit"
            )
        return said + ", within subjects" * self.within

    def columns(self) -> dict[str, Array]:
        """The rows of `graph.tsv`, with nodes by number. An effect says nothing of direction."""
        places = [edge_indices(len(self.nodes), symmetric) for symmetric in (False, True)]
        (target, source), tests = np.hstack(places), dict(vars(self.edges))
        kinds, p_fwe = np.repeat([LAGGED, INSTANT], [len(place[0]) for place in places]), tests.pop("p_fwe")
        supported, direction = (self.edges.q <= self.fdr).astype(int), np.full(len(kinds), 0.5)
        named = {"source": source, "target": target, "kind": kinds}
        return named | tests | {"supported": supported, "direction": direction, "p_fwe": p_fwe}

    def map_of(self, name: str) -> Array:
        """(elements, networks) one field of `maps`."""
        return np.asarray(getattr(self.maps, name)).reshape(-1, len(self.nodes))

    def summary(self) -> dict[str, Any]:
        counts = {
            name + suffix: None if found is None else int((getattr(found, field) <= self.fdr).sum())
            for name, found in (("edges", self.edges), ("voxels", self.maps))
            for suffix, field in (("", "q"), ("_fwe", "p_fwe"))
        }
        design = {"effect": self.effect, "levels": self.levels, "within": self.within, "meaning": self.meaning}
        subjects = list(dict.fromkeys(self.subjects))
        return design | {"n_subjects": len(subjects), "subjects": subjects, "fdr": self.fdr} | counts


def write_contrast(folder: Path, result: Contrast) -> None:
    columns, labels = result.columns(), result.nodes
    write_edges(folder, columns, labels, result.artefacts)
    rows = (
        (labels[columns["source"][k]], labels[columns["target"][k]], columns["kind"][k], *row)
        for k in np.flatnonzero(columns["supported"])
        for row in zip(result.subjects, result.values, result.weights[:, k].tolist(), strict=True)
    )
    write_rows(folder / names.VALUES, ["source", "target", "kind", "subject", "effect", "weight"], rows)
    if result.maps is None:
        return
    z, q = np.nan_to_num(result.map_of("z")), np.nan_to_num(result.map_of("q"), nan=1)
    result.voxels.maps(folder / names.EFFECT, np.nan_to_num(result.map_of("weight")), labels)
    result.voxels.maps(folder / names.ZMAPS, z, labels, intent="z score")
    result.voxels.maps(folder / names.THRESHOLDED, z * (q <= result.fdr), labels, intent="z score")
    # As in FSL's randomise these hold 1 - p, so that the zeros outside the mask do not read as significant.
    result.voxels.maps(folder / names.Q_VALUES, 1 - q, labels)
    result.voxels.maps(folder / names.P_FWE, 1 - np.nan_to_num(result.map_of("p_fwe"), nan=1), labels)
