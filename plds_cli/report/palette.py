"""Colours that stay apart for colour-blind readers: from the sets of Okabe and Ito, and of Paul Tol."""

import numpy as np

from plds_cli.model.core.records import Array

POSITIVE, NEGATIVE, INK, FAINT = "#D55E00", "#0072B2", "#1f2933", "#9aa5b1"
WARM, COOL = ("#b3300a", "#fff35c"), ("#0b4fa8", "#9ee7ff")
LEAD = "#4b1d91"
DIVERGING = ("#053061", "#4393c3", "#ffffff", "#e0784a", "#7f1d00")
# Lighter than the edges, and in other hues as far as may be.
_MODULES = ("#88CCEE", "#DDCC77", "#44AA99", "#EE99AA", "#BBCC33", "#AA88DD", "#FFAA66", "#99DDBB", "#CC6677")
VIRIDIS = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
_DISTINCT = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00",
    "#F0E442", "#332288", "#882255", "#999933", "#44AA99", "#EE99AA",
)  # fmt: skip


def rgb(code: str) -> Array:
    return np.frombuffer(bytes.fromhex(code[1:]), np.uint8) / 255


def colour(k: int) -> str:
    """Past twelve, each round is lighter or darker in turn. Shades grow close, so a colour always has its number."""
    turn, base = divmod(k, len(_DISTINCT))
    mixed = (0.5 + 0.618 * ((turn - 1) // 2)) % 1 * 0.6 + 0.15 if turn else 0
    return (
        "#" + np.rint(255 * ((1 - mixed) * rgb(_DISTINCT[base]) + mixed * (turn % 2))).astype(np.uint8).tobytes().hex()
    )


def ramp(stops: tuple[str, ...], share: Array) -> Array:
    channels = np.array([rgb(stop) for stop in stops]).T
    return np.stack([np.interp(share, np.linspace(0, 1, len(stops)), channel) for channel in channels], axis=-1)


def z_colours(z: Array, threshold: float, top: float) -> Array:
    """(..., 4) orange to yellow above the threshold, blue to pale blue below its negative."""
    share = np.clip((np.abs(z) - threshold) / max(top - threshold, 1e-6), 0, 1)
    alpha = (np.abs(z) >= threshold) * np.minimum(0.55 + 1.5 * share, 1)
    return np.concatenate([np.where(z[..., None] > 0, ramp(WARM, share), ramp(COOL, share)), alpha[..., None]], -1)


def module_colour(k: int) -> str:
    return _MODULES[k] if k < len(_MODULES) else colour(k)


def scale_colours(values: Array, low: float, high: float) -> Array:
    return np.column_stack([ramp(VIRIDIS, (values - low) / ((high - low) or 1)), np.ones(len(values))])
