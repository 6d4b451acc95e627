"""From an estimate to a fit: z-maps, the tested graph, variance explained, and what forecasts need."""

from typing import Any

import numpy as np

from plds_cli.inputs.dataset import Dataset
from plds_cli.model.core.course import Course, Estimate
from plds_cli.model.core.records import Array, Dynamics
from plds_cli.model.core.residuals import residuals_of
from plds_cli.model.forecast.forecaster import make_forecaster
from plds_cli.model.forecast.scoring import SvdBaseline
from plds_cli.model.graph.scan import graph_of
from plds_cli.model.networks.zmaps import free_emission, loading_variances
from plds_cli.options.commands import ScanOptions
from plds_cli.results.fit import Fit, TrainingRun, probe_columns
from plds_cli.steps.choose import Plan


def _training_runs(dataset: Dataset) -> list[TrainingRun]:
    Y, timeline, runs = dataset.data.Y, dataset.data.timeline, []
    columns = probe_columns(Y.shape[1])
    for k, (cleaning, rows) in enumerate(zip(dataset.transforms, timeline.runs, strict=True)):
        seen, confounds = timeline.observed[rows], dataset.runs[k].confounds[: timeline.lengths[k]]
        X, last = cleaning.design.rows(np.arange(len(seen)), confounds), Y[rows][np.flatnonzero(seen)[-1]]
        probes = np.where(
            seen[:, None], X @ cleaning.coefficients[:, columns] + cleaning.scale[columns] * Y[rows, columns], np.nan
        )
        input_drift = dataset.input_drifts[k] if dataset.input_drifts else np.zeros((X.shape[1], 0))
        runs.append(TrainingRun(cleaning, confounds, input_drift, last.astype(np.float64), probes))
    return runs


def common_fields(dynamics: Dynamics, course: Course) -> dict[str, Any]:
    """The fields of a Fit that do not depend on the kind of observations."""
    penalties = {name: getattr(course.penalties, name) for name in ("lambda_a", "lambda_c", "smoothness")}
    return (
        vars(dynamics)
        | {"Q": dynamics.noise}
        | penalties
        | {name: value for name, value in vars(course).items() if name != "penalties"}
    )


def assess(dataset: Dataset, fitted: Estimate, plan: Plan, options: ScanOptions, zmaps: Array | None = None) -> Fit:
    """The fit of one dataset, with as much of its record as the numbers give. See `described`."""
    data, emission, states = dataset.data, fitted.emission, fitted.posterior.means
    timeline, cleaned = data.timeline, sum(transform.rank for transform in dataset.transforms)
    residuals = residuals_of(data, emission.C, states)
    if zmaps is None:
        held = plan.nodes or (options.rotation == "oblique" and not fitted.course.penalties.smoothness)
        free = free_emission(data, fitted.posterior) if held else emission
        zmaps = free.C / np.sqrt(
            loading_variances(free, fitted.posterior, timeline, residuals.autocorrelation, cleaned)
        )
    counts = [timeline.observed[rows].sum() for rows in timeline.runs]
    energy = np.square(states[timeline.observed]).sum(axis=0) * np.einsum("pd,pd->d", emission.C, emission.C)
    info = {
        "observations": "gaussian",
        "variance_explained": 1 - residuals.sum_squares.sum() / data.sum_squares.sum(),
        "variance_by_network": energy / data.sum_squares.sum(),
        "scans": [str(run.source.path.absolute()) for run in dataset.runs],
        "confound_columns": [run.confound_names for run in dataset.runs],
        "input_mean": dataset.input_mean,
    } | ({"frame": plan.nodes.frame} if plan.nodes else {})
    return Fit(
        **common_fields(fitted.dynamics, fitted.course),
        C=emission.C,
        R=emission.R,
        states=states,
        loglik=fitted.posterior.loglik,
        zmaps=zmaps.astype(np.float32),
        mean=np.average([transform.mean for transform in dataset.transforms], axis=0, weights=counts),
        index=dataset.index,
        space=dataset.space,
        timeline=timeline,
        info=info,
        tr=dataset.tr,
        background=dataset.background,
        runs=_training_runs(dataset),
        evidence=fitted.evidence,
        forecaster=make_forecaster(data, fitted, residuals, cleaned),
        svd=SvdBaseline(plan.start.maps.astype(np.float32, copy=False), plan.start.dynamics),
        scree=plan.scree,
        sweep=plan.sweep,
        graph=graph_of(fitted.evidence.series, timeline, cleaned, options.fdr),
        nodes=plan.nodes.names if plan.nodes else (),
    )
