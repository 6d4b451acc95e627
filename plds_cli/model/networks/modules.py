"""An order of a graph's nodes in which those of one brain network stand together."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array

MOST_MODULES = 8  # about as many as the usual resting networks, and as a reader can tell apart by colour
ARTEFACTS = "artefacts"
SCHAEFER = re.compile(r"\d+Networks_[LR]H_([^_]+)")


@dataclass(frozen=True)
class Modules:
    order: list[int]  # the nodes, module by module
    of_node: list[int]  # each node's place in `names`
    names: list[str]


def _clusters(correlation: Array) -> tuple[Array, Array]:
    """Return the leaves' order and each node's cluster, from Ward's clustering of the rows of a correlation matrix."""
    from scipy.cluster import hierarchy

    if (d := len(correlation)) < 3:
        return np.arange(d), np.ones(d, int)
    tree = hierarchy.linkage(np.nan_to_num(correlation), "ward")
    return hierarchy.leaves_list(tree), hierarchy.fcluster(tree, min(round(d**0.5), MOST_MODULES), "maxclust")


def modules_of(names: Sequence[str], correlation: Array, artefacts: Array, resembles: Sequence[str] = ()) -> Modules:
    """Return the networks in Schaefer's names, those that the nodes resemble, or else clusters of their `correlation`.

    Artefacts come last.
    """
    kept, labels = np.flatnonzero(~artefacts), [ARTEFACTS] * len(names)
    matches = [SCHAEFER.match(name) for name in names]
    known = next(
        (
            each
            for each in ([match[1] if match else "" for match in matches], resembles)
            if 2 * sum(map(bool, each)) > len(kept) > 0
        ),
        None,
    )
    if known:
        modules = [known[int(k)] or "other" for k in kept]
        leaves = np.argsort([modules.index(label) for label in modules], kind="stable")
    else:
        leaves, clusters = _clusters(correlation[np.ix_(kept, kept)])
        modules = [f"cluster {number}" for number in clusters]
    for k, label in zip(kept, modules, strict=True):
        labels[k] = label
    order = [*kept[leaves.astype(int)].tolist(), *np.flatnonzero(artefacts).tolist()]
    listed = list(dict.fromkeys(labels[k] for k in order))
    return Modules(order, [listed.index(label) for label in labels], listed)
