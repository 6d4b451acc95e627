"""`plds fit`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from plds_cli.inputs.scans.series import Scan, gathered
from plds_cli.options.commands import FitOptions
from plds_cli.options.config import configured
from plds_cli.options.signature import takes
from plds_cli.results.fit import Fit
from plds_cli.results.staging import Destination
from plds_cli.steps.pipeline import fit_scans
from plds_cli.steps.read import as_list, files_named


@takes(FitOptions)
def fit(
    scans: Scan | Sequence[Scan], output: str | Path | None = None, *, config: str | Path | None = None, **options: Any
) -> Fit:
    """Fit networks and the directed graph between them.

    Parameters
    ----------
    scans : scan, or list of scans
        A scan is a path, a nibabel image, or an array or DataFrame of time × regions. Several are runs of one subject.
    output : path, optional
        The folder to write. Without one, nothing is written.

    Returns
    -------
    Fit
        Its `maps_img()` are the networks, and its `graph_table()` the tested edges.

    Examples
    --------
    >>> import plds_cli as plds
    >>> scan = plds.simulate("sim", n_subjects=1, n_sessions=1, dim=3)[0]
    >>> fit = plds.fit(scan, mask="sim/mask.nii.gz", dim=3)
    >>> fit.maps_img().shape[-1], len(fit.graph_table())
    (3, 9)
    """
    with configured(FitOptions, config, options) as (chosen, warnings):
        are_trials = chosen.observations == "poisson" and getattr(scans, "ndim", 0) == 3 and hasattr(scans, "flat")
        scans = [scans] if are_trials else gathered(as_list(scans))
        inputs = [*(path for scan in scans for path in getattr(scan, "paths", [scan])), *files_named(chosen), config]
        destination = Destination.claim(output, "fit", chosen.overwrite, inputs) if output else None
        return fit_scans(scans, chosen, destination, warnings)
