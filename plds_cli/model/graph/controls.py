"""What each edge is conditioned on: a few chosen nodes, as conditioning on all would spend every degree of freedom.

A study chooses once, from all its scans, so that an edge is the same quantity in each of them.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.graph.lags import LagMatrix
from plds_cli.model.graph.regression import regress, select_forward

# The controls of one kind take at most this share of a typical scan's effective sample size.
MOST_SHARE = 0.25
# Nor are there more than this, as the time goes with the square of their number. One HCP run chooses about ten.
MOST_CONTROLS = 32


@dataclass(frozen=True)
class Controls:
    """A row for each node, of columns of a `LagMatrix`, padded with -1."""

    neighbours: Array  # the nodes that explain it within the same volume
    past: Array  # its own lags, and the nodes whose previous volume helps to predict it


def _own_lags(d: int, columns: int) -> Array:
    return np.arange(d, columns).reshape(-1, d).T


def _effective_sizes(scan: LagMatrix) -> Array:
    """Return (2, d), each node's effective sample size in a regression within the volume, and in one on the past."""
    own_lags = _own_lags(scan.d, len(scan.gram))
    innovations = scan.residuals(own_lags, regress(scan.gram, np.arange(scan.d), own_lags, slice(0, 1)).of_controls)
    return np.maximum(
        [scan.own_effective_n(scan.profile), scan.own_effective_n(scan.bartlett.profile(innovations))], 0
    ) * scan.present.any(axis=0)


class Moments(NamedTuple):
    """All that the choice needs of some scans."""

    gram: Array  # summed over them
    sizes: list[Array]  # the effective sample sizes of each

    @classmethod
    def of(cls, scan: LagMatrix) -> "Moments":
        return cls(scan.gram, [_effective_sizes(scan)])

    def joined(self, other: "Moments") -> "Moments":
        return Moments(self.gram + other.gram, self.sizes + other.sizes)


def choose_controls(parts: Iterable[Moments]) -> Controls:
    """Return the controls that forward selection (3) finds in one scan, or in the summed moments of several."""
    gram, sizes = reduce(Moments.joined, parts)
    d, total = sizes[0].shape[1], np.sum(sizes, axis=0)
    typical = np.ma.median(np.ma.masked_equal(sizes, 0), axis=0).filled(0)  # among the scans that have the node
    most = np.minimum(MOST_SHARE * typical, MOST_CONTROLS).astype(int)
    return Controls(
        neighbours=select_forward(gram, np.zeros((d, 0), int), slice(0, d), total[0], most[0]),
        past=select_forward(gram, _own_lags(d, len(gram)), slice(d, 2 * d), total[1], most[1]),
    )
