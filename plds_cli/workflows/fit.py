"""`plds fit`."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.imaging.dataset import Dataset, load_dataset, with_inputs
from plds_cli.imaging.scans import Scan
from plds_cli.model.blocks import threads_in_use
from plds_cli.model.dimension import Dimension, choose_dimension, leading_scree
from plds_cli.model.estimator import estimate, start_model
from plds_cli.model.spectrum import Spectrum, full_spectrum, leading_spectrum
from plds_cli.model.sweep import sweep_penalties
from plds_cli.options.commands import FitOptions, ScanOptions
from plds_cli.options.declare import flag
from plds_cli.options.groups import AUTO
from plds_cli.results.fit import Fit
from plds_cli.results.staging import Destination
from plds_cli.workflows.assembly import described, gaussian_fit, input_records, tied_voxels, write_products
from plds_cli.workflows.config import configured

COUNTS_ONLY = ("link", "inference", "covariates", "history")


def as_list(items: Any) -> list[Any]:
    """One path or array, or several."""
    return [items] if isinstance(items, str | os.PathLike | np.ndarray) else list(items)


def files_named(options: ScanOptions) -> list[str]:
    """The input files among the options."""
    lists = (options.confounds, options.censor, options.inputs, getattr(options, "covariates", ()), [options.mask])
    return [name for names in lists for name in names if name and name != AUTO]


def read_dataset(scans: Sequence[Scan], options: ScanOptions) -> Dataset:
    dim = options.dim if isinstance(options.dim, int) else 0
    return with_inputs(load_dataset(scans, options, options, options.holdout, options.precision, dim), options.inputs)


def _dimension(dataset: Dataset, dim: int | str) -> tuple[Spectrum, Dimension]:
    if isinstance(dim, int):
        spectrum = leading_spectrum(dataset.data, dim + 1)
        return spectrum, leading_scree(spectrum, dim)
    spectrum = full_spectrum(dataset.data)
    scree = automatic_dimension(dataset, spectrum)
    log.info(f"Chose d = {scree.dim} from {scree.reason}. Set it with -d.")
    return spectrum, scree


def automatic_dimension(dataset: Dataset, spectrum: Spectrum) -> Dimension:
    found = choose_dimension(dataset.data, spectrum)
    if found.only_noise:
        log.warn(f"{dataset.name}: no component stands above the noise, so any network found may be chance.")
    return found


def _fit_gaussian(dataset: Dataset, options: FitOptions) -> Fit:
    data, pairs = dataset.data, tied_voxels(dataset.name, dataset.space, dataset.index, options)
    spectrum, scree = _dimension(dataset, options.dim)
    sweep = None
    try:
        svd = start_model(data, scree.dim, spectrum)
        if options.sweep or (options.sweep is None and options.sweep_a + options.sweep_c):
            sweep = sweep_penalties(data, scree.dim, options, (options.sweep_a, options.sweep_c), pairs, log.progress)
            options = replace(options, lambda_a=sweep.lambda_a[sweep.best], lambda_c=sweep.lambda_c[sweep.best])
            log.info(f"The sweep chose lambda_a = {options.lambda_a:.4g} and lambda_c = {options.lambda_c:.4g}.")
        fitted = estimate(data, svd, options, pairs, log.progress)
    except PldsError as error:
        raise PldsError(f"{dataset.name}: {error}") from error
    return replace(gaussian_fit(dataset, fitted, svd), scree=scree, sweep=sweep)


def fit_scans(scans: Sequence[Scan], options: FitOptions, warnings: list[str], **known: Any) -> Fit:
    if options.observations == "poisson":
        from plds_cli.workflows.counts import fit_counts

        result, files = fit_counts(scans, options)
        return described(result, options, warnings, inputs=input_records(files), **known)
    for name in COUNTS_ONLY:
        if getattr(options, name) != getattr(FitOptions, name):
            raise UsageError(f"{flag(name)} is for counts. Add --observations poisson, or leave it out.")
    dataset = read_dataset(scans, options)
    if len(scans) > 1:
        log.info(f"The {len(scans)} scans were pooled as runs of one subject. 'plds batch' fits them apart.")
    with ThreadPoolExecutor(1) as spare:
        inputs = spare.submit(input_records, dataset.files)
        if threads_in_use() == 1:
            inputs.result()
        return described(_fit_gaussian(dataset, options), options, warnings, inputs=inputs.result(), **known)


def fit(
    scans: Scan | Sequence[Scan], output: str | Path | None = None, *, config: str | Path | None = None, **options: Any
) -> Fit:
    """Fit one scan, or several runs of one subject, and write the fit folder `output` if one is named.

    A scan is a path or a time × regions array. `options` are those of `plds fit`, with underscores.
    """
    with configured(FitOptions, config, options) as (chosen, warnings):
        scans = as_list(scans)
        inputs = [*scans, *files_named(chosen), config]
        destination = Destination.claim(output, "fit", chosen.overwrite, inputs) if output else None
        result = fit_scans(scans, chosen, warnings)
        if destination:
            with destination.staged() as folder:
                write_products(folder, result, chosen)
        return result
