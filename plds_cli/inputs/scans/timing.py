"""When each volume was taken."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.bids import sidecars
from plds_cli.inputs.scans.images import Source, in_seconds
from plds_cli.model.core.records import Array
from plds_cli.text_files import check_file, read_json

UNEVEN = 0.05  # of the shortest gap between volumes


def _entry(scan: Path, key: str) -> tuple[Path, Any] | None:
    """Return the nearest sidecar that has `key`, and its value."""
    for sidecar in sidecars(scan):
        check_file(sidecar, allow_empty=True)  # one that was not fetched may correct the header
        if (value := (read_json(sidecar) or {}).get(key)) is not None:
            return sidecar, value
    return None


def _from_sidecars(scan: Path, key: str) -> float | None:
    if entry := _entry(scan, key):
        try:
            return float(entry[1])
        except (ValueError, TypeError, OverflowError):
            log.warn(f"{entry[0]} has a {key} that is not a number, so it was not used.")
    return None


def start_time(source: Source) -> float:
    """Return the seconds from the start of a volume to the moment that slice-timing correction moved its slices to."""
    start = _from_sidecars(source.path, "StartTime")
    return start if start is not None and math.isfinite(start) else source.header_start


def volume_times(source: Source) -> Array | None:
    """Return the sidecar's VolumeTiming, in seconds, after a warning if its gaps differ."""
    if not (entry := _entry(source.path, "VolumeTiming")):
        return None
    try:
        gaps = np.diff(times := np.array(entry[1], float).reshape(source.length))
    except (ValueError, TypeError):
        gaps = np.zeros(1)
    if not (gaps > 0).all():
        raise PldsError(f"{entry[0]} has a VolumeTiming that is not {source.length} rising times. Correct it.")
    if np.ptp(gaps) > UNEVEN * gaps.min():
        log.warn(
            f"{source.path}: by its VolumeTiming, volumes are {gaps.min():g} to {gaps.max():g} s apart. Events are "
            "placed by those times, but lagged edges and forecasts take the gaps to be even, so do not trust them."
        )
    return times


def repetition_time(source: Source, given: float | None) -> float | None:
    """Return the TR in seconds: from --tr, else the JSON sidecar, else the header."""
    if given:
        return given
    tr = in_seconds(_from_sidecars(source.path, "RepetitionTime") or 0)
    if tr is None:
        return source.header_tr
    if source.header_tr and abs(tr - source.header_tr) > 1e-3:
        log.warn(f"{source.path}: the header says TR {source.header_tr:g} s and the sidecar {tr:g} s. Using {tr:g} s.")
    return tr
