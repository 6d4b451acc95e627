"""As much of each fit as a comparison needs, on the voxels and nodes that all of them have."""

from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.bids import subject_and_session
from plds_cli.inputs.files import is_table, scan_name
from plds_cli.inputs.masks.grids import locate, require_same
from plds_cli.inputs.spaces import Space
from plds_cli.inputs.tables.table import read_table
from plds_cli.model.comparison.dynamics import moments
from plds_cli.model.core.records import Array, Emission
from plds_cli.results import names
from plds_cli.results.fit import Fit
from plds_cli.results.maps import MapWriter
from plds_cli.results.measures import fit_folders, has_measures, read_measures, rows_of
from plds_cli.results.model_file import load_fit, model_path

SAMPLE = 1000  # voxels at which a fit is compared outside the span of its maps


@dataclass(frozen=True)
class Maps:
    space: Space
    index: Array
    C: Array
    R: Array
    covariance: Array  # of the states


@dataclass(frozen=True)
class Entry:
    """A plain matrix has only A."""

    path: Path
    name: str
    A: Array
    info: dict[str, Any]
    Q: Array
    maps: Maps | None = None
    moments: Array | None = None  # of the states, in the units of maps of unit norm
    outside: Maps | None = None  # on some voxels: C is the covariance of their residuals with those states

    @property
    def nodes(self) -> list[str]:
        return self.info.get("nodes") or names.networks(len(self.A))

    def of_nodes(self, kept: list[int]) -> "Entry":
        block, info = np.ix_(kept, kept), self.info | {"nodes": [self.nodes[k] for k in kept]}
        maps, outside = (
            m and replace(m, C=m.C[:, kept], covariance=m.covariance[block]) for m in (self.maps, self.outside)
        )
        own = None if self.moments is None else self.moments[:, kept][:, :, kept]
        return replace(self, A=self.A[block], Q=self.Q[block], info=info, maps=maps, moments=own, outside=outside)


def outside_of(
    voxels: MapWriter, emission: Emission, own_maps: Array | None, seen: Array, covariance: Array
) -> Maps | None:
    """Return the covariance of some voxels' residuals with the states, of which `seen` are the observed ones."""
    if own_maps is None:
        return None
    C, some = emission.C, slice(None, None, 1 + len(emission.C) // SAMPLE)
    left = (own_maps[some] / seen.std(axis=0) - C[some]) / np.linalg.norm(C, axis=0)
    return Maps(voxels.space, voxels.index[some], (left @ covariance).astype(np.float32), emission.R[some], covariance)


def light_entry(path: Path, record: dict[str, Any], own: Array, outside: Maps | None) -> Entry:
    """Return a scan of a `--light` group, which has its moments and no A."""
    blank = np.broadcast_to(0.0, own.shape[1:])
    return Entry(path, record["name"], blank, record | {"light": True}, blank, None, own, outside)


def group_entries(folder: Path) -> list[Entry]:
    """Return the scans of a group's folder."""
    if not has_measures(folder) or (measures := read_measures(folder)).scales is None:
        return [read_entry(path) for path in fit_folders(folder)]
    entries, stored = [], rows_of(folder, names.MOMENTS)
    for k, (record, sd) in enumerate(zip(measures.records, measures.scales, strict=True)):
        has = np.flatnonzero(np.isfinite(sd))
        own = stored[k][:, has][:, :, has] * np.outer(sd[has], sd[has])
        outside = (
            Maps(measures.voxels.space, **vars(measures.outside[k]), covariance=own[0]) if measures.outside else None
        )
        known = {"frame": measures.frame, "nodes": [measures.nodes[node] for node in has]}
        entries.append(light_entry(folder / names.fit_folder(record["name"]), record | known, own, outside))
    return entries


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
    maps = Maps(fit.space, fit.index, fit.C, fit.R, fit.states.T @ fit.states / len(fit.states)) if with_maps else None
    own = moments(fit.states * np.linalg.norm(fit.C, axis=0), fit.timeline)
    seen = fit.states[fit.timeline.observed]
    outside = outside_of(MapWriter(fit.space, fit.index), fit.emission, fit.own_maps, seen, own[0])
    return Entry(path, names.fit_name(path), fit.A, fit.info, fit.Q, maps, own, outside)


def common_outside(entries: list[Entry]) -> Array | None:
    """(scans, voxels, d) in units of the voxels' mean noise, where all the fits have it on the same voxels."""
    parts = [entry.outside for entry in entries if entry.outside]
    places = [found for part in parts if (found := locate(parts[0].space, part.space, part.index)) is not None]
    if len(places) < len(entries) or len(common := reduce(np.intersect1d, places)) <= len(entries[0].A):
        return None
    own = [
        (part, np.intersect1d(place, common, return_indices=True)[1]) for part, place in zip(parts, places, strict=True)
    ]
    return (
        np.array([part.C[rows] for part, rows in own])
        / np.sqrt(np.mean([part.R[rows] for part, rows in own], axis=0))[:, None]
    )


def on_common_nodes(entries: list[Entry]) -> list[Entry]:
    """Fits on the same given nodes may each have dropped some, or have a table's columns in another order."""
    own = [entry.nodes for entry in entries]
    everywhere = set(own[0]).intersection(*own)
    common = [name for name in own[0] if name in everywhere]
    if not common:
        raise PldsError("The fits have no node name in common. Fit them with the same --node-names.")
    if len(common) < max(map(len, own)):
        log.warn(f"Comparing the {len(common)} nodes common to all fits, of up to {max(map(len, own))}.")
    return [
        entry if listed == common else entry.of_nodes([listed.index(name) for name in common])
        for entry, listed in zip(entries, own, strict=True)
    ]


def on_common_voxels(entries: list[Entry], shared: bool) -> list[Maps]:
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
