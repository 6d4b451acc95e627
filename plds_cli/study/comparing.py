"""Which metrics apply to some fits, and their distances. `compare` and the pages of a study share this."""

from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs import limits
from plds_cli.inputs.bids import subject_and_session
from plds_cli.inputs.discovery.subjects import read_subjects
from plds_cli.inputs.files import distinct_names, is_table, name_choices, scan_name
from plds_cli.inputs.masks.grids import require_same
from plds_cli.inputs.spaces import Space
from plds_cli.inputs.tables import read_table
from plds_cli.model.comparison import distances as measure
from plds_cli.model.comparison.retest import has_retest, identify
from plds_cli.model.core.records import Array
from plds_cli.options.commands import CompareOptions
from plds_cli.results import names
from plds_cli.results.comparison import Comparison
from plds_cli.results.fit import Fit, load_fit, model_path

METRICS = ("subspace", "cohort", "maps", "connectivity", "paper", "amari")
LEAST_COHORT = 4
# Multiplications that a metric may take when it was not asked for: about a minute.
AFFORDABLE = 1e12


@dataclass(frozen=True)
class _Maps:
    space: Space
    index: Array
    C: Array
    R: Array
    covariance: Array  # of the states


@dataclass(frozen=True)
class Entry:
    """As much of a fit as a comparison needs. A plain matrix has no maps."""

    path: Path
    name: str
    A: Array
    info: dict[str, Any]
    Q: Array
    maps: _Maps | None = None

    def of_nodes(self, kept: list[int]) -> "Entry":
        block, maps = np.ix_(kept, kept), self.maps
        maps = maps and replace(maps, C=maps.C[:, kept], covariance=maps.covariance[block])
        return replace(
            self, A=self.A[block], Q=self.Q[block], info=self.info | {"nodes": [self.nodes[k] for k in kept]}, maps=maps
        )

    @property
    def nodes(self) -> list[str]:
        return self.info.get("nodes") or names.networks(len(self.A))


def read_entry(item: Fit | str | Path, with_maps: bool = True) -> Entry:
    if not isinstance(item, Fit) and is_table(item):
        path = Path(item)
        A = read_table(path).values
        if A.shape[0] != A.shape[1] or not np.isfinite(A).all():
            raise PldsError(f"{path} is not a fit, nor a square matrix without gaps: it has the shape {A.shape}.")
        subject, session = subject_and_session(str(path))
        return Entry(path, scan_name(path), A, {"subject": subject, "session": session}, np.eye(len(A)))
    fit = item if isinstance(item, Fit) else load_fit(item)
    path = Path(fit.info["name"]) if isinstance(item, Fit) else model_path(item)
    path = path.absolute().parent if path.name == names.MODEL else path
    maps = _Maps(fit.space, fit.index, fit.C, fit.R, fit.states.T @ fit.states / len(fit.states)) if with_maps else None
    return Entry(path, names.fit_name(path), fit.A, fit.info, fit.Q, maps)


def _on_common_nodes(entries: list[Entry]) -> list[Entry]:
    """Fits on the same given nodes may each have dropped some, or have a table's columns in another order."""
    own = [entry.nodes for entry in entries]
    common = [name for name in own[0] if all(name in others for others in own)]
    if not common:
        raise PldsError("The fits have no node name in common. Fit them with the same --node-names.")
    if len(common) < max(map(len, own)):
        log.warn(f"Comparing the {len(common)} nodes common to all fits, of up to {max(map(len, own))}.")
    return [entry.of_nodes([listed.index(name) for name in common]) for entry, listed in zip(entries, own, strict=True)]


def _on_common_voxels(entries: list[Entry], shared: bool) -> list[_Maps]:
    maps = [entry.maps for entry in entries if entry.maps]
    if not maps:
        return []
    having = [entry for entry in entries if entry.maps]
    places = [
        require_same(having[0].path, maps[0].space, e.path, m.space, m.index) for e, m in zip(having, maps, strict=True)
    ]
    common = reduce(np.intersect1d, places)
    if len(common) <= (1 if shared else max(m.C.shape[1] for m in maps)):
        raise PldsError(f"The fits have only {len(common)} {maps[0].space.unit} in common. Fit them with one mask.")
    if len(common) < max(map(len, places)):
        tell = log.warn if len(common) < 0.8 * max(map(len, places)) else log.info
        tell(f"Comparing the {len(common)} {maps[0].space.unit} common to all fits, of up to {max(map(len, places))}.")
    rows = [np.intersect1d(place, common, return_indices=True)[1] for place in places]
    return [
        m if len(common) == len(m.C) and (np.diff(r) > 0).all() else replace(m, C=m.C[r], R=m.R[r])
        for m, r in zip(maps, rows, strict=True)
    ]


