"""Which metrics apply to some fits, and their distances. `compare` and the pages of a study share this."""

from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs import limits
from plds_cli.inputs.discovery.subjects import read_subjects
from plds_cli.inputs.files import distinct_names, name_choices
from plds_cli.model.comparison import distances as measure
from plds_cli.model.comparison.dynamics import dynamics_distances
from plds_cli.model.comparison.retest import has_retest, identify
from plds_cli.model.core.records import Array
from plds_cli.options.commands import CompareOptions
from plds_cli.results.comparison import Comparison
from plds_cli.results.names import METRICS
from plds_cli.study.entries import Entry, Maps, common_outside, on_common_nodes, on_common_voxels

LEAST_COHORT = 4
# Multiplications that a metric may take when it was not asked for: about a minute.
AFFORDABLE = 1e12


def _obstacle(metric: str, entries: list[Entry], shared: bool) -> str | None:
    """Why a metric does not apply."""
    dims = {len(entry.A) for entry in entries}
    if metric != "dynamics" and any(entry.info.get("light") for entry in entries):
        return "needs each scan's fit, which a group made with --light has not. Use --metric dynamics"
    if metric in ("connectivity", "paper", "amari") and 1 in dims:
        return "compares graphs, which needs d of 2 or more. Fit again with a larger -d"
    if metric in ("paper", "amari"):
        return "needs one d. Fit again with the same d, or use --metric subspace" if len(dims) > 1 else None
    if metric in ("connectivity", "dynamics") and shared:
        return None
    if metric == "dynamics":
        return "needs fits in one frame. Make them with 'plds group', or with the same --nodes"
    if plain := [entry.path for entry in entries if entry.maps is None]:
        return f"needs maps, and {plain[0]} is a plain matrix. Use --metric paper or amari"
    if metric == "cohort" and len(entries) < LEAST_COHORT:
        return f"needs at least {LEAST_COHORT} fits. Use --metric subspace"
    return None


def _distances(metric: str, maps: list[Maps], entries: list[Entry], shared: bool) -> Array:
    log.progress(f"Measuring {metric}", METRICS.index(metric), len(METRICS))
    C, graphs = [each.C for each in maps], [entry.A for entry in entries]
    if metric == "connectivity" and all(np.tril(entry.Q, -1).any() for entry in entries):
        graphs = [np.stack([entry.A, entry.Q - np.eye(len(entry.Q))]) for entry in entries]
    if metric == "dynamics":
        return dynamics_distances(np.array([entry.moments for entry in entries]), common_outside(entries))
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
    entries = on_common_nodes(entries) if shared else entries
    maps = on_common_voxels(entries, shared)
    tested = all({"lagged_edges", "light"} & set(entry.info) for entry in entries)  # fits of 0.1 keep its metrics
    metric = options.metric or (
        ("dynamics" if tested else "connectivity") if shared else "subspace" if len(maps) == len(entries) else "paper"
    )
    if obstacle := _obstacle(metric, entries, shared):
        raise PldsError(f"--metric {metric} {obstacle}.")
    if shared and METRICS.index(metric) < METRICS.index("connectivity"):
        log.warn(f"These fits share their maps, so --metric {metric} cannot tell them apart. Use dynamics.")
    graphs = [entry.A for entry in entries]
    width = sum(map(len, graphs))
    others: tuple[str, ...] = METRICS[METRICS.index("connectivity") :] if shared else METRICS
    if only_default or width**2 * (len(maps[0].C) if maps and not shared else 30 * len(graphs[0])) > AFFORDABLE:
        log.info(f"The fits are many and large, so only {metric} is measured. Ask for another with --metric.")
        others = ()
    others = tuple(name for name in others if tested or name != "dynamics")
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
