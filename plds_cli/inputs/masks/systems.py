"""The known parts of a brain in a template's space, by which networks are named. Nothing is downloaded."""

from functools import cache

import numpy as np

from plds_cli.inputs.masks import hcp
from plds_cli.inputs.masks.anatomy import ventricles
from plds_cli.inputs.masks.bundled import TEMPLATE, bundled
from plds_cli.inputs.masks.grids import nearest_voxels
from plds_cli.inputs.scans.images import open_image
from plds_cli.inputs.spaces import MNI, Cifti, Grid, Space
from plds_cli.model.core.records import Array
from plds_cli.model.networks.resemblance import Systems

CEREBELLUM, SUBCORTEX, WHITE_MATTER, VENTRICLES = "cerebellum", "subcortex", "white matter", "ventricles"
# Networks are large, so the template is divided at this size, in mm.
CELLS = Grid.of((46, 55, 46), np.array([[4, 0, 0, -90], [0, 4, 0, -126], [0, 0, 4, -72], [0, 0, 0, 1]]), MNI)
# What is not cortex inside these boxes, in mm, is cerebellum, or if it is not white matter either, subcortex.
CEREBELLUM_BOX, SUBCORTEX_BOX = np.array([[[-60, -92, -66], [60, -38, -4]], [[-34, -36, -14], [34, 26, 22]]])
SURELY_WHITE = 0.8  # the template's probability


@cache
def _yeo() -> tuple[Array, list[str]]:
    """Return 1 + the network of each vertex, or 0, and the networks' names."""
    codes, networks = np.zeros(2 * hcp.VERTICES, np.uint8), hcp.atlas(hcp.YEO)
    for code, vertices in enumerate(networks.values(), start=1):
        codes[vertices] = code
    return codes, [name.lower() for name in networks]


@cache
def template_systems() -> Array:
    """Return 1 + the system of each of the `CELLS`, or 0: Yeo's networks, then cerebellum, subcortex, white matter."""
    (codes, names), every = _yeo(), np.arange(CELLS.size)
    white = open_image(bundled(TEMPLATE[0], TEMPLATE[1].replace("_t1_", "_wm_")))
    assert isinstance(white.space, Grid)
    volume = next(iter(white.volumes()))
    is_white = (
        volume[tuple(white.space.voxels(nearest_voxels(white.space, CELLS, every).clip(0)).T)]
        > SURELY_WHITE * volume.max()
    )
    cortex, places = np.zeros(CELLS.shape, int), (hcp.midthickness()[codes > 0] - CELLS.affine[:3, 3]) / CELLS.zooms
    for step in (*np.eye(3), *-np.eye(3), 0):  # people's cortex lies within a cell of the mean one
        cortex[tuple(np.rint(places + step).astype(int).T)] = codes[codes > 0]
    positions = CELLS.positions(every)
    below, central = (
        ((positions >= box[0]) & (positions <= box[1])).all(axis=1) for box in (CEREBELLUM_BOX, SUBCORTEX_BOX)
    )
    is_cortex, first = cortex.ravel() > 0, len(names) + 1
    return np.select([is_cortex, below, is_white, central], [cortex.ravel(), first, first + 2, first + 1])


def known_systems(space: Space, index: Array) -> Systems | None:
    """Return where the known systems lie among these elements, or None outside a template's space."""
    if isinstance(space, Grid) and space.in_mni:
        voxels, row = nearest_voxels(space, CELLS, np.arange(CELLS.size)), np.full(space.size + 1, -1, np.int32)
        row[index] = np.arange(len(index))
        if not len(cells := np.flatnonzero(row[voxels] >= 0)):
            return None
        codes, names = template_systems()[cells], [*_yeo()[1], CEREBELLUM, SUBCORTEX, WHITE_MATTER, VENTRICLES]
        if (fluid := ventricles(CELLS, cells)) is not None:
            codes[fluid] = len(names)
        return Systems(row[voxels[cells]], codes, names, len(_yeo()[1]))
    if isinstance(space, Grid) or hcp.on_surface(np.zeros(2 * hcp.VERTICES, bool), space) is None:
        return None
    names, on_mesh = _yeo()[1], hcp.on_surface(_yeo()[0], space)
    assert on_mesh is not None
    codes = on_mesh[index]
    if isinstance(space, Cifti):
        codes[space.axis.volume_mask[index]] = len(names) + 2
        codes[np.char.find(space.axis.name[index].astype(str), "CEREBELLUM") >= 0] = len(names) + 1
    return Systems(np.arange(len(index)), codes, [*names, CEREBELLUM, SUBCORTEX], len(names))
