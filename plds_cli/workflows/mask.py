"""`plds mask`."""

from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.imaging.atlases import REGIONS, atlas_region, harvard_oxford, mni_brain, thresholded
from plds_cli.imaging.files import is_table
from plds_cli.imaging.images import Source, open_image
from plds_cli.imaging.masks import place_mask, read_map, select_voxels
from plds_cli.imaging.spaces import ALIGNED, Cifti, Grid, Space
from plds_cli.model.records import Array
from plds_cli.options.commands import MaskOptions
from plds_cli.results import names
from plds_cli.results.maps import MapWriter
from plds_cli.results.staging import Destination
from plds_cli.workflows.config import configured, given_options

SOURCES = ("region", "atlas", "roi", "brain")


def _check_usage(options: MaskOptions) -> None:
    if sum(bool(getattr(options, source)) for source in SOURCES) != 1:
        raise UsageError("Give exactly one of --region, --atlas with --label, --roi and --brain.")
    if options.threshold is not None and (options.brain or options.region):
        raise UsageError("--threshold is for --roi, or a probabilistic --atlas. Leave it out.")
    if bool(options.atlas) != bool(options.label):
        raise UsageError("--atlas and --label go together, as in --atlas atlas.nii.gz --label 7,17.")


def _region(options: MaskOptions) -> tuple[Source, Array]:
    if options.region:
        return atlas_region(harvard_oxford(), REGIONS[options.region], None)
    if options.atlas:
        return atlas_region(Path(options.atlas), options.label, options.threshold)
    image, values = read_map(Path(options.roi)) if options.roi else mni_brain()
    return image, thresholded(values, image, options.threshold)


def _on_side(space: Space, index: Array, side: str) -> Array:
    if isinstance(space, Grid):
        if space.code < ALIGNED and not space.in_mni:
            log.warn("--hemisphere cuts at x = 0, which outside a template space may not be the midline.")
        return space.positions(index)[:, 0] * (1 if side == "right" else -1) > 1e-3
    if isinstance(space, Cifti) and space.dense:
        return np.char.endswith(space.axis.name[index].astype(str), side.upper())
    if structure := getattr(space, "structure", ""):
        return np.full(len(index), structure.lower().endswith(side))
    raise PldsError(f"--hemisphere cannot tell left from right in {space}. Leave it out.")


def mask(scan: str | Path | None, output: str | Path, *, config: str | Path | None = None, **options: Any) -> int:
    """Write a mask to `output`, on the grid of `scan` if there is one, and return its number of voxels.

    `options` are those of `plds mask`.
    """
    if named := [source for source in SOURCES if options.get(source)]:  # it displaces a file's source too
        kept = given_options(MaskOptions, config, {}).items()
        displaced = {*SOURCES, "label"} - ({"label"} if "atlas" in named else set())
        options, config = (
            {k: v for k, v in kept if k not in displaced} | given_options(MaskOptions, None, options),
            None,
        )
    with configured(MaskOptions, config, options) as (chosen, _):
        _check_usage(chosen)
        destination = Destination.claim(output, None, chosen.overwrite, [scan, chosen.atlas, chosen.roi])
        if scan and is_table(scan):
            raise PldsError(f"{scan} is a table of regions, which takes no mask. Fit it as it is.")
        target = open_image(Path(scan)) if scan else None
        if target and chosen.brain:
            space, index = target.space, select_voxels(target, None, False, range(target.length)).index
        else:
            image, inside = _region(chosen)
            space = (target or image).space
            index = place_mask(inside, image, target, chosen.resample_mask).index if target else np.flatnonzero(inside)
        if chosen.hemisphere != "both":
            index = index[_on_side(space, index, chosen.hemisphere)]
            if not len(index):
                raise PldsError(f"The region has no voxel in the {chosen.hemisphere} hemisphere. Check --hemisphere.")
        writer = MapWriter(space, index)
        endings = {"volume": (".nii.gz", ".nii"), "gifti": (".gii",)}.get(space.kind, (writer.suffix(),))
        if not str(output).lower().endswith(endings):
            raise UsageError(f"The mask's name must end in {writer.suffix()}, and {output} does not.")
        with destination.staged() as file:
            writer.write(file, np.ones(len(index)), [names.MASK], np.uint8)
        return len(index)
