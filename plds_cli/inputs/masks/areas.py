"""Where a scan's elements lie in the brain: their side, their place in mm, and their area of Glasser et al. (2016)."""

from functools import cache

import numpy as np
from nibabel.affines import apply_affine

from plds_cli.inputs.masks import hcp
from plds_cli.inputs.masks.anatomy import is_whole_brain
from plds_cli.inputs.scans.bundles import LEFT, RIGHT
from plds_cli.inputs.spaces import Cifti, Grid, Hemispheres, Space, Surface
from plds_cli.model.core.records import Array
from plds_cli.model.networks.places import Areas

# The 180 areas in their authors' 22 regions. The central strip and the medial motor areas are divided further.
REGIONS = {
    "primary visual": "V1",
    "early visual": "V2 V3 V4",
    "dorsal visual": "V6 V3A V7 IPS1 V3B V6A",
    "ventral visual": "V8 FFC PIT VMV1 VMV2 VMV3 VVC",
    "lateral visual": "MST LO1 LO2 LO3 MT PH V4t FST V3CD",
    "primary motor": "4",
    "primary somatosensory": "3a 3b 1 2",
    "supplementary motor": "SCEF 6ma 6mp",
    "paracentral and mid-cingulate": "5m 5mv 5L 23c 24dd 24dv",
    "premotor": "FEF PEF 55b 6d 6v 6r 6a",
    "posterior opercular": "43 OP4 OP1 OP2-3 FOP1 PFcm",
    "early auditory": "A1 52 RI PBelt MBelt LBelt",
    "auditory association": "TA2 STGa A4 A5 STSda STSdp STSva STSvp",
    "insular and frontal opercular": "PoI1 PoI2 MI Pir AVI AAIC Ig PI FOP2 FOP3 FOP4 FOP5",
    "medial temporal": "EC PreS H PeEc PHA1 PHA2 PHA3 TF",
    "lateral temporal": "TGd TGv TE1a TE1m TE1p TE2a TE2p PHT",
    "temporo-parieto-occipital junction": "PSL STV TPOJ1 TPOJ2 TPOJ3",
    "superior parietal": "7Pm 7AL 7Am 7PL 7PC LIPv LIPd VIP MIP AIP",
    "inferior parietal": "PFt PFop PF PFm PGp PGi PGs IP0 IP1 IP2",
    "posterior cingulate and precuneus": "RSC POS1 POS2 PCV 7m 23d v23ab d23ab 31pv 31pd 31a ProS DVT",
    "anterior cingulate and medial prefrontal": "p24pr a24pr p24 a24 33pr p32pr a32pr d32 p32 s32 8BM 9m 10r 10v 25 "
    "pOFC",
    "orbital and polar frontal": "47m 47s a47r 10d a10p p10p 10pp 11l 13l OFC",
    "inferior frontal": "44 45 47l p47r IFJa IFJp IFSa IFSp",
    "dorsolateral prefrontal": "SFL 8Av 8Ad 8BL 8C 9p 9a 46 p9-46v a9-46v 9-46d i6-8 s6-8",
}
_REGION_OF = {area: region for region, areas in REGIONS.items() for area in areas.split()}


@cache
def area_codes() -> Array:
    """Return 1 + the area of each vertex of the HCP's mesh, or 0."""
    codes, areas = np.zeros(2 * hcp.VERTICES, np.uint8), hcp.atlas(hcp.GLASSER)
    for code, area in enumerate(_REGION_OF, start=1):
        codes[areas[f"L_{area}"]] = codes[areas[f"R_{area}"]] = code
    return codes


def known_areas(space: Space, index: Array) -> Areas | None:
    """Return the areas among these elements, or None outside MNI space and the HCP's mesh."""
    if isinstance(space, Grid):
        if not space.in_mni:
            return None
        voxels = np.rint(apply_affine(np.linalg.inv(space.affine), hcp.midthickness() / space.mm)).astype(int)
        within = ((voxels >= 0) & (voxels < space.shape)).all(axis=1)
        rows = space.fill(index, np.arange(1, len(index) + 1), np.int32)[tuple(voxels[within].T)] - 1
        codes = area_codes()[within]
    elif (on_mesh := hcp.on_surface(area_codes(), space)) is not None:
        rows, codes = np.arange(len(index)), on_mesh[index]
    else:
        return None
    known = (rows >= 0) & (codes > 0)
    return Areas(rows[known], codes[known] - 1, list(_REGION_OF), list(_REGION_OF.values()))


def rightwards(space: Space, index: Array) -> Array | None:
    """Return 1 for each element on the subject's right, -1 on the left and 0 between, or None if that is not known.

    Outside a template's space, only a whole brain shows where its midline is.
    """
    if isinstance(space, Grid):
        if not (space.in_mni or (space.code and is_whole_brain(space, len(index)))):
            return None
        x = space.positions(index)[:, 0]
        return np.sign(np.round(x if space.in_mni else x - x.mean(), 3))
    if isinstance(space, Hemispheres):
        return np.where(index < space.left.size, -1.0, 1.0)
    if isinstance(space, Surface) and space.structure in (LEFT, RIGHT):
        return np.full(len(index), -1.0 if space.structure == LEFT else 1.0)
    if isinstance(space, Cifti) and space.dense:
        names = space.axis.name[index].astype(str)
        return np.char.endswith(names, "RIGHT") - np.char.endswith(names, "LEFT").astype(float)
    return None


def coordinates(space: Space, elements: Array) -> Array:
    """Return (n, 3), the place of each element in mm, or NaN. A vertex of the HCP's mesh has its mean place in MNI."""
    if isinstance(space, Grid):
        return space.positions(elements)
    places = np.full((len(elements), 3), np.nan)
    if (vertices := hcp.on_surface(np.arange(1, 2 * hcp.VERTICES + 1), space)) is not None:
        places = np.where(vertices[elements, None] > 0, hcp.midthickness()[vertices[elements] - 1], places)
    if isinstance(space, Cifti) and space.dense and (deep := space.axis.volume_mask[elements]).any():
        places[deep] = apply_affine(space.axis.affine, space.axis.voxel[elements[deep]])
    return places
