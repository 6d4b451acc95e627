"""Open a group for a contrast: from the measures that it kept, or by measuring its fits."""

import json
from pathlib import Path

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.masks.grids import locate
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.population.connectomes import connectomes_of
from plds_cli.results import names
from plds_cli.results.disk_list import DiskList
from plds_cli.results.fit import time_courses
from plds_cli.results.maps import MapWriter
from plds_cli.results.measures import Measures, fit_folders, has_measures, kept_of, read_connectomes, read_measures
from plds_cli.results.model_file import load_fit, opened_model
from plds_cli.study.contrast.own_maps import GroupScans


def _node_lists(paths: list[Path]) -> list[list[str]]:
    """Return each fit's nodes, once the fits are known to be in one frame. Some may lack some of its nodes."""
    listed, frames = list[list[str]](), set()
    for path in paths:
        with opened_model(path) as file:
            record = json.loads(file["info"][()])
        listed.append(record.get("nodes") or names.networks(record["dim"]))
        frames.add(record.get("frame"))
        if None in frames or len(frames) > 1 or not set(listed[-1]) & set(listed[0]):
            raise PldsError(
                f"{path} does not have the same networks as the other fits, so their edges cannot be compared. "
                "Fit the scans with 'plds group'."
            )
    return listed


def _all_nodes(listed: list[list[str]]) -> list[str]:
    """Return every name, each after the one that it follows in the first list that has it."""
    nodes = max(listed, key=len).copy()
    for own in listed:
        for k in sorted(map(own.index, set(own) - set(nodes))):
            nodes.insert(nodes.index(own[k - 1]) + 1 if k else 0, own[k])
    return nodes


def _measured(folder: Path, paths: list[Path]) -> GroupScans:
    listed = _node_lists(paths)
    nodes = _all_nodes(listed)
    place = {name: k for k, name in enumerate(nodes)}
    columns = [np.array([place[name] for name in own]) for own in listed]
    fullest = int(np.argmax([len(own) for own in columns]))
    first, courses, votes, records = load_fit(paths[fullest]), DiskList[TimeCourses](), np.zeros(len(nodes)), []
    common, C = first.index, np.zeros((len(first.C), len(nodes)))
    C[:, columns[fullest]] = first.C
    for path, own in zip(paths, columns, strict=True):
        fit = load_fit(path)
        records.append(kept_of(fit.info) | {"name": names.fit_name(path)})
        courses.append(time_courses(fit).placed(own, len(nodes)))
        votes[own] += (fit.components.artefacts if fit.components else 0) - 0.5
        places = locate(first.space, fit.space, fit.index)
        same = fit.own_maps is not None and places is not None and np.array_equal(places, fit.index)
        common = np.intersect1d(common, fit.index if same else fit.index[:0], assume_unique=True)
        log.progress("Reading", len(records), len(paths))
    voxels = MapWriter(first.space, first.index)
    measures = Measures(
        tuple(nodes), first.info["frame"], False, voxels, C, votes > 0, common, records, first.background
    )
    return GroupScans(folder, measures, connectomes_of(courses, log.progress))


def read_group(folder: Path) -> GroupScans:
    """Return the scans of a folder that `group`, or `batch` with `--nodes`, made in any release."""
    paths = fit_folders(folder)
    if has_measures(folder):
        measures = read_measures(folder)
        if measures.light and not measures.jackknifed:
            log.warn(
                f"{folder} was made by plds 0.3 with --light, so its lagged weights keep a bias that follows a scan's "
                "length. Where the effect goes with length, do not trust its lagged edges: run 'plds group' again."
            )
        # A user may have taken fits out of the folder, or put some in.
        same = {record["name"] for record in measures.records} == set(map(names.fit_name, paths))
        if measures.light or (same and measures.jackknifed):
            return GroupScans(folder, measures, read_connectomes(folder))
    if len(paths) < 2:
        raise PldsError(
            f"{folder} is not the folder of a group: it holds {len(paths)} fits. Make one with 'plds group'."
        )
    return _measured(folder, paths)
