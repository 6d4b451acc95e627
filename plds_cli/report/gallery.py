"""What a page shows of a set of maps, on whatever space they have: still pictures, and the data of the viewer."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.masks.bundled import NIIVUE, bundled
from plds_cli.inputs.spaces import Cifti, Grid, Hemispheres, Space, element_names
from plds_cli.model.core.records import Array
from plds_cli.report import sketches
from plds_cli.report.brain import Anatomy
from plds_cli.report.cortex import Cortex
from plds_cli.report.packing import packed_maps
from plds_cli.report.palette import COOL, WARM, colour, label_colours, z_colours
from plds_cli.report.stills import Cut, Outline

TOP_REGIONS = 8


@dataclass
class Shown:
    """One map."""

    name: str
    size: int  # elements over the threshold
    top: float  # the largest |z|
    peak: str = ""
    position: list[float] | None = None  # mm
    cuts: list[Cut] = field(default_factory=list)
    bars: list[tuple[str, float]] = field(default_factory=list)
    profile: str = ""


@dataclass
class Gallery:
    unit: str
    threshold: float
    maps: list[Shown]
    labels: Array  # (p,) 1 + the map with the largest z, or 0 under the threshold
    brain: Anatomy | Cortex | None = None
    outlines: list[Outline] = field(default_factory=list)
    viewer: dict[str, Any] | None = None

    @property
    def underlay(self) -> str:
        if isinstance(self.brain, Anatomy):
            return "the MNI template" if self.brain.in_template else "the scan's mean"
        return "a standard inflated cortex"

    @property
    def montage(self) -> list[Cut]:
        return self.brain.montage(label_colours(self.labels)) if self.brain else []

    @property
    def strip(self) -> list[tuple[float, float, int]]:
        return sketches.stretches(self.labels[:: 1 + len(self.labels) // 2000])


def _vertex(space: Space, element: int) -> str:
    if isinstance(space, Hemispheres):
        return f"left vertex {element}" if element < space.left.size else f"right vertex {element - space.left.size}"
    if not isinstance(space, Cifti):
        return f"vertex {element}"
    axis = space.axis
    place = f"vertex {axis.vertex[element]}" if axis.vertex[element] >= 0 else f"voxel {axis.voxel[element].tolist()}"
    return f"{axis.name[element].removeprefix('CIFTI_STRUCTURE_').replace('_', ' ').lower()}, {place}"


def _colours(z: Array, threshold: float, top: float) -> Array:
    colours, shown = np.zeros((len(z), 4), np.float32), np.abs(z) >= threshold
    colours[shown] = z_colours(z[shown], threshold, top)
    return colours


def _on_grid(found: Gallery, anatomy: Anatomy, zmaps: Array, signed: bool) -> None:
    peaks = np.array([anatomy.peak(np.abs(z) if signed else z) for z in zmaps.T])
    for shown, z, voxel in zip(found.maps, zmaps.T, peaks, strict=True):
        shown.position = apply_affine(anatomy.grid.affine, voxel).tolist()
        shown.peak = f"({', '.join(str(round(x)) for x in shown.position or ())}) mm"
        shown.cuts = anatomy.through(voxel, _colours(z, found.threshold, shown.top))
    found.brain, found.outlines = anatomy, anatomy.outlines(peaks)


def _off_grid(found: Gallery, space: Space, index: Array, zmaps: Array) -> None:
    """Without a mesh, elements are drawn in the order of the file."""
    elements, cortex = element_names(space, index), Cortex.fitting(space, index)
    for shown, z in zip(found.maps, zmaps.T, strict=True):
        shown.peak = elements[z.argmax()] if elements else _vertex(space, int(index[z.argmax()]))
        if cortex:
            shown.cuts = cortex.montage(_colours(z, found.threshold, shown.top))
        elif elements:
            shown.bars = [(elements[i], float(z[i])) for i in np.argsort(-np.abs(z))[:TOP_REGIONS]]
        else:
            shown.profile = sketches.polyline(z)
    found.brain, found.outlines = cortex, cortex.outlines(zmaps) if cortex else []


def outlines(space: Space, index: Array, background: Array | None, maps: Array) -> list[Outline]:
    """Where the networks stand, for a page that does not show their maps."""
    if isinstance(space, Grid):
        anatomy = Anatomy(space, index, background)
        return anatomy.outlines(np.array([anatomy.peak(own) for own in maps.T]))
    return cortex.outlines(maps) if (cortex := Cortex.fitting(space, index)) else []


def _has_viewer() -> bool:
    try:
        return bool(bundled(*NIIVUE))
    except PldsError as error:
        log.warn(f"The page has only its still pictures. {error}")
        return False


def gallery(
    space: Space,
    index: Array,
    background: Array | None,
    zmaps: Array,
    names: Sequence[str],
    threshold: float,
    signed: bool = False,
) -> Gallery:
    """A network's peak is positive. With `signed`, as for an effect, it may be either."""
    sizes = np.abs(zmaps)
    maps = [Shown(*own) for own in zip(names, (sizes >= threshold).sum(0).tolist(), sizes.max(0).tolist(), strict=True)]
    found = Gallery(space.unit, threshold, maps, np.where(zmaps.max(axis=1) >= threshold, zmaps.argmax(axis=1) + 1, 0))
    if isinstance(space, Grid):
        _on_grid(found, Anatomy(space, index, background), zmaps, signed)
    else:
        _off_grid(found, space, index, zmaps)
    if found.brain and _has_viewer():
        about = [{"top": own.top, "position": own.position, "colour": colour(k)} for k, own in enumerate(maps)]
        found.viewer = found.brain.for_viewer() | packed_maps(zmaps, threshold) | {"maps": about, "ramps": [WARM, COOL]}
    return found
