"""The page of `compare`, `batch` and `group`."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from plds_cli.model.comparison.retest import outlying
from plds_cli.report.gallery import Gallery
from plds_cli.report.graph_section import GraphSection
from plds_cli.report.html import render
from plds_cli.results import names
from plds_cli.results.comparison import Comparison

COLUMNS = {
    "subject": "Subject",
    "session": "Session",
    "dim": "d",
    "n_volumes": "Volumes",
    "n_censored": "Censored",
    "variance_explained": "Variance explained",
    "edges": "Edges",
    "spectral_radius": "Spectral radius",
    "distance": "Mean distance",
}
CHECKED = ("n_censored", "variance_explained", "edges", "spectral_radius", "distance")


@dataclass(frozen=True)
class GroupSection:
    gallery: Gallery
    graph: GraphSection
    effects: list[dict[str, Any]]  # the subjects' values of each supported edge


def _outliers(rows: list[dict[str, Any]]) -> list[list[str]]:
    marks = {key: outlying(np.array([row.get(key) for row in rows], float)) for key in CHECKED}
    return [[key for key in CHECKED if marks[key][i]] for i in range(len(rows))]


def standing_out(rows: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """Each such scan's name, and its outlying figures."""
    return [
        (row["name"], ", ".join(f"{COLUMNS[key].lower()} {row[key]:.3g}" for key in keys))
        for row, keys in zip(rows, _outliers(rows), strict=True)
        if keys
    ]


def study_page(
    title: str,
    folder: Path,
    scans: list[dict[str, Any]],
    comparison: Comparison | None,
    warnings: list[str],
    group: GroupSection | None = None,
) -> bytes:
    """`scans` are rows of a summary, each with the `folder` of its fit. The page is to stand in `folder`."""
    rows, pictures = [dict(scan) for scan in scans], []
    if comparison:
        from plds_cli.report import charts

        means = comparison.distances[comparison.metric].sum(axis=1) / (len(comparison.fits) - 1)
        for row, mean in zip((row for row in rows if row.get("status") != "failed"), means.tolist(), strict=True):
            row["distance"] = mean
        pictures = [("Distances between all pairs of scans", charts.heat_map(comparison))]
        if comparison.identification:
            pictures.append(("Distances within and between subjects", charts.within_between_chart(comparison)))
    for row, marked in zip(rows, _outliers(rows), strict=True):
        report = row["folder"] / names.REPORT
        row["link"] = quote(os.fsencode(os.path.relpath(report, folder))) if report.is_file() else None
        row["outliers"] = marked
    return render(
        "study.html",
        title=title,
        warnings=warnings,
        rows=rows,
        columns={key: heading for key, heading in COLUMNS.items() if any(row.get(key) is not None for row in rows)},
        comparison=comparison,
        pictures=pictures,
        group=group,
        gallery=group and group.gallery,
        unusual=standing_out(rows),
    )
