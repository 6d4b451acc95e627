"""`plds report`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs.masks.atlases import read_labels
from plds_cli.inputs.masks.grids import onto_space
from plds_cli.inputs.masks.nodes import atlas_names
from plds_cli.inputs.spaces import Grid, neighbours
from plds_cli.model.networks.overlap import match_atlas
from plds_cli.options.commands import ReportOptions
from plds_cli.options.config import configured
from plds_cli.options.signature import takes
from plds_cli.report.fit_page import fit_page
from plds_cli.results import names
from plds_cli.results.fit import Fit
from plds_cli.results.fit_folder import write_report
from plds_cli.results.model_file import load_fit, model_path
from plds_cli.results.ownership import made_by
from plds_cli.results.staging import Destination


def _matches(fit: Fit, atlas: Path, options: ReportOptions) -> list[dict[str, Any]]:
    image, values = read_labels(atlas)
    labels = onto_space(values, image, f"the fit of {fit.info['name']}", fit.space, options.resample_mask)[fit.index]
    if not (labels > 0).any():
        raise PldsError(f"{atlas} has no label on the fitted {fit.space.unit}. Use an atlas in the scan's space.")
    called = atlas_names(atlas, tuple(np.unique(values[values > 0]).tolist()), options.atlas_names)
    voxels = pairs = None
    if isinstance(fit.space, Grid):
        voxels, pairs = fit.space.voxels(fit.index), neighbours(fit.space, fit.index)
    else:
        log.warn("A fit on a surface has no mesh, so its atlas matches get no p-value.")
    found = match_atlas(fit.zmaps >= options.z_threshold, labels, voxels, pairs)
    return [
        {"network": name}
        | asdict(match)
        | {"name": called.get(match.label, f"parcel {match.label}") if match.label else None}
        for name, match in zip(fit.node_names, found, strict=True)
    ]


@takes(ReportOptions)
def make_report(
    fit: Fit | str | Path, output: str | Path | None = None, *, config: str | Path | None = None, **options: Any
) -> Path:
    """Write the report of a fit.

    Parameters
    ----------
    fit : Fit or path
        A fit, its folder, or its `model.h5`.
    output : path, optional
        The HTML file to write. Without one, the report goes into the fit's folder.

    Returns
    -------
    Path
        The report.

    Examples
    --------
    >>> import plds_cli as plds
    >>> scan = plds.simulate("sim", n_subjects=1, n_sessions=1, dim=3)[0]
    >>> fit = plds.fit(scan, "scan.plds", dim=3)
    >>> plds.make_report("scan.plds").name
    'report.html'
    """
    with configured(ReportOptions, config, options) as (chosen, _):
        if isinstance(fit, Fit) and not output:
            raise UsageError("A result in memory has no folder. Give `output`, the page to write.")
        model, path = (fit, Path(str(output))) if isinstance(fit, Fit) else (load_fit(fit), model_path(fit))
        folder = path.parent
        # A fit folder's own report is made afresh. Beside a bare model.h5, a report.html may be anyone's.
        in_place = output is None and made_by(folder, "fit")
        target = Path(output or folder / names.REPORT)
        destination = Destination.claim(
            target, None, in_place or chosen.overwrite, [None if isinstance(fit, Fit) else path, chosen.atlas]
        )
        page = fit_page(
            model, chosen.z_threshold, _matches(model, Path(chosen.atlas), chosen) if chosen.atlas else None
        )
        if in_place:
            write_report(folder, model, page)
        else:
            with destination.staged() as file:
                file.write_bytes(page.html)
        return target