def _obstacle(metric: str, entries: list[Entry], shared: bool) -> str | None:
    """Why a metric does not apply."""
    dims = {len(entry.A) for entry in entries}
    if metric in ("connectivity", "paper", "amari") and 1 in dims:
        return "compares graphs, which needs d of 2 or more. Fit again with a larger -d"
    if metric in ("paper", "amari"):
        return "needs one d. Fit again with the same d, or use --metric subspace" if len(dims) > 1 else None
    if metric == "connectivity" and shared:
        return None
    if plain := [entry.path for entry in entries if entry.maps is None]:
        return f"needs maps, and {plain[0]} is a plain matrix. Use --metric paper or amari"
    if metric == "cohort" and len(entries) < LEAST_COHORT:
        return f"needs at least {LEAST_COHORT} fits. Use --metric subspace"
    return None


def _distances(metric: str, maps: list[_Maps], entries: list[Entry], shared: bool) -> Array:
    log.progress(f"Measuring {metric}", METRICS.index(metric), len(METRICS))
    C, graphs = [each.C for each in maps], [entry.A for entry in entries]
    if metric == "connectivity" and all(np.tril(entry.Q, -1).any() for entry in entries):
        graphs = [np.stack([entry.A, entry.Q - np.eye(len(entry.Q))]) for entry in entries]
    if metric == "subspace":
        return measure.subspace_distances(C)
    if metric == "cohort":
        width = sum(len(A) for A in graphs)
        limits.check_memory(
            "--metric cohort", 8 * width * (3 * len(C[0]) + 4 * min(width, len(C[0]))), "Use fewer fits"
        )
        return measure.cohort_distances(C, [each.covariance for each in maps], [each.R for each in maps])
    if metric == "connectivity" and shared:
        return measure.shared_graph_distances(graphs)
    if metric == "connectivity":
        return measure.pairwise(measure.matched_graph_distance, list(zip(C, graphs, strict=True)))
    if metric == "maps":
        return measure.pairwise(measure.map_distance, C)
    return measure.pairwise(measure.paper_distance if metric == "paper" else measure.amari_error, graphs)


def _subjects(entries: list[Entry], table: str | None) -> tuple[list[Any], list[str | None]]:
    subjects, sessions = ([entry.info.get(key) for entry in entries] for key in ("subject", "session"))
    if table:
        listed = read_subjects(Path(table), [[str(entry.path), *entry.info.get("scans", [])[:1]] for entry in entries])
        subjects, sessions = (
            [row[0] for row in listed],
            [row[1] or own for row, own in zip(listed, sessions, strict=True)],
        )
        if not has_retest(subjects):
            log.warn(f"{table}: identification needs at least two subjects, and two scans of one of them.")
    elif any(subjects) and not all(subjects):
        log.warn(f"The name of {entries[subjects.index(None)].name} gives no subject. For test-retest, add --subjects.")
    return subjects if all(subjects) else [], sessions


def compare_entries(entries: list[Entry], options: CompareOptions, only_default: bool = False) -> Comparison:
    frames = {entry.info.get("frame") for entry in entries}
    shared = len(frames) == 1 and None not in frames
    entries = _on_common_nodes(entries) if shared else entries
    maps = _on_common_voxels(entries, shared)
    metric = options.metric or ("connectivity" if shared else "subspace" if len(maps) == len(entries) else "paper")
    if obstacle := _obstacle(metric, entries, shared):
        raise PldsError(f"--metric {metric} {obstacle}.")
    if shared and METRICS.index(metric) < METRICS.index("connectivity"):
        log.warn(f"These fits share their maps, so --metric {metric} cannot tell them apart. Use connectivity.")
    graphs = [entry.A for entry in entries]
    width = sum(map(len, graphs))
    others: tuple[str, ...] = METRICS[METRICS.index("connectivity") :] if shared else METRICS
    if only_default or width**2 * (len(maps[0].C) if maps and not shared else 30 * len(graphs[0])) > AFFORDABLE:
        log.info(f"The fits are many and large, so only {metric} is measured. Ask for another with --metric.")
        others = ()
    usable = [name for name in dict.fromkeys((metric, *others)) if not _obstacle(name, entries, shared)]
    distances = {name: _distances(name, maps, entries, shared) for name in usable}
    subjects, sessions = _subjects(entries, options.subjects)
    identification = {
        name: identify(matrix, subjects, sessions, options.permutations, options.seed)
        for name, matrix in distances.items()
        if has_retest(subjects)
    }
    matched = measure.match_columns(maps[0].C, maps[1].C) if len(maps) == len(entries) == 2 else None
    fits = distinct_names([name_choices(entry.path, entry.name) for entry in entries])
    return Comparison(
        fits, metric, distances, subjects, identification, matched, [entry.nodes for entry in entries[:2]]
    )
