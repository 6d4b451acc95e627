"""Read, choose, estimate and assess, for Poisson observations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from plds_cli import log
from plds_cli.errors import PldsError, UsageError, naming
from plds_cli.inputs import limits
from plds_cli.inputs.counts import load_counts
from plds_cli.inputs.masks.grids import require_same
from plds_cli.inputs.scans.series import Scan
from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.core.settings import Settings
from plds_cli.model.core.spectrum import full_spectrum
from plds_cli.model.counts.estimator import estimate_counts, standardised_counts
from plds_cli.model.counts.records import CountModel
from plds_cli.model.selection.dimension import choose_dimension
from plds_cli.options.commands import FitOptions, PredictOptions
from plds_cli.options.declare import flag
from plds_cli.options.groups import SPARSE
from plds_cli.results.fit import Fit
from plds_cli.steps.assess import common_fields
from plds_cli.steps.choose import starting_point
from plds_cli.steps.read import input_records

NOT_FOR_COUNTS = (
    "mask", "fwhm", "high_pass", "confounds", "confound_columns", "confound_strategy", "fd_threshold",
    "smoothness", "nodes", "node_names", "column_atlas", "column_names",
    "holdout", "melodic", "sweep", "sweep_a", "sweep_c", "run_lengths", "onsets_from", "onset_units",
)  # fmt: skip


def count_dimension(scans: Sequence[Scan], options: FitOptions) -> int:
    read = load_counts(scans, options)
    data = standardised_counts(read.counts, read.timeline)
    return choose_dimension(data, full_spectrum(data)).dim


def _deviance(counts: Array, rates: Array) -> float:
    return float((xlogy(counts, counts / rates) - counts + rates).sum())


def fit_counts(scans: Sequence[Scan], options: FitOptions) -> Fit:
    for name in NOT_FOR_COUNTS:
        if getattr(options, name):
            raise UsageError(f"{flag(name)} does not apply to counts. Leave it out; regressors go in --covariates.")
    if options.maps == SPARSE:
        raise UsageError("--maps sparse does not apply to counts, whose loadings are signed. Leave it out.")
    read = load_counts(scans, options)
    timeline, (T, n), data = read.timeline, read.counts.shape, standardised_counts(read.counts, read.timeline)
    with naming(read.scans[0]):
        start, scree = starting_point(read.scans[0], data, options.dim)
    width = read.covariates.shape[1] + n * options.history
    limits.check_memory(
        read.scans[0], 8 * (30 * T * (n + scree.dim**2) + 3 * n * (width + scree.dim) ** 2), "Use fewer bins or neurons"
    )
    model = CountModel(options.link, np.zeros(n), np.zeros((n, width)), options.history, read.counts, read.covariates)
    with naming(read.scans[0]):
        fitted = estimate_counts(model, data, start, Settings.of(options), options.inference, log.progress)
    state, seen = fitted.state, read.counts[timeline.observed]
    mean, energy = seen.mean(axis=0), state.path.means.var(axis=0) * np.square(state.C).sum(axis=0)
    info = {
        "observations": "poisson",
        "variance_explained": 1 - _deviance(seen, fitted.rates[timeline.observed]) / _deviance(seen, mean),
        "variance_by_network": energy / energy.sum(),
        "scans": [str(path.absolute()) for path in read.scans],
        "input_mean": read.input_mean,
        "inputs": input_records(read.files),
    }
    return Fit(
        **common_fields(state.dynamics, fitted.trace),
        C=state.C,
        R=mean,
        states=state.path.means,
        loglik=state.bound,
        zmaps=fitted.zmaps.astype(np.float32),
        mean=mean,
        index=read.index,
        space=read.space,
        timeline=timeline,
        info=info,
        tr=options.tr,
        scree=scree,
        counts=state.model,
    )


def unseen_counts(fit: Fit, options: PredictOptions) -> tuple[CountModel, Timeline]:
    """The fit's rates, with the counts and covariates of the scan to score."""
    assert fit.counts
    files = {name: getattr(options, name) for name in ("censor", "censor_marks", "inputs", "covariates")}
    for name in ("inputs", "covariates"):
        if bool(files[name]) != bool(fit.info["options"][name]):
            advice = "was made with them. Give this scan's" if fit.info["options"][name] else "has none. Leave them out"
            raise PldsError(f"{flag(name)}: the fit {advice}.")
    dropped, scan = options.drop_first or fit.info["options"]["drop_first"], str(options.scan)
    with log.muted():
        read = load_counts([scan], FitOptions(**files, drop_first=dropped, tr=options.tr or fit.tr))
    whole = np.zeros((len(read.counts), read.space.size))
    whole[:, read.index] = read.counts
    counts = whole[:, require_same(scan, read.space, f"the fit of {fit.info['name']}", fit.space, fit.index)]
    if np.array_equal(counts, fit.counts.counts):
        raise PldsError(f"The fit has seen all of {scan}, so a score would flatter it. Give other trials.")
    means = fit.info["input_mean"]
    if list(read.input_mean) != list(means) or read.covariates.shape[1] != fit.counts.covariates.shape[1]:
        raise PldsError(f"The inputs or covariates of {scan} are not the fit's columns. Give the same, in that order.")
    shift = np.array(list(read.input_mean.values())) - list(means.values())
    timeline = replace(read.timeline, inputs=read.timeline.inputs + shift)
    return replace(fit.counts, counts=counts, covariates=read.covariates), timeline
