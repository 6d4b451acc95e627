"""A result's parcellation: each voxel's strongest network, as a file that viewers and `--nodes` read as labels."""

import colorsys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from plds_cli.inputs.spaces import Cifti, Hemispheres, Surface, is_image
from plds_cli.model.core.neighbours import GOLDEN
from plds_cli.model.core.records import Array
from plds_cli.model.networks.labels import MAP_Z, Components
from plds_cli.model.networks.places import parcellation
from plds_cli.model.networks.resemblance import CORE, map_scales
from plds_cli.results import names
from plds_cli.results.maps import MapWriter


def parcels(C: Array, zmaps: Array | None, components: Components | None, sparse: bool, z: float = MAP_Z) -> Array:
    """Return (p,), 1 + the strongest network in each element, or 0 where there is none or it is labelled noise.

    Sparse maps are judged by their loadings, which must reach half of what begins a core. Dense ones have noise in
    every voxel, so they are judged by their z, which must reach `z`.
    """
    unreal = components.unreal if components else np.zeros(C.shape[1], bool)
    if sparse or zmaps is None:
        return parcellation(C, CORE / 2 * map_scales(C), unreal)
    return parcellation(zmaps, z, unreal)


def _table(nodes: Sequence[str]) -> dict[int, tuple[str, tuple[float, ...]]]:
    """Return the name and the colour of each label. Connectome Workbench calls that of no region ???."""
    named = {k: (node, (*colorsys.hsv_to_rgb(k * GOLDEN % 1, 0.7, 0.9), 1.0)) for k, node in enumerate(nodes, start=1)}
    return {0: ("???", (0.0, 0.0, 0.0, 0.0)), **named}


def _gifti(space: Surface, values: Array, nodes: Sequence[str]) -> Any:
    table = nib.gifti.GiftiLabelTable()
    for key, (name, colour) in _table(nodes).items():
        label: Any = nib.gifti.GiftiLabel(key, *colour)
        label.label = name
        table.labels.append(label)
    meta = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": space.structure} if space.structure else {})
    return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(values, "label")], meta=meta, labeltable=table)


def write_parcels(folder: Path, voxels: MapWriter, labels: Array, nodes: Sequence[str], side: str = "") -> None:
    """Write the labels of an image or a surface. A table's regions have none."""
    space, stem, everywhere = voxels.space, names.LABELS + side, np.zeros(voxels.space.size, np.int32)
    everywhere[voxels.index] = labels
    if isinstance(space, Hemispheres):
        for mark, (own, rows) in zip(names.HEMISPHERES, voxels.sides(), strict=True):
            write_parcels(folder, own, labels[rows], nodes, mark)
    elif isinstance(space, Cifti) and space.dense:
        axes = nib.cifti2.LabelAxis([names.LABELS], [_table(nodes)]), space.axis
        image = nib.Cifti2Image(everywhere[None].astype(np.float32), axes)
        image.nifti_header.set_intent("ConnDenseLabel")
        image.to_filename(folder / f"{stem}.dlabel.nii")
    elif isinstance(space, Surface) and not space.freesurfer:
        _gifti(space, everywhere, nodes).to_filename(folder / f"{stem}.label.gii")
    elif is_image(space):
        voxels.maps(folder / stem, labels, [names.LABELS], np.int16, "label")
