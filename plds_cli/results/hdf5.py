"""Records to plain HDF5 and back: a group for a record, a dataset for an array, an attribute for a single value."""

from __future__ import annotations

import io
import types
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args, get_origin, get_type_hints

import numpy as np

if TYPE_CHECKING:
    import h5py

COMPRESSED_FROM = 4096  # values
_hints = cache(get_type_hints)


@contextmanager
def new_file(path: Path) -> Iterator[h5py.File]:
    """The file is built in memory and written by Python, as the HDF5 library can crash when the disk fills up."""
    import h5py

    image = io.BytesIO()
    # The layout of HDF5 1.8, which track_order needs anyway, takes far less room for each small record.
    with h5py.File(image, "w", track_order=True, libver=("v108", "v108")) as file:
        yield file
    path.write_bytes(image.getbuffer())


def store(group: h5py.Group, name: str, value: Any) -> None:
    if value is None:
        return
    if is_dataclass(value):
        store_fields(group.create_group(name), value)
    elif isinstance(value, dict | list):
        child = group.create_group(name)
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            store(child, str(key), item)
    elif isinstance(value, tuple) and all(isinstance(item, str) for item in value):
        from h5py import string_dtype

        group[name] = np.array([_encodable(item) for item in value], string_dtype())
    elif isinstance(value, np.ndarray | tuple):
        array = np.asarray(value)
        # The maps of an atlas, and the matrices that follow from them, are nearly all zeros.
        sparse = array.size > COMPRESSED_FROM and 8 * np.count_nonzero(array) < array.size
        packing = {"compression": "gzip", "compression_opts": 1} if sparse else {}
        group.create_dataset(name, data=array.view(np.uint8) if array.dtype == bool else array, **packing)
    else:
        group.attrs[name] = (
            int(value) if isinstance(value, bool) else _encodable(value) if isinstance(value, str) else value
        )


def _encodable(text: str) -> str:
    return text.encode("utf-8", "backslashreplace").decode()


def store_fields(group: h5py.Group, record: Any, skip: tuple[str, ...] = ()) -> None:
    for item in fields(record):
        if item.name not in skip:
            store(group, item.name, getattr(record, item.name))


def restore(group: h5py.Group, name: str, kind: Any) -> Any:
    if get_origin(kind) is types.UnionType:
        if name not in group and name not in group.attrs:
            return None
        kind = get_args(kind)[0]
    origin, arguments = get_origin(kind), get_args(kind)
    if is_dataclass(kind):
        return restore_fields(group[name], kind)
    if origin is dict:
        return {key: restore(group[name], key, arguments[1]) for key in group[name]}
    if origin is list:
        return [restore(group[name], str(i), arguments[0]) for i in range(len(group[name]))]
    if kind in (int, float, bool, str):
        return kind(group.attrs[name])
    if origin is tuple:
        return tuple((group[name].asstr() if arguments[0] is str else group[name])[()].tolist())
    array = group[name][()]
    return array.view(bool) if array.dtype == np.uint8 else array


def restore_fields(group: h5py.Group, kind: Any, **given: Any) -> Any:
    """A field that has a default may be absent, so that a record can grow without a new format."""
    hints = _hints(kind)
    for item in fields(kind):
        has_default = item.default is not MISSING or item.default_factory is not MISSING
        if item.name not in given and (item.name in group or item.name in group.attrs or not has_default):
            given[item.name] = restore(group, item.name, hints[item.name])
    return kind(**given)
