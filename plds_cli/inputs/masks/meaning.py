"""What the values of a mask or a region mean, and so which voxels are inside it."""

from dataclasses import dataclass

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.scans.images import Source
from plds_cli.inputs.spaces import Grid, Space
from plds_cli.model.core.records import Array

BINARY, LABELS, PROBABILITIES, STATISTIC, INTERPOLATED = (
    "binary",
    "labels",
    "probabilities",
    "statistic",
    "interpolated",
)
PATCHY = 0.5  # in a map of labels, more than this share of neighbours have the same value
DUST = 1e-6  # of the largest value: what rounding leaves of a zero
HEIGHTS = (1.0, 100.0, 255.0)  # of binary masks, as tools save them


@dataclass(frozen=True)
class Meaning:
    kind: str
    height: float = 1.0  # the value of a voxel that is surely inside, for probabilities and interpolated images


def agreement(values: Array, space: Space) -> float:
    """Return the share of neighbours above zero that are equal, along the axis where that is largest."""
    volume, shares = values.reshape(space.shape) if isinstance(space, Grid) else values, []
    for rows in (np.moveaxis(volume, axis, 0) for axis in range(volume.ndim)):
        inside = (rows[:-1] > 0) & (rows[1:] > 0)
        shares.append((rows[:-1] == rows[1:])[inside].sum() / max(inside.sum(), 1))
    return float(max(shares))


def _height_if_interpolated(values: Array, space: Space) -> float | None:
    """Return the height that a binary image had, if this is one that was moved or resampled.

    Its values in between then lie along its edge. And it has a flat top, or the shallow undershoot of a spline.
    """
    if not isinstance(space, Grid):
        return None
    from scipy import ndimage

    top = float(values.max())
    height = float(np.median(values[values > 0.7 * top]))
    height = next((usual for usual in HEIGHTS if abs(height / usual - 1) < 0.2), height)
    inside = (values > height / 2).reshape(space.shape)
    if not inside.any() or values.min() < -0.4 * height:
        return None
    is_flat = (values > (1 - 1e-3) * top).sum() > max(1, 0.05 * inside.sum())
    rings = values.min() < -0.01 * height or (
        height in HEIGHTS and top > 1.05 * height and values[values > 0].min() < 0.02 * top
    )
    between = ((values > 0.2 * height) & (values < 0.8 * height)).reshape(space.shape)
    edge = ndimage.maximum_filter(inside, 3) != ndimage.minimum_filter(inside, 3)
    has_levels = len(np.unique(values[values > 0])) > 2 or bool((values != np.rint(values)).any())
    return height if (is_flat or rings) and has_levels and edge[between].sum() >= 0.9 * between.sum() else None


def meaning_of(values: Array, space: Space) -> Meaning:
    """Return what an image's flat `values` are. Whole numbers are labels where neighbours agree, or they are small."""
    levels = values[values > DUST * max(values.max(), 0)]
    if not len(levels) or (top := float(levels.max())) == (least := float(levels.min())):
        return Meaning(BINARY)
    is_whole = bool((levels == np.rint(levels)).all())
    height = None if is_whole and top <= 20 else _height_if_interpolated(values, space)
    if height and (not is_whole or height in HEIGHTS or values.min() < 0):
        return Meaning(INTERPOLATED, height)
    if is_whole:
        is_percent = 20 < top <= 100 and agreement(values, space) < PATCHY
        return Meaning(PROBABILITIES, 100.0) if is_percent else Meaning(LABELS)
    # Probabilities reach half of their scale, and go down to zero or up to certainty. A statistic does neither.
    scale = 1.0 if top <= 1.001 else 100.0
    spans = least < 0.015 * scale or top > 0.99 * scale or scale == 1
    is_probable = scale / 2 <= top <= 1.001 * scale and spans and values.min() > -0.01 * scale
    return Meaning(PROBABILITIES, scale) if is_probable else Meaning(STATISTIC)


def voxels_inside(values: Array, image: Source, threshold: float | None = None, as_mask: bool = False) -> Array:
    """Return True where `values` are at or above `threshold`, or without one, where their meaning puts the inside.

    A region of probabilities is cut at half. `as_mask`, it is kept whole, as a fit loses little by a generous mask.
    """
    if threshold is None:
        meaning, count = meaning_of(values, image.space), int((values > DUST * max(values.max(), 0)).sum())
        advice = "To choose a cut, make a mask with 'plds mask --threshold X --roi FILE'."
        advice, half = advice if as_mask else "See --threshold.", meaning.height / 2
        if meaning.kind == INTERPOLATED:
            threshold = half
            log.warn(f"{image.path} looks like a binary mask that was interpolated, and was cut at {half:g}. {advice}")
        elif meaning.kind == PROBABILITIES and not as_mask:
            threshold = half
            log.warn(f"{image.path} was read as probabilities (0 to {meaning.height:g}) and cut at {half:g}. {advice}")
        elif meaning.kind == PROBABILITIES:
            log.warn(f"{image.path} looks probabilistic, and all {count} voxels above zero were used. {advice}")
        elif meaning.kind == STATISTIC:
            below = f", and not the {negative} below it" if (negative := int((values < 0).sum())) else ""
            log.warn(
                f"{image.path} was read as a statistic, and its {count} voxels above zero were used{below}. {advice}"
            )
    # The slack keeps a stored float32 0.7 inside a threshold of 0.7.
    inside = values >= threshold - 1e-7 * abs(threshold) if threshold else values > DUST * max(values.max(), 0)
    if inside.any():
        return inside
    if as_mask:
        raise PldsError(
            f"{image.path} is empty: it has no voxel above zero. Check the threshold, or make it with 'plds mask'."
        )
    raise PldsError(
        f"{image.path} has no voxel above {threshold or 0:g}; its largest value is {values.max():g}. "
        "Check the image, or lower --threshold."
    )
