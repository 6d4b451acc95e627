"""`plds select-dim`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from plds_cli import log
from plds_cli.errors import UsageError
from plds_cli.inputs.cleaning.runs import per_run
from plds_cli.inputs.dataset import load_dataset
from plds_cli.inputs.files import scan_name
from plds_cli.inputs.masks.positions import geometry
from plds_cli.inputs.scans.series import Scan, gathered
from plds_cli.model.core.spectrum import full_spectrum
from plds_cli.model.selection.dimension import Dimension, choose_dimension, rounded_mean
from plds_cli.options.commands import DimensionOptions
from plds_cli.options.config import configured
from plds_cli.options.groups import AUTO
from plds_cli.options.signature import takes
from plds_cli.results.staging import Destination
from plds_cli.steps.choose import warn_of_noise
from plds_cli.steps.read import as_list

USUAL_VARIANCE = 0.8


@dataclass(frozen=True)
class DimensionChoice:
    dim: int  # the rounded mean over the scans
    paths: list[str]
    scans: list[Dimension]

    def summary(self) -> dict[str, Any]:
        scans = zip(self.paths, self.scans, strict=True)
        return {
            "dim": self.dim,
            "scans": [
                {
                    "path": path,
                    "dim": s.dim,
                    "elbows": s.elbows,
                    "reason": s.reason,
                    "above_noise": s.above_noise,
                    "noise_fwhm": s.fwhm,
                }
                for path, s in scans
            ],
        }


def _method(options: DimensionOptions) -> str:
    asked = {options.method, "profile" if options.elbow else AUTO, "variance" if options.variance else AUTO} - {AUTO}
    if len(asked) > 1:
        raise UsageError("--elbow belongs to --method profile, and --variance to --method variance. Choose one method.")
    return asked.pop() if asked else AUTO


def _choose(scan: Scan, options: DimensionOptions, method: str) -> Dimension:
    dataset = load_dataset([scan], options, options, outliers=options.outliers)
    spectrum, where = full_spectrum(dataset.data), geometry(dataset.space, dataset.index)
    chosen_dim = choose_dimension(
        dataset.data, spectrum, where, method, options.elbow or 1, options.variance or USUAL_VARIANCE
    )
    warn_of_noise(dataset.name, chosen_dim.dim, chosen_dim.above_noise)
    log.info(f"{dataset.name}: d = {chosen_dim.dim}, from {chosen_dim.reason}.")
    return chosen_dim


@takes(DimensionOptions)
def select_dim(scans: Scan | Sequence[Scan], *, config: str | Path | None = None, **options: Any) -> DimensionChoice:
    """Choose the number of networks for each scan, and for all of them.

    Parameters
    ----------
    scans : scan, or list of scans
        A scan is a path, a nibabel image, or an array or DataFrame of time × regions.

    Returns
    -------
    DimensionChoice
        `dim` is for all the scans, and `scans` has each one's `dim`, `elbows` and `eigenvalues`.

    Examples
    --------
    >>> import plds_cli as plds
    >>> scan = plds.simulate("sim", n_subjects=1, n_sessions=1, dim=3)[0]
    >>> plds.select_dim(scan).dim
    3
    """
    with configured(DimensionOptions, config, options) as (chosen, _):
        scans, method = gathered(as_list(scans)), _method(chosen)
        if not scans:
            raise UsageError("No scan was given. Name at least one.")
        if chosen.plot and not chosen.plot.lower().endswith((".png", ".pdf", ".svg")):
            raise UsageError(f"--plot {chosen.plot} must end in .png, .pdf or .svg.")
        plot = Destination.claim(chosen.plot, None, chosen.overwrite) if chosen.plot else None
        files = (per_run(name, getattr(chosen, name), len(scans)) for name in ("confounds", "censor"))
        dimensions = [
            _choose(scan, replace(chosen, confounds=confounds, censor=censor), method)
            for scan, confounds, censor in zip(scans, *files, strict=True)
        ]
        paths = [str(scan) if isinstance(scan, str | os.PathLike) else "array" for scan in scans]
        if plot:
            from plds_cli.report.charts import save, scree_chart

            with plot.staged() as file:
                save(scree_chart(dimensions, [scan_name(path) for path in paths]), file)
        return DimensionChoice(rounded_mean([each.dim for each in dimensions]), paths, dimensions)
