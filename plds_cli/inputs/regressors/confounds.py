"""Nuisance regressors from fMRIPrep, FSL, SPM or any table."""

import difflib
import fnmatch
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.bids import confounds_beside
from plds_cli.inputs.tables import read_table
from plds_cli.model.core.records import Array
from plds_cli.options.groups import AUTO, Cleaning
from plds_cli.text_files import check_file

TRANSLATIONS, ROTATIONS = ["trans_x", "trans_y", "trans_z"], ["rot_x", "rot_y", "rot_z"]
MOTION, TISSUES = TRANSLATIONS + ROTATIONS, ["white_matter", "csf"]
HEAD_RADIUS_MM = 50
STRATEGIES = {
    "default": MOTION + TISSUES,
    "motion": MOTION,
    "motion24": [name + form for form in ("", "_derivative1", "_power2", "_derivative1_power2") for name in MOTION],
    "wm-csf": TISSUES,
    "global": ["global_signal"],
    "compcor": ["a_comp_cor_0[0-5]", "cosine*"],  # fMRIPrep filters before CompCor, so its cosines go with it
}
_OLD_NAMES = dict(zip(["X", "Y", "Z", "RotX", "RotY", "RotZ"], MOTION, strict=True)) | {
    "WhiteMatter": "white_matter",
    "CSF": "csf",
    "GlobalSignal": "global_signal",
    "FramewiseDisplacement": "framewise_displacement",
}


@dataclass(frozen=True)
class Confounds:
    """A whole table, with a row for each volume that is kept."""

    path: Path
    names: list[str]
    values: Array
    skipped: int  # rows of the file above the first of `values`
    motion_known: bool  # whether the motion columns are really in the order of their names

    def column(self, name: str) -> Array:
        if name not in self.names:
            for suffix, derive in (("_power2", np.square), ("_derivative1", lambda x: np.diff(x, prepend=np.nan))):
                if name.endswith(suffix):
                    return _first_filled(derive(self.column(name.removesuffix(suffix))))
            nearest = difflib.get_close_matches(name, self.names, 3) or self.names[:8]
            raise PldsError(
                f"{self.path} has no column {name}. Choose with --confound-columns: {', '.join(nearest)}, ..."
            )
        return self.at(self.names.index(name))

    def at(self, position: int) -> Array:
        values = self.values[:, position]
        values = values if self.skipped else _first_filled(values)
        if len(gaps := np.flatnonzero(~np.isfinite(values))):
            raise PldsError(
                f"{self.path} has no value in row {gaps[0] + self.skipped + 1}, column {self.names[position]}. "
                "Only the first row may be n/a: fill it in, or leave that column out."
            )
        return values


def _first_filled(values: Array) -> Array:
    """Differences have no first value. nilearn's rule is to repeat the second."""
    return np.r_[values[1], values[1:]] if len(values) > 1 and np.isnan(values[0]) else values


def rows_to_skip(path: Path, rows: int, volumes: int, drop_first: int) -> int:
    """A per-volume file may include the volumes that --drop-first discards, or not."""
    if rows not in (volumes, volumes - drop_first):
        after = f" ({volumes - drop_first} after --drop-first)" if drop_first else ""
        raise PldsError(f"{path} has {rows} rows but the scan has {volumes} volumes{after}. Use this run's own file.")
    return rows - (volumes - drop_first)


def read_confounds(name: str, scan: Path, volumes: int, drop_first: int) -> Confounds:
    path = confounds_beside(scan) if name == AUTO else Path(name)
    check_file(path)
    with path.open("rb") as file:
        if b"DATA DESCRIPTION FILE" in file.read(400):
            raise PldsError(
                f"{path} is a Philips scanner header (PAR/REC), not motion parameters. "
                "Use the .par file that FSL's mcflirt -plots writes."
            )
    table = read_table(path)
    values, names = table.values, table.columns
    is_fsl, is_spm = path.suffix.lower() == ".par", path.name.startswith("rp_")
    known = names is not None or is_fsl or is_spm
    if names is None:
        numbered = [f"column_{i + 1}" for i in range(values.shape[1])]
        names = (ROTATIONS + TRANSLATIONS if is_fsl else MOTION) if values.shape[1] == 6 else numbered
    elif "FramewiseDisplacement" in names:
        names = [_OLD_NAMES.get(name, name) for name in names]
    skipped = rows_to_skip(path, len(values), volumes, drop_first)
    return Confounds(path, names, values[skipped:], skipped, known)


def regressors(table: Confounds, options: Cleaning) -> tuple[list[str], Array]:
    """The chosen columns. A whole fMRIPrep table gets the default strategy; any other table is used whole."""
    patterns = [*options.confound_columns, *(p for name in options.confound_strategy for p in STRATEGIES[name])]
    if options.confound_columns and not table.motion_known and set(table.names) == set(MOTION):
        raise _unknown_order(table)
    if not patterns:
        is_fmriprep = "desc-confounds" in table.path.name or {"framewise_displacement", "trans_x"} <= set(table.names)
        if not is_fmriprep:
            return table.names, np.column_stack([table.at(i) for i in range(len(table.names))])
        patterns = [name for name in STRATEGIES["default"] if name in table.names] or STRATEGIES["default"]
        log.info(f"Confounds from {table.path.name}: {', '.join(patterns)}. See --confound-strategy.")
    names = [name for pattern in patterns for name in fnmatch.filter(table.names, pattern) or [pattern]]
    names = [name for name in dict.fromkeys(names) if name != "cosine*"]  # a very short run has no cosine
    unsteady = table.values[:, [name.startswith("non_steady_state") for name in table.names]]
    if unsteady.any() and not any(name.startswith("non_steady_state") for name in names):
        count = table.skipped + 1 + int(np.flatnonzero(unsteady.any(axis=1))[-1])
        log.warn(f"{table.path} marks volumes as not yet at steady state. Consider --drop-first {count}.")
    return names, np.column_stack([table.column(name) for name in names or patterns])


def _unknown_order(table: Confounds) -> PldsError:
    return PldsError(
        f"{table.path} does not say which columns are rotations. "
        "Name it *.par (FSL: rotations first) or rp_*.txt (SPM: translations first), or add a header."
    )


def head_motion(table: Confounds) -> Array | None:
    """The six parameters, in any order, where the table has them whole."""
    if not set(MOTION) <= set(table.names):
        return None
    motion = table.values[:, [table.names.index(name) for name in MOTION]]
    return motion if np.isfinite(motion).all() else None


def mean_displacement(table: Confounds) -> float | None:
    known = table.motion_known and head_motion(table) is not None
    with suppress(PldsError):
        return float(framewise_displacement(table).mean()) if known or "framewise_displacement" in table.names else None
    return None


def framewise_displacement(table: Confounds) -> Array:
    """fMRIPrep's own column, else Power et al. (2012): summed absolute steps, rotations taken on a 50 mm sphere."""
    if "framewise_displacement" in table.names:
        values = table.column("framewise_displacement").copy()
        values[0] *= not np.isnan(table.values[0, table.names.index("framewise_displacement")])
        return values
    if not table.motion_known:
        raise _unknown_order(table)
    motion = np.column_stack([table.column(name) * (HEAD_RADIUS_MM if name in ROTATIONS else 1) for name in MOTION])
    return np.abs(np.diff(motion, axis=0, prepend=motion[:1])).sum(axis=1)
