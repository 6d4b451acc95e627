"""What the pages of a fit and of a group show of the responses to a task."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.networks.responses import CURVE_SECONDS, USUAL_TR, mean_curves
from plds_cli.report import sketches
from plds_cli.results import names
from plds_cli.results.fit import Fit
from plds_cli.results.fit_folder import fit_responses
from plds_cli.results.group import Group
from plds_cli.results.text import Columns

MOST_ROWS, MOST_CURVES = 500, 24


@dataclass(frozen=True)
class TaskSection:
    rows: list[dict[str, Any]]  # of responses.tsv, the clearest first
    curves: list[sketches.Curve]
    supported: int
    total: int
    fdr: float


def clearest_rows(columns: Columns) -> list[dict[str, Any]]:
    """Return the first rows of `responses.tsv` in order of p, each with its place `k`."""
    listed = {key: np.asarray(values).tolist() for key, values in columns.items()}
    order = np.argsort(np.nan_to_num(np.array(listed["p"], float), nan=2), kind="stable")[:MOST_ROWS]
    return [{key: values[k] for key, values in listed.items()} | {"k": int(k)} for k in order]


def _section(
    columns: Columns, titles: Sequence[str], fdr: float, curves: Array, bands: Array | None, tr: float | None
) -> TaskSection:
    """A scan's curves are drawn where they are supported. A group's have a band, which speaks for itself."""
    rows, drawn = clearest_rows(columns), []
    times, across = (CURVE_SECONDS, "seconds") if tr else (CURVE_SECONDS / USUAL_TR, "volumes")
    for row in rows:
        node, source = place = divmod(row["k"], len(columns["p"]) // len(titles))
        if source < curves.shape[1] and (row["supported"] or bands is not None) and np.isfinite(curves[place]).any():
            drawn.append((place, f"{titles[node]}, {row['input']}"))
    pictures = [
        sketches.banded(
            title, across, "standard deviations", times, curves[place], None if bands is None else bands[place]
        )
        for place, title in sorted(drawn[:MOST_CURVES])
    ]
    return TaskSection(rows, pictures, int(np.sum(columns["supported"])), len(columns["p"]), fdr)


def task_section(fit: Fit) -> TaskSection | None:
    if not fit.responses:
        return None
    curves = mean_curves(fit.evidence.series if fit.evidence else fit.states, fit.timeline, fit.tr)
    return _section(fit_responses(fit), fit.node_names, fit.fdr, curves, None, fit.tr)


def group_task_section(group: Group, titles: Sequence[str]) -> TaskSection | None:
    if not (responses := group.measures.responses):
        return None
    tr = group.measures.records[0]["tr"]
    return _section(group.tables[names.RESPONSES], titles, group.fdr, responses.curves, responses.bands, tr)
