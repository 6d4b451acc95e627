"""Tables that are stored as arrays: NumPy's and MATLAB's."""

from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.inputs import limits
from plds_cli.model.core.records import Array
from plds_cli.text_files import check_file


def read_npy(path: Path) -> Array:
    check_file(path)
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # a damaged header raises anything from SyntaxError to OverflowError
        raise PldsError(f"{path} is not a whole .npy array of numbers ({error}). Save it again.") from error


def is_matlab(path: Path) -> bool:
    """Whether a file is MATLAB's binary .mat. FSL also calls its text matrices .mat."""
    if path.suffix.lower() != ".mat":
        return False
    check_file(path)
    with path.open("rb") as file:
        start = file.read(128)
    return start.startswith(b"MATLAB") or b"\0" in start


def is_numbers(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iufb" and value.ndim == 2


def _from_hdf5(path: Path, item: Any) -> Any:
    """Return a variable of version 7.3 as SciPy would. It is stored transposed, and a cell refers to its contents."""
    if "MATLAB_sparse" in item.attrs and "data" in item:
        from scipy.sparse import csc_array

        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        return csc_array((item["data"][()], item["ir"][()], item["jc"][()]), shape)
    if not hasattr(item, "shape"):
        return None
    limits.check_memory(path, 16 * item.size)
    values, kind = np.transpose(item[()]), item.attrs.get("MATLAB_class")
    if kind == b"char":
        return np.array(["".join(map(chr, values.ravel()))])
    if kind != b"cell" or values.dtype != object:
        return values
    cell = np.empty(values.shape, object)
    for place, reference in np.ndenumerate(values):
        cell[place] = _from_hdf5(path, item.file[reference])
    return cell


def matlab_variables(path: Path) -> dict[str, Any]:
    import h5py
    from scipy.io import loadmat

    limits.check_memory(path, 8 * path.stat().st_size)
    try:
        if not h5py.is_hdf5(path):
            return dict(loadmat(path))
        with h5py.File(path, "r", locking=False) as file:
            return {name: _from_hdf5(path, item) for name, item in file.items()}
    except (PldsError, MemoryError):
        raise
    except Exception as error:  # a damaged file raises anything from IndexError to zlib.error
        raise PldsError(f"{path} is not a whole MATLAB file ({error}). Save it again.") from error


def read_matlab(path: Path) -> Array:
    """Return the one matrix in a MATLAB file. Single numbers, text and vectors beside it are passed over."""
    variables = matlab_variables(path).items()
    arrays = {name: value for name, value in variables if getattr(value, "ndim", 0) > 1 and value.dtype.kind in "iufb"}
    arrays = {name: value for name, value in arrays.items() if np.prod(value.shape) > 1}
    matrices = {name: array for name, array in arrays.items() if sorted(array.shape)[-2] > 1} or arrays
    if len(matrices) != 1 or not is_numbers(next(iter(matrices.values()))):
        listed = ", ".join(
            f"{name} ({' × '.join(map(str, array.shape))})" for name, array in list(matrices.items())[:12]
        )
        raise PldsError(
            f"{path} holds {listed or 'no matrix of numbers'}, and plds needs one matrix. Save that one alone."
        )
    return np.array(next(iter(matrices.values())), float)
