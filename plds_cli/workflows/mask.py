"""`plds mask`."""

from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.errors import UsageError
from plds_cli.inputs.masks.regions import check_sources, region_voxels
from plds_cli.options.commands import MaskOptions
from plds_cli.options.config import configured
from plds_cli.options.declare import each_of
from plds_cli.options.signature import takes
from plds_cli.results import names
from plds_cli.results.maps import MapWriter
from plds_cli.results.staging import Destination


@takes(MaskOptions)
def mask(scan: str | Path | None, output: str | Path, *, config: str | Path | None = None, **options: Any) -> int:
    """Write a mask from a named region, an atlas or a probability image.

    Parameters
    ----------
    scan : path or None
        The mask is put on the grid of this scan, if there is one.
    output : path
        The image to write.

    Returns
    -------
    int
        The number of voxels in the mask.

    Examples
    --------
    >>> import plds_cli as plds
    >>> scan = plds.simulate("sim", n_subjects=1, n_sessions=1, dim=3)[0]
    >>> plds.mask(scan, "motor.nii.gz", atlas="sim/mask.nii.gz", label=1) > 1000
    True
    """
    with configured(MaskOptions, config, options) as (chosen, _):
        check_sources(chosen)
        destination = Destination.claim(output, None, chosen.overwrite, [scan, chosen.atlas, *each_of(chosen.roi)])
        space, index = region_voxels(scan, chosen)
        writer = MapWriter(space, index)
        endings = {".nii.gz": (".nii.gz", ".nii"), ".func.gii": (".gii",)}.get(writer.suffix(), (writer.suffix(),))
        if not str(output).lower().endswith(endings):
            raise UsageError(f"The mask's name must end in {writer.suffix()}, and {output} does not.")
        with destination.staged() as file:
            writer.write(file, np.ones(len(index)), [names.MASK], np.uint8)
        return len(index)
