"""Read and clean: from scans and options to one matrix, with a record of the files behind it."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import UsageError
from plds_cli.inputs.dataset import (
    Dataset,
    Raw,
    checked_in_time,
    clean_scans,
    read_scans,
    with_inputs,
    with_measured_motion,
)
from plds_cli.inputs.files import checksum, companions
from plds_cli.inputs.regressors.conventions import Reading
from plds_cli.inputs.scans.series import Scan
from plds_cli.inputs.spaces import Grid
from plds_cli.options.commands import FitOptions, ScanOptions
from plds_cli.options.declare import each_of, flag
from plds_cli.options.groups import AUTO
from plds_cli.options.in_memory import is_in_memory
from plds_cli.steps.nodes import check_node_options, node_files

COUNTS_ONLY = ("link", "inference", "covariates", "history", "trial_cosines")


def as_list(items: Any) -> list[Any]:
    """Return a list, given one path, array, image, DataFrame or result, or several. Anything else is refused."""

    def is_one(item: Any) -> bool:
        return isinstance(item, str | os.PathLike) or is_in_memory(item)

    stacked = isinstance(items, np.ndarray) and (items.ndim == 3 or items.dtype.kind in "OU") and items.ndim != 2
    listed = list(items) if stacked or (isinstance(items, Iterable) and not is_one(items)) else [items]
    if wrong := [item for item in listed if not is_one(item)]:
        raise UsageError(f"Give paths, nibabel images, arrays or DataFrames, not {type(wrong[0]).__name__}.")
    return listed


def files_named(options: ScanOptions) -> list[str]:
    """Return the input files among the options."""
    lists = (
        options.confounds,
        options.censor,
        options.inputs,
        getattr(options, "covariates", ()),
        each_of(options.mask),
    )
    return [name for names in lists for name in names if name and name != AUTO and not os.path.isdir(name)] + list(
        map(str, node_files(options))
    )


def input_records(files: Sequence[Path]) -> list[dict[str, str]]:
    return [{"path": str(path.absolute()), "sha256": checksum(path)} for file in files for path in companions(file)]


def read(scans: Sequence[Scan], options: ScanOptions, grid: Grid | None = None) -> Raw:
    for name in COUNTS_ONLY:
        if getattr(options, name, getattr(FitOptions, name)) != getattr(FitOptions, name):
            raise UsageError(f"{flag(name)} is for counts. Add --observations poisson, or leave it out.")
    check_node_options(options)
    if len(scans) > 1:
        log.info(f"The {len(scans)} scans are pooled as runs of one subject. 'plds batch' fits them apart.")
    dim = options.dim if isinstance(options.dim, int) else 0
    return read_scans(scans, options, options, options.holdout, options.precision, dim, options.melodic, grid)


def clean(raw: Raw, options: ScanOptions) -> Dataset:
    raw = checked_in_time(with_measured_motion(raw), options.outliers)
    dataset = with_inputs(clean_scans(raw, options), options.inputs, Reading.of(options))
    return replace(dataset, files=dataset.files + node_files(options))
