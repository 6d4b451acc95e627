"""Match a result's networks to an atlas that the user names: to its parcels, or to its maps."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.masks.atlases import read_labels
from plds_cli.inputs.masks.grids import onto_space
from plds_cli.inputs.masks.nodes import atlas_names
from plds_cli.inputs.scans.images import Source, open_image
from plds_cli.inputs.spaces import Grid, neighbours
from plds_cli.model.core.records import Array
from plds_cli.model.networks.overlap import Match, match_atlas
from plds_cli.model.networks.resemblance import CORE, likeness, standardised
from plds_cli.options.commands import ReportOptions
from plds_cli.results.maps import MapWriter

# A network matches a parcel from this Dice on, if chance seldom does as well or the Dice is clear in any case.
LEAST_DICE, CLEAR_DICE, LEVEL = 0.2, 0.5, 0.05
LEAST_R = 0.4  # between a network and a known map; different networks stay under it


def _with_parcels(labels: Array, voxels: MapWriter, inside: Array) -> list[tuple[Match, bool]]:
    places = pairs = None
    if isinstance(voxels.space, Grid):
        places, pairs = voxels.space.voxels(voxels.index), neighbours(voxels.space, voxels.index)
    else:
        log.warn("A fit on a surface has no mesh, so its atlas matches get no p-value.")
    matches = match_atlas(inside, labels, places, pairs)
    return [(m, m.dice >= CLEAR_DICE or (m.dice >= LEAST_DICE and not m.p_value > LEVEL)) for m in matches]


def _with_maps(known: Array, C: Array, inside: Array) -> tuple[list[tuple[Match, bool]], Array]:
    r, theirs, matches = likeness(C, np.maximum(known, 0)), standardised(known) >= CORE, []
    for ours, best, value in zip(inside.T, r.argmax(axis=1), r.max(axis=1), strict=True):
        both, size = (ours & theirs[:, best]).sum(), max(ours.sum(), 1)
        matches.append(
            (Match(int(best) + 1, 2 * both / (size + theirs[:, best].sum()), both / size, np.nan), value >= LEAST_R)
        )
    return matches, r.max(axis=1)


def _on_voxels(image: Source, voxels: MapWriter, resample: bool) -> Array:
    """Return (p, volumes), the image on the result's elements."""
    rows = onto_space(np.arange(1, image.space.size + 1), image, "the result", voxels.space, resample)[
        voxels.index
    ].astype(int)
    return np.column_stack(
        [np.where(rows > 0, np.nan_to_num(volume.reshape(-1)[rows - 1]), 0) for volume in image.volumes()]
    )


def atlas_matches(
    voxels: MapWriter, C: Array, inside: Array, nodes: list[str], options: ReportOptions
) -> list[dict[str, Any]]:
    """Return the rows of `atlas.tsv`, where a network with no match has the label 0. `inside` is the maps' cores."""
    atlas, more = Path(str(options.atlas)), [dict[str, Any]() for _ in nodes]
    if (image := open_image(atlas)).length > 1:
        known, every, kind = _on_voxels(image, voxels, options.resample_mask), tuple(range(1, image.length + 1)), "map"
    else:
        image, values = read_labels(atlas)
        known = onto_space(values, image, "the result", voxels.space, options.resample_mask)[voxels.index]
        every, kind = tuple(np.unique(values[values > 0]).tolist()), "parcel"
    if not (known > 0).any():
        raise PldsError(f"{atlas} has no label on the fitted {voxels.space.unit}. Use an atlas in the scan's space.")
    if kind == "map":
        matches, r = _with_maps(known, C, inside)
        more = [{"r": float(value)} for value in r]
    else:
        matches = _with_parcels(known, voxels, inside)
    called = atlas_names(atlas, every, options.atlas_names)
    return [
        {"network": node}
        | asdict(match)
        | {"label": match.label * bool(good)}
        | {"name": called.get(match.label, f"{kind} {match.label}") if good else None}
        | extra
        for node, (match, good), extra in zip(nodes, matches, more, strict=True)
    ]
