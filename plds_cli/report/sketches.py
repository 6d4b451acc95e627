"""Small drawings as inline SVG. A page may need hundreds, and each costs next to nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array

MOST_POINTS = 600


def polyline(values: Array) -> str:
    """Points in a box of 1000 × 100. A long series keeps the extremes of each stretch, so that spikes still show."""
    if len(values) > MOST_POINTS:
        starts = np.linspace(0, len(values), MOST_POINTS // 2, endpoint=False).astype(int)
        values = np.column_stack([np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)]).ravel()
    heights = 97 - 94 * (values - values.min()) / (np.ptp(values) or 1)
    return " ".join(f"{x:.0f},{y:.1f}" for x, y in zip(np.linspace(0, 1000, len(values)), heights, strict=True))


def stretches(values: Array) -> list[tuple[float, float, int]]:
    """Left edge, width (both of 1000) and value of each stretch of equal values."""
    starts = np.r_[0, 1 + np.flatnonzero(np.diff(values))]
    widths, unit = np.diff(np.r_[starts, len(values)]), 1000 / len(values)
    return [(round(s * unit, 2), round(w * unit, 2), int(values[s])) for s, w in zip(starts, widths, strict=True)]


@dataclass(frozen=True)
class Dots:
    """Values against an effect, in a box of 300 × 170."""

    points: list[tuple[float, float]]
    lines: list[str]  # that join each subject's points
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    means: list[tuple[float, float]]  # of each level


def _axis(data: Array, start: float, stop: float, margin: float) -> Callable[[Any], Any]:
    span = float(np.ptp(data)) or 1.0
    return lambda x: np.round(start + (stop - start) * (x - data.min() + margin * span) / (span * (1 + 2 * margin)), 1)


def dots(places: Array, values: Array, levels: Sequence[str], subjects: Sequence[str] | None) -> Dots:
    across, up = _axis(places, 45, 295, 0.5 / max(len(levels) - 1, 1) if levels else 0.05), _axis(values, 145, 5, 0.05)
    scatter = np.random.default_rng(0).uniform(-0.15, 0.15, len(places)) * (bool(levels) and not subjects)
    points = list(zip(across(places + scatter).tolist(), up(values).tolist(), strict=True))
    lines = [
        " ".join(
            f"{x},{y}"
            for x, y in sorted(point for point, owner in zip(points, subjects or [], strict=True) if owner == subject)
        )
        for subject in dict.fromkeys(subjects or [])
    ]
    x_ticks = list(enumerate(levels)) or [(x, f"{x:.4g}") for x in (places.min(), places.max())]
    y_ticks = [values.min(), values.max(), *[0.0] * bool(min(-values.min(), values.max()) > 0.1 * np.ptp(values))]
    return Dots(
        points,
        lines,
        [(float(across(x)), text) for x, text in x_ticks],
        [(float(up(y)), f"{y:.3g}") for y in y_ticks],
        [(float(across(k)), float(up(values[places == k].mean()))) for k in range(len(levels)) if k in places],
    )


@dataclass(frozen=True)
class Forest:
    """Effects with their intervals, along an axis from 0 to 300."""

    rows: list[dict[str, Any]]  # each with `at`, the places of its low end, its weight and its high end
    ticks: list[tuple[float, str]]


def forest(rows: list[dict[str, Any]]) -> Forest:
    values = np.array([[row["low"], row["weight"], row["high"]] for row in rows]).reshape(-1, 3)
    values = np.where(np.isfinite(values), values, values[:, 1:2])
    top = float(f"{1.06 * np.abs(values).max(initial=0) or 1:.2g}")
    placed = [
        row | {"at": (150 + 150 * interval / top).round(1).tolist()} for row, interval in zip(rows, values, strict=True)
    ]
    return Forest(placed, [(150 + 75 * k, f"{k * top / 2:.3g}") for k in range(-2, 3)])


@dataclass(frozen=True)
class Curve:
    title: str
    across: str
    up: str
    plot: Dots
    mark: float  # where a dashed line stands
    level: list[tuple[float, float]]  # the points of a second, fainter line
    band: Sequence[tuple[float, float]] = ()  # the outline of an interval


def curve(
    title: str, across: str, up: str, x: Array | None, y: Array, mark: float, level: Array | None = None
) -> Curve:
    """Without `x`, the points are counted from 1. `level` is a second line, over the first of them."""
    x = np.arange(1.0, len(y) + 1) if x is None else x
    x, y, level = x[np.isfinite(y)], y[np.isfinite(y)], np.zeros(0) if level is None else level
    x, y = np.sort(x), y[np.argsort(x)]
    both = dots(np.r_[x, x[: len(level)]], np.r_[y, level], (), None)
    plot, place = replace(both, points=both.points[: len(x)]), float(_axis(x, 45, 295, 0.05)(mark))
    return Curve(title, across, up, plot, place, both.points[len(x) :])


def banded(title: str, across: str, up: str, x: Array, y: Array, band: Array | None) -> Curve:
    """Return a curve with a dashed line at 0, and a shade that reaches `band` above and below it."""
    known = np.isfinite(y)
    x, band, y = x[known], np.zeros(0) if band is None else np.nan_to_num(band[known]), y[known]
    under, middle = x[: len(band)], y[: len(band)]
    whole = dots(np.r_[x, under, under[::-1]], np.r_[y, middle + band, (middle - band)[::-1]], (), None)
    plot, place = replace(whole, points=whole.points[: len(x)]), float(_axis(x, 45, 295, 0.05)(0))
    return Curve(title, across, up, plot, place, [], whole.points[len(x) :])
