"""What a fit's page shows of the responses to a task."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.networks.responses import USUAL_TR
from plds_cli.report import sketches
from plds_cli.results.fit import Fit
from plds_cli.results.fit_folder import response_columns

WINDOW = -10, 30  # seconds around the rise of an input
MOST_ROWS, MOST_CURVES = 500, 24


@dataclass(frozen=True)
class TaskSection:
    rows: list[dict[str, Any]]  # of responses.tsv, the clearest first
    curves: list[sketches.Curve]


def _mean_response(fit: Fit, network: int, source: int) -> tuple[Array, Array] | None:
    """Return the volumes around an input's rises, and the network's standardised time course averaged over them."""
    timeline, step = fit.timeline, fit.tr or USUAL_TR
    lags, epochs = np.arange(round(WINDOW[0] / step), round(WINDOW[1] / step) + 1), []
    series = np.where(timeline.observed, (fit.evidence.series if fit.evidence else fit.states)[:, network], np.nan)
    series = (series - np.nanmean(series)) / np.nanstd(series)
    for rows in timeline.runs:
        u, padded = timeline.inputs[rows, source], np.r_[series[rows], np.nan]
        for rise in 1 + np.flatnonzero(np.diff((u > u.min() + np.ptp(u) / 2).astype(int)) > 0):
            epochs.append(padded[np.clip(rise + lags, -1, len(u))])
    counts = np.isfinite(epochs).sum(axis=0) if epochs else np.zeros(len(lags))
    return (lags[counts > 0], np.nansum(epochs, axis=0)[counts > 0] / counts[counts > 0]) if counts.any() else None


def task_section(fit: Fit) -> TaskSection | None:
    """Return the table, and a curve for the clearest input of each network that responds."""
    if not fit.responses:
        return None
    columns, p = response_columns(fit, fit.responses), np.nan_to_num(fit.responses.p, nan=2)
    listed = {key: np.asarray(values).tolist() for key, values in columns.items()}
    rows = [{key: values[k] for key, values in listed.items()} for k in np.argsort(p.ravel())[:MOST_ROWS]]
    curves, inputs = [], list(fit.info["input_mean"])
    for network in np.argsort(p.min(axis=1))[:MOST_CURVES]:
        source = int(p[network].argmin())
        if fit.responses.q[network, source] <= fit.fdr and (found := _mean_response(fit, network, source)):
            title, across = f"{fit.node_names[network]}, {inputs[source]}", "seconds" if fit.tr else "volumes"
            curves.append(sketches.curve(title, across, "standard deviations", found[0] * (fit.tr or 1), found[1], 0))
    return TaskSection(rows, curves)
