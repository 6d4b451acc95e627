"""The page of `compare`, `batch` and `group`."""

import os
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from plds_cli.model.comparison.retest import outlying
from plds_cli.report import charts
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


def study_page(
    title: str,
    folder: Path,
    scans: list[dict[str, Any]],
    comparison: Comparison | None,
    warnings: list[str],
    graph: GraphSection | None = None,
) -> bytes:
    """`scans` are rows of a summary, each with the `folder` of its fit. The page is to stand in `folder`."""
    rows, pictures = [dict(scan) for scan in scans], []
    if comparison:
        means = comparison.distances[comparison.metric].sum(axis=1) / (len(comparison.fits) - 1)
        for row, mean in zip((row for row in rows if row.get("status") != "failed"), means.tolist(), strict=True):
            row["distance"] = mean
        pictures = [("Distances between all pairs of scans", charts.heat_map(comparison))]
        if comparison.identification:
            pictures.append(("Distances within and between subjects", charts.within_between_chart(comparison)))
    marks = {key: outlying(np.array([row.get(key) for row in rows], float)) for key in CHECKED}
    for i, row in enumerate(rows):
        report = row["folder"] / names.REPORT
        row["link"] = quote(os.fsencode(os.path.relpath(report, folder))) if report.is_file() else None
        row["outliers"] = [key for key in CHECKED if marks[key][i]]
    return render(
        "study.html",
        title=title,
        warnings=warnings,
        rows=rows,
        columns={key: heading for key, heading in COLUMNS.items() if any(row.get(key) is not None for row in rows)},
        comparison=comparison,
        pictures=pictures,
        graph=graph,
    )
