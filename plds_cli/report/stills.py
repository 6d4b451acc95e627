"""Still pictures of a brain, which need neither scripts nor WebGL."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array


@dataclass(frozen=True)
class Cut:
    pixels: Array  # (height, width, 3)
    caption: str
    sides: str  # the letters at the left and right edges


def painted(grey: Array, rows: Array, colours: Array) -> Array:
    """`rows` holds, for each pixel, 1 + its row of `colours` (p, 4), or 0."""
    pixels = np.repeat((204 * np.clip(grey, 0, 1)).astype(np.uint8)[..., None], 3, axis=-1)
    shown = (rows > 0) & (colours[rows - 1, 3] > 0)
    paint = colours[rows[shown] - 1]
    pixels[shown] = (1 - paint[:, 3:]) * pixels[shown] + 255 * paint[:, 3:] * paint[:, :3]
    return pixels
