"""Time series as toolboxes save them in MATLAB files, which hold more than one matrix."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.inputs.tables.arrays import is_numbers, matlab_variables
from plds_cli.model.core.records import Array


@dataclass(frozen=True)
class Series:
    values: Array  # time × series, with the runs end to end
    names: list[str] | None = None
    run_lengths: tuple[int, ...] = ()


def _cell(value: Any) -> list[Any]:
    return list(value.ravel("F")) if isinstance(value, np.ndarray) and value.dtype == object else []


def _of_conn(path: Path, data: list[Any], names: list[Any]) -> Series:
    """CONN has a cell for each region. One with several components, such as white matter, gives a column for each."""
    named = [("".join(map(str, np.ravel(name))).strip(), each) for name, each in zip(names, data, strict=False)]
    named = [(name, each) for name, each in named if np.size(each)]
    if (
        len(data) != len(names)
        or len({len(each) if is_numbers(each) else -k for k, (_, each) in enumerate(named)}) != 1
    ):
        raise PldsError(f"{path} does not have CONN's data and names, with a series of one length for each name.")
    columns = [name + f"_{k + 1}" * (each.shape[1] > 1) for name, each in named for k in range(each.shape[1])]
    return Series(np.hstack([each for _, each in named]).astype(float), columns)


def _lengths(path: Path, variables: dict[str, Any], rows: int) -> tuple[int, ...]:
    """Return the whole numbers beside the series that add up to its rows. HMM-MAR calls them T."""
    for name, value in sorted(variables.items(), key=lambda item: item[0] != "T"):
        parts = _cell(value) or [value]
        if all(is_numbers(part) and 1 in part.shape for part in parts):
            lengths = np.concatenate([np.ravel(part) for part in parts]).astype(float)
            if 1 < len(lengths) < rows / 2 and (lengths == np.rint(lengths)).all() and lengths.min() > 1:
                if lengths.sum() == rows:
                    return tuple(lengths.astype(int).tolist())
                if name == "T":
                    raise PldsError(f"{path} has {rows} rows, but its lengths T add up to {lengths.sum():g}. Mend T.")
    return ()


def matlab_series(path: Path) -> Series | None:
    """Return CONN's regions, a cell with a matrix for each person, or a matrix with its runs' lengths; else None."""
    variables = matlab_variables(path)
    data, names = _cell(variables.get("data")), _cell(variables.get("names"))
    if data and names and not all(is_numbers(each) and each.shape[1] == len(names) > 1 for each in data):
        return _of_conn(path, data, names)
    stacks = [parts for value in variables.values() if (parts := _cell(value) or [value])]
    stacks = [parts for parts in stacks if all(is_numbers(part) and min(part.shape) > 1 for part in parts)]
    if len(stacks) != 1:
        return None
    (parts,) = stacks
    if len({part.shape[1] for part in parts}) > 1:
        raise PldsError(f"The cells of {path} differ in their columns. Give each as time × the same series.")
    values = np.vstack(parts).astype(float)
    lengths = _lengths(path, variables, len(values)) or tuple(map(len, parts))
    return Series(values, None, lengths if len(lengths) > 1 else ())
