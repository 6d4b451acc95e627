"""When each volume was taken."""

import math
from pathlib import Path

from plds_cli import log
from plds_cli.inputs.bids import sidecars
from plds_cli.inputs.scans.images import Source, in_seconds
from plds_cli.text_files import read_json


def _from_sidecars(scan: Path, key: str) -> float | None:
    for sidecar in sidecars(scan):
        if value := (read_json(sidecar) or {}).get(key):
            try:
                return float(value)
            except (ValueError, TypeError, OverflowError):
                log.warn(f"{sidecar} has a {key} that is not a number, so it was not used.")
    return None


def start_time(source: Source) -> float:
    """Return the seconds from the start of a volume to the moment that slice-timing correction moved its slices to."""
    start = _from_sidecars(source.path, "StartTime") or 0.0
    return start if math.isfinite(start) else 0.0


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
