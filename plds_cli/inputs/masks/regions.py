"""The rules of `plds mask`: from an atlas, an image or the brain to the voxels of one region."""

from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs.files import is_table
from plds_cli.inputs.masks.atlases import MOTOR, MOTOR_LABEL, atlas_region, harvard_oxford, mni_brain
from plds_cli.inputs.masks.hcp import named_region
from plds_cli.inputs.masks.meaning import voxels_inside
from plds_cli.inputs.masks.selection import read_map, select_voxels, united
from plds_cli.inputs.scans.images import Source, from_image, open_image
from plds_cli.inputs.scans.template import with_template_checked
from plds_cli.inputs.spaces import ALIGNED, Cifti, Grid, Space
from plds_cli.model.core.records import Array
from plds_cli.options.commands import MASK_SOURCES, MaskOptions
from plds_cli.options.declare import each_of


def check_sources(options: MaskOptions) -> None:
    if sum(bool(getattr(options, source)) for source in MASK_SOURCES) != 1:
        raise UsageError("Give exactly one of --region, --atlas with --label, --roi and --brain.")
    if options.threshold is not None and (options.brain or options.region):
        raise UsageError("--threshold is for --roi, or a probabilistic --atlas. Leave it out.")
    if bool(options.atlas) != bool(options.label):
        raise UsageError("--atlas and --label go together, as in --atlas atlas.nii.gz --label 7,17.")


def _regions(options: MaskOptions, target: Source | None) -> list[tuple[Source, Array]]:
    if options.region and target and getattr(with_template_checked(target).space, "foreign", False):
        raise PldsError(f"--region knows only adult MNI space, which {target.path} is not in. Use --atlas or --roi.")
    if options.region and options.region.lower() == MOTOR:
        return [atlas_region(harvard_oxford(), (MOTOR_LABEL,), None)]
    if options.region:
        return [named_region(options.region, target.space if target else None)]
    if options.atlas:
        return [atlas_region(Path(options.atlas), options.label, options.threshold)]
    maps = [read_map(Path(name)) for name in each_of(options.roi)] or [mni_brain()]
    return [(image, voxels_inside(values, image, options.threshold)) for image, values in maps]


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


def region_voxels(scan: Any, options: MaskOptions) -> tuple[Space, Array]:
    """Return the space of the scan, or of the region without one, and the region's elements in it."""
    if isinstance(scan, str | Path) and is_table(scan):
        raise PldsError(f"{scan} is a table of regions, which takes no mask. Fit it as it is.")
    target = (
        None
        if scan is None
        else open_image(Path(scan))
        if isinstance(scan, str | Path)
        else from_image(Path("image"), scan)
    )
    if target and options.brain:
        space, index = target.space, select_voxels(target, None, False, range(target.length)).index
    else:
        regions = _regions(options, target)
        target = target or regions[0][0]
        space, index = target.space, united(regions, target, options.resample_mask).index
    if options.hemisphere != "both":
        index = index[_on_side(space, index, options.hemisphere)]
        if not len(index):
            raise PldsError(f"The region has no voxel in the {options.hemisphere} hemisphere. Check --hemisphere.")
    return space, index
