"""From an estimate to a finished fit and its folder. `fit`, `batch` and `group` all end here."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.imaging.bids import subject_and_session
from plds_cli.imaging.dataset import Dataset
from plds_cli.imaging.files import checksum, companions, scan_name
from plds_cli.imaging.spaces import Grid, Space, neighbours
from plds_cli.model.dynamics import spectral_radius
from plds_cli.model.em import MAX_ITER
from plds_cli.model.estimator import Course, Estimate
from plds_cli.model.forecast import make_forecaster
from plds_cli.model.records import Array, Dynamics
from plds_cli.model.residuals import loading_variances, residuals_of
from plds_cli.model.scoring import SvdBaseline
from plds_cli.model.start import SvdModel
from plds_cli.options.commands import ScanOptions
from plds_cli.options.groups import AUTO
from plds_cli.results import names
from plds_cli.results.fit import Fit, TrainingRun, probe_columns
from plds_cli.results.fit_folder import write_fit, write_report
from plds_cli.results.melodic import require_volume, write_melodic
from plds_cli.results.staging import replacing
from plds_cli.results.text import plain, provenance

# A network that stands on fewer volumes than this, by the participation ratio of its innovations, is one event.
SPIKE_VOLUMES = 5


def tied_voxels(name: object, space: Space, index: Array, options: ScanOptions) -> Array | None:
    """The pairs that smoothness ties. Also refuses the other option that needs a grid."""
    if isinstance(space, Grid):
        return neighbours(space, index) if options.smoothness else None
    if options.melodic:
        require_volume(name, space)
    if options.smoothness and options.smoothness != AUTO:
        raise PldsError(f"--smoothness needs neighbouring voxels, and {name} is {space}. Leave it out.")
    if options.smoothness:
        log.info(f"{name} has no neighbouring voxels, so --smoothness auto is 0.")
    return None


def input_records(files: Sequence[Path]) -> list[dict[str, str]]:
    return [{"path": str(path.absolute()), "sha256": checksum(path)} for file in files for path in companions(file)]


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
    return vars(dynamics) | penalties | {name: value for name, value in vars(course).items() if name != "penalties"}


def gaussian_fit(dataset: Dataset, fitted: Estimate, svd: SvdModel, zmaps: Array | None = None) -> Fit:
    """The fit of one dataset, with as much of its record as the numbers give. See `described`."""
    data, emission, states = dataset.data, fitted.emission, fitted.posterior.means
    timeline, cleaned = data.timeline, sum(transform.rank for transform in dataset.transforms)
    residuals = residuals_of(data, emission.C, states)
    if zmaps is None:
        zmaps = emission.C / np.sqrt(
            loading_variances(emission, fitted.posterior, timeline, residuals.autocorrelation, cleaned)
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
    }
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
        svd=SvdBaseline(svd.maps.astype(np.float32, copy=False), svd.dynamics),
    )


def _warn_of_doubts(fit: Fit, options: ScanOptions) -> None:
    timeline, radius = fit.timeline, spectral_radius(fit.A)
    if fit.stop_reason == MAX_ITER and options.tol:
        log.warn(f"The fit had not converged after {options.max_iter} iterations. Raise --max-iter.")
    if radius >= 1:
        log.warn(f"A has spectral radius {radius:.3f}: it is unstable, and long forecasts diverge. Look for drift.")
    if len(timeline.pairs) < 3 * fit.dim:
        log.warn(f"{len(timeline.pairs)} transitions are few for {fit.dim} networks. Read the graph with caution.")
    if timeline.observed.mean() < 0.5:
        log.warn(f"Only {timeline.n_observed} of {len(fit.states)} volumes are left after censoring.")
    energy = np.square(fit.states[timeline.observed])
    spiky = energy.sum(axis=0) ** 2 < SPIKE_VOLUMES * np.square(energy).sum(axis=0)
    if spiky.any() and timeline.n_observed > 10 * SPIKE_VOLUMES:
        listed = ", ".join(np.array(names.networks(fit.dim))[spiky][:8])
        log.warn(f"{listed}: the time course is mostly a few volumes, which suggests an artefact. See --censor.")


def described(fit: Fit, options: ScanOptions, warnings: list[str], **known: Any) -> Fit:
    """Check the fit, and complete its record. `known` gives `inputs` and overrides the name, subject and session."""
    if not all(np.isfinite(array).all() for array in (fit.A, fit.C, fit.R, fit.states, fit.zmaps, fit.loglik)):
        raise PldsError(f"The fit of {fit.info['scans'][0]} is not finite. Try a smaller -d, or --standardize.")
    _warn_of_doubts(fit, options)
    name = scan_name(fit.info["scans"][0])
    subject, session = subject_and_session(fit.info["scans"][0])
    info = {
        "name": name,
        "subject": subject,
        "session": session,
        "dim": fit.dim,
        "n_voxels": len(fit.C),
        "n_volumes": len(fit.states),
        "n_censored": len(fit.states) - fit.timeline.n_observed,
        "run_lengths": fit.timeline.lengths,
        "tr": fit.tr,
        "lambda_a": fit.lambda_a,
        "lambda_c": fit.lambda_c,
        "smoothness": fit.smoothness,
        "warm_up_iterations": len(fit.warm_up),
        "iterations": len(fit.objective),
        "stop_reason": fit.stop_reason,
        "objective": fit.objective[-1],
        "loglik": fit.loglik,
        "edges": np.count_nonzero(fit.A) - np.count_nonzero(fit.A.diagonal()),
        "spectral_radius": spectral_radius(fit.A),
        "directory": Path.cwd(),
    }
    known = {key: value for key, value in known.items() if value is not None}
    return replace(fit, info=plain(info | fit.info | known | provenance(options, warnings)))


def write_extras(folder: Path, fit: Fit, options: ScanOptions) -> None:
    if options.melodic:
        with replacing(folder / names.MELODIC) as stage:
            write_melodic(stage, fit)
    if options.report:
        from plds_cli.report.fit_page import fit_page

        write_report(folder, fit, fit_page(fit))


def write_products(folder: Path, fit: Fit, options: ScanOptions) -> None:
    write_fit(folder, fit)
    if fit.sweep:
        from plds_cli.report.charts import save, sweep_chart

        save(sweep_chart(fit.sweep), folder / names.SWEEP_PLOT)
    write_extras(folder, fit, options)
