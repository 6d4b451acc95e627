"""From an estimate to a fit: z-maps, labels, the tested graph, variance explained, and what forecasts need."""

from typing import Any

import numpy as np

from plds_cli.inputs.dataset import Dataset
from plds_cli.inputs.files import scan_name
from plds_cli.inputs.masks.anatomy import rim, ventricles
from plds_cli.inputs.spaces import Grid
from plds_cli.model.core.course import Course, Estimate
from plds_cli.model.core.records import Array, Dynamics
from plds_cli.model.core.residuals import residuals_of
from plds_cli.model.forecast.forecaster import make_forecaster
from plds_cli.model.forecast.scoring import SvdBaseline
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.graph.scan import scan_graph
from plds_cli.model.networks.labels import Components, labelled, shares_inside, temporal_measures
from plds_cli.model.networks.reliability import reliability
from plds_cli.model.networks.zmaps import own_maps, z_maps
from plds_cli.options.commands import ScanOptions
from plds_cli.results.fit import Carpet, Fit, TrainingRun, probe_columns
from plds_cli.steps.choose import Plan

CARPET_ROWS = 150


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


def _removed(dataset: Dataset) -> Array:
    """(T, k) the regressors that cleaning took out, each run's in columns of its own."""
    from scipy.linalg import block_diag

    runs = zip(dataset.transforms, dataset.runs, dataset.data.timeline.lengths, strict=True)
    return block_diag(*(transform.design.rows(np.arange(n), run.confounds[:n]) for transform, run, n in runs))


def _artefact_regions(dataset: Dataset) -> dict[str, Array]:
    if not isinstance(dataset.space, Grid) or (outer := rim(dataset.space, dataset.index)) is None:
        return {}
    inner = ventricles(dataset.space, dataset.index)
    return {"rim": outer} | ({} if inner is None else {"ventricles": inner})


def _networks(dataset: Dataset, fitted: Estimate, plan: Plan) -> tuple[Array, Components]:
    """The z-maps, and the labels. The z-maps are made late, when the other steps have given their memory back."""
    data, series, regions = dataset.data, fitted.evidence.series, _artefact_regions(dataset)
    repeated = reliability(data, fitted.emission, series, shared=plan.scree is None)
    zmaps = z_maps(data, fitted.posterior.means, _removed(dataset))
    motions = [
        run.motion[:n] for run, n in zip(dataset.runs, data.timeline.lengths, strict=True) if run.motion is not None
    ]
    measures = {name: shares_inside(zmaps, region) for name, region in regions.items()}
    motion = np.concatenate(motions) if len(motions) == len(dataset.runs) else None
    measures |= temporal_measures(series, data.timeline, dataset.tr, motion)
    strengths = series[data.timeline.observed].var(axis=0) * fitted.evidence.J.diagonal()
    return zmaps, labelled(repeated, measures, strengths, plan.scree.above_noise if plan.scree else plan.above_noise)


def _carpet(dataset: Dataset, zmaps: Array) -> Carpet:
    rows = np.linspace(0, len(zmaps) - 1, min(len(zmaps), CARPET_ROWS)).astype(int)
    rows = rows[np.argsort(zmaps[rows].argmax(axis=1), kind="stable")]
    values, runs = dataset.data.Y[:, rows], zip(dataset.runs, dataset.data.timeline.lengths, strict=True)
    moved = [run.displacement[:n] for run, n in runs if run.displacement is not None]
    step = np.abs(values).max(axis=0) / 127
    return Carpet(
        rows,
        np.rint(values / step).astype(np.int8),
        step,
        np.concatenate(moved) if len(moved) == len(dataset.runs) else None,
    )


def assess(dataset: Dataset, fitted: Estimate, plan: Plan, options: ScanOptions) -> Fit:
    """The fit of one dataset, with as much of its record as the numbers give. See `described`."""
    data, emission, states = dataset.data, fitted.emission, fitted.posterior.means
    timeline, cleaned = data.timeline, sum(transform.rank for transform in dataset.transforms)
    residuals = residuals_of(data, emission.C, states)
    forecaster = make_forecaster(data, fitted, residuals, cleaned)
    zmaps, components = _networks(dataset, fitted, plan)
    moved = [run.displacement.mean() for run in dataset.runs if run.displacement is not None]
    has_own = plan.scree is None and len(zmaps) > zmaps.shape[1]
    counts = [timeline.observed[rows].sum() for rows in timeline.runs]
    norms = np.einsum("pd,pd->d", emission.C, emission.C, dtype=np.float64)
    energy = np.square(states[timeline.observed]).sum(axis=0) * norms
    info = {
        "observations": "gaussian",
        "variance_explained": 1 - residuals.sum_squares.sum() / data.sum_squares.sum(),
        "variance_by_network": energy / data.sum_squares.sum(),
        "scans": [str(run.source.path.absolute()) for run in dataset.runs],
        "confound_columns": [run.confound_names for run in dataset.runs],
        "name": dataset.runs[0].source.title or scan_name(dataset.runs[0].source.path),
        "scan_files": [[str(path.absolute()) for path in run.source.parts] for run in dataset.runs],
        "start_time": dataset.runs[-1].start,
        "mean_displacement": np.mean(moved) if moved else None,
        "input_mean": dataset.input_mean,
    } | ({"frame": plan.nodes.frame} if plan.nodes else {})
    return Fit(
        **common_fields(fitted.dynamics, fitted.course),
        C=emission.C,
        R=emission.R,
        states=states,
        loglik=fitted.posterior.loglik,
        zmaps=zmaps.astype(np.float32, copy=False),
        mean=np.average([transform.mean for transform in dataset.transforms], axis=0, weights=counts),
        index=dataset.index,
        space=dataset.space,
        timeline=timeline,
        info=info,
        tr=dataset.tr,
        background=dataset.background,
        runs=_training_runs(dataset),
        evidence=fitted.evidence,
        forecaster=forecaster,
        scree=plan.scree,
        sweep=plan.sweep,
        graph=scan_graph(TimeCourses(fitted.evidence.series, timeline, cleaned), options.fdr),
        nodes=plan.nodes.names if plan.nodes else (),
        components=components,
        carpet=_carpet(dataset, zmaps),
        svd=SvdBaseline(plan.start.maps(data).astype(np.float32, copy=False), plan.start.dynamics),
        own_maps=own_maps(data, states).astype(np.float32, copy=False) if has_own else None,
    )
