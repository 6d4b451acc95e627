"""Read, choose, estimate and assess, for Poisson observations."""

from collections.abc import Sequence

import numpy as np
from scipy.special import xlogy

from plds_cli import log
from plds_cli.errors import UsageError, naming
from plds_cli.inputs import limits
from plds_cli.inputs.counts import load_counts
from plds_cli.inputs.scans.series import Scan
from plds_cli.model.core.records import Array
from plds_cli.model.core.spectrum import full_spectrum
from plds_cli.model.core.start import start_model
from plds_cli.model.counts.estimator import estimate_counts, standardised_counts
from plds_cli.model.counts.records import CountModel
from plds_cli.model.selection.dimension import choose_dimension, leading_scree
from plds_cli.options.commands import FitOptions
from plds_cli.options.declare import flag
from plds_cli.results.fit import Fit
from plds_cli.steps.assess import common_fields
from plds_cli.steps.read import input_records

NOT_FOR_COUNTS = (
    "mask", "fwhm", "high_pass", "confounds", "confound_columns", "confound_strategy", "fd_threshold",
    "smoothness", "nodes", "node_names", "holdout", "melodic", "sweep", "sweep_a", "sweep_c",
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
    with naming(read.scans[0]):
        found = estimate_counts(
            model, timeline, start_model(data, scree.dim, spectrum), options, options.inference, log.progress
        )
    state, seen = found.state, read.counts[timeline.observed]
    mean, energy = seen.mean(axis=0), state.path.means.var(axis=0) * np.square(state.C).sum(axis=0)
    info = {
        "observations": "poisson",
        "variance_explained": 1 - _deviance(seen, found.rates[timeline.observed]) / _deviance(seen, mean),
        "variance_by_network": energy / energy.sum(),
        "scans": [str(path.absolute()) for path in read.scans],
        "input_mean": read.input_mean,
        "inputs": input_records(read.files),
    }
    return Fit(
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
