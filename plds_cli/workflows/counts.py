"""`plds fit --observations poisson`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.special import xlogy

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.imaging import limits
from plds_cli.imaging.counts import load_counts
from plds_cli.imaging.scans import Scan
from plds_cli.model.counts.estimator import estimate_counts, standardised_counts
from plds_cli.model.counts.records import CountModel
from plds_cli.model.dimension import choose_dimension, leading_scree
from plds_cli.model.estimator import start_model
from plds_cli.model.records import Array
from plds_cli.model.spectrum import full_spectrum
from plds_cli.options.commands import FitOptions
from plds_cli.options.declare import flag
from plds_cli.results.fit import Fit
from plds_cli.workflows.assembly import common_fields

NOT_FOR_COUNTS = (
    "mask", "fwhm", "high_pass", "confounds", "confound_columns", "confound_strategy", "fd_threshold",
    "smoothness", "holdout", "melodic", "sweep", "sweep_a", "sweep_c",
)  # fmt: skip


def count_dimension(scans: Sequence[Scan], options: FitOptions) -> int:
    read = load_counts(scans, options)
    data = standardised_counts(read.counts, read.timeline)
    return choose_dimension(data, full_spectrum(data)).dim


def _deviance(counts: Array, rates: Array) -> float:
    return float((xlogy(counts, counts / rates) - counts + rates).sum())


def fit_counts(scans: Sequence[Scan], options: FitOptions) -> tuple[Fit, list[Path]]:
    """The fit, and the files that were read."""
    for name in NOT_FOR_COUNTS:
        if getattr(options, name):
            raise UsageError(f"{flag(name)} does not apply to counts. Leave it out; regressors go in --covariates.")
    read = load_counts(scans, options)
    timeline, (T, n), data = read.timeline, read.counts.shape, standardised_counts(read.counts, read.timeline)
    spectrum, width = full_spectrum(data), read.covariates.shape[1] + n * options.history
    if isinstance(options.dim, int):
        scree = leading_scree(spectrum, options.dim)
    else:
        scree = choose_dimension(data, spectrum)
        log.info(f"Chose d = {scree.dim} from {scree.reason}. Set it with -d.")
    limits.check_memory(
        read.scans[0], 8 * (30 * T * (n + scree.dim**2) + 3 * n * (width + scree.dim) ** 2), "Use fewer bins or neurons"
    )
    model = CountModel(options.link, np.zeros(n), np.zeros((n, width)), options.history, read.counts, read.covariates)
    try:
        found = estimate_counts(
            model, timeline, start_model(data, scree.dim, spectrum), options, options.inference, log.progress
        )
    except PldsError as error:
        raise PldsError(f"{read.scans[0]}: {error}") from error
    state, seen = found.state, read.counts[timeline.observed]
    mean, energy = seen.mean(axis=0), state.path.means.var(axis=0) * np.square(state.C).sum(axis=0)
    info = {
        "observations": "poisson",
        "variance_explained": 1 - _deviance(seen, found.rates[timeline.observed]) / _deviance(seen, mean),
        "variance_by_network": energy / energy.sum(),
        "scans": [str(path.absolute()) for path in read.scans],
        "input_mean": read.input_mean,
    }
    fit = Fit(
        **common_fields(state.dynamics, found.course),
        C=state.C,
        R=mean,
        states=state.path.means,
        loglik=state.bound,
        zmaps=found.zmaps.astype(np.float32),
        mean=mean,
        index=read.index,
        space=read.space,
        timeline=timeline,
        info=info,
        tr=options.tr,
        scree=scree,
        counts=state.model,
    )
    return fit, read.files
