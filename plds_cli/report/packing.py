"""Arrays as text for a page's scripts."""

import base64
from typing import Any

import numpy as np

from plds_cli.inputs.files import gzip_module
from plds_cli.model.core.records import Array

FLOOR = 1.5  # a smaller |z| is stored as zero, which most are, so that the maps compress
STEPS = 126


def packed(data: bytes | Array) -> str:
    return base64.b64encode(
        gzip_module().compress(bytes(data if isinstance(data, bytes) else data.tobytes()), 2, mtime=0)
    ).decode()


def packed_maps(zmaps: Array, threshold: float) -> dict[str, Any]:
    """A byte for each value, in equal ratios from the floor to the largest |z|: at most a few per cent apart."""
    floor, size = min(FLOOR, threshold), np.abs(zmaps.T).astype(np.float32)
    ratio = max(float(size.max()) / floor, 2) ** (1 / STEPS)
    codes = np.zeros(size.shape, np.int8)
    kept = size >= floor
    codes[kept] = np.sign(zmaps.T[kept]) * (1 + np.rint(np.log(size[kept] / floor) / np.log(ratio)))
    return {"codes": packed(codes), "floor": floor, "ratio": ratio}
