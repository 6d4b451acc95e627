"""A comparison of fits, and its tables."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.model.comparison.distances import Matching
from plds_cli.model.comparison.retest import Identification
from plds_cli.model.core.records import Array
from plds_cli.results import names
from plds_cli.results.text import write_columns, write_matrix, write_records


@dataclass(frozen=True)
class Comparison:
    fits: list[str]  # names, in the order given
    metric: str  # the one in use
    distances: dict[str, Array]  # for every metric that applies
    subjects: list[str]  # empty when unknown
    identification: dict[str, Identification]
    matched: Matching | None  # the networks of exactly two fits
    nodes: list[list[str]]  # the names of the networks of the first two

    def matches(self) -> list[tuple[str, str, float]]:
        """Return the names of each pair of matched networks and their correlation, the best first."""
        if not (pairing := self.matched):
            return []
        pairs = zip(pairing.first, pairing.second, pairing.correlation.tolist(), strict=True)
        return sorted(((self.nodes[0][i], self.nodes[1][j], r) for i, j, r in pairs), key=lambda pair: -abs(pair[2]))

    def within_and_between(self, metric: str) -> tuple[Array, Array]:
        """Return the distances between two scans of one subject, and those between scans of two."""
        subjects, pairs = np.array(self.subjects), np.triu_indices(len(self.fits), 1)
        same, distances = subjects[pairs[0]] == subjects[pairs[1]], self.distances[metric][pairs]
        return distances[same], distances[~same]

    def map_agreement(self) -> dict[str, float]:
        """Return the mean |correlation| of matched maps `within` and `between` subjects, where that was measured."""
        if "maps" not in self.identification:
            return {}
        within, between = self.within_and_between("maps")
        return {"within": 1 - float(within.mean()), "between": 1 - float(between.mean())}

    def summary(self) -> dict[str, Any]:
        result = {"fits": self.fits, "metric": self.metric, "distances": self.distances}
        if self.identification:
            result["subjects"] = self.subjects
            result["identification"] = {metric: asdict(score) for metric, score in self.identification.items()}
        return result | ({"map_agreement": agreement} if (agreement := self.map_agreement()) else {})


def write_comparison(folder: Path, comparison: Comparison) -> None:
    for metric, distances in comparison.distances.items():
        write_matrix(folder / names.DISTANCES.format(metric), distances, "fit", comparison.fits, comparison.fits)
    if comparison.identification:
        rows = [{"metric": metric} | asdict(score) for metric, score in comparison.identification.items()]
        write_records(folder / names.IDENTIFICATION, rows)
    if match := comparison.matched:
        first, second = (
            np.array(fit_nodes)[side]
            for fit_nodes, side in zip(comparison.nodes, (match.first, match.second), strict=True)
        )
        write_columns(folder / names.MATCHED, {"first": first, "second": second, "correlation": match.correlation})
