"""Head motion, from a table of confounds."""

from contextlib import suppress

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.regressors.confounds import MOTION, Confounds, unknown_order
from plds_cli.model.core.records import Array
from plds_cli.options.groups import Cleaning

HEAD_RADIUS_MM = Cleaning.head_radius  # fMRIPrep uses this one too
# A head turns about as far as it shifts, and degrees that are taken for radians make it turn 57 times as far.
ABSURD, USUAL_MM = 10, 0.3


def head_motion(table: Confounds) -> Array | None:
    """Return the six motion parameters, in any order, or None unless the table has them whole."""
    if not set(MOTION) <= set(table.names):
        return None
    motion = table.values[:, [table.names.index(name) for name in MOTION]]
    return motion if np.isfinite(motion).all() else None


def known_displacement(table: Confounds, radius: float) -> Array | None:
    known = table.motion_known and head_motion(table) is not None
    with suppress(PldsError):
        return framewise_displacement(table, radius) if known or "framewise_displacement" in table.names else None
    return None


def framewise_displacement(table: Confounds, radius: float = HEAD_RADIUS_MM) -> Array:
    """Return each volume's framewise displacement, in mm.

    It is fMRIPrep's own column, or else that of Power et al. (2012): summed absolute steps, with rotations taken on a
    sphere of `radius`. With another radius than fMRIPrep's, it is always computed.
    """
    if "framewise_displacement" in table.names and radius == HEAD_RADIUS_MM:
        values = table.column("framewise_displacement").copy()
        values[0] *= not np.isnan(table.values[0, table.names.index("framewise_displacement")])
        return values
    if not table.motion_known:
        raise unknown_order(table)
    motion = np.column_stack([table.column(name) for name in MOTION])
    steps = np.abs(np.diff(motion, axis=0, prepend=motion[:1]))
    shifts, turns = steps[:, :3].sum(axis=1), steps[:, 3:].sum(axis=1) * table.radians * radius
    if not table.stated and np.median(turns) > max(ABSURD * np.median(shifts), USUAL_MM):
        log.warn(
            f"{table.path}: as radians its rotations move the head {np.median(turns):.1f} mm a volume, "
            "far more than its shifts do. If they are degrees, say whose file it is with --motion-layout."
        )
    return shifts + turns
