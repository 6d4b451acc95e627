"""`plds mask`."""

from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.errors import UsageError
from plds_cli.inputs.masks.regions import check_sources, region_voxels
from plds_cli.options.commands import MaskOptions
from plds_cli.options.config import configured
from plds_cli.results import names
from plds_cli.results.maps import MapWriter
from plds_cli.results.staging import Destination


def mask(scan: str | Path | None, output: str | Path, *, config: str | Path | None = None, **options: Any) -> int:
    """Write a mask to `output`, on the grid of `scan` if there is one, and return its number of voxels.

    `options` are those of `plds mask`.
    """
    with configured(MaskOptions, config, options) as (chosen, _):
        check_sources(chosen)
        destination = Destination.claim(output, None, chosen.overwrite, [scan, chosen.atlas, chosen.roi])
        space, index = region_voxels(scan, chosen)
        writer = MapWriter(space, index)
        endings = {".nii.gz": (".nii.gz", ".nii"), ".func.gii": (".gii",)}.get(writer.suffix(), (writer.suffix(),))
        if not str(output).lower().endswith(endings):
            raise UsageError(f"The mask's name must end in {writer.suffix()}, and {output} does not.")
        with destination.staged() as file:
            writer.write(file, np.ones(len(index)), [names.MASK], np.uint8)
        return len(index)
