"""The matched networks of two fits, side by side."""

from dataclasses import dataclass

import numpy as np

from plds_cli.options.commands import ReportOptions
from plds_cli.report.gallery import Gallery, gallery
from plds_cli.results.comparison import Comparison
from plds_cli.results.fit import Fit

MOST_PAIRS = 60


@dataclass(frozen=True)
class MatchedMaps:
    galleries: list[Gallery]  # of each fit, in the order of the pairs
    correlations: list[float]
    unmatched: list[str]


def matched_maps(comparison: Comparison, fits: list[Fit]) -> MatchedMaps:
    """Return the best pairs first. The second map of each is cut where the first one peaks, and takes its sign."""
    pairs, galleries = comparison.matches()[:MOST_PAIRS], list[Gallery]()
    signs = [np.ones(len(pairs)), np.sign([r for *_, r in pairs])]
    for side, fit in enumerate(fits):
        names = [str(pair[side]) for pair in pairs]
        zmaps = fit.zmaps[:, [fit.node_names.index(name) for name in names]] * signs[side]
        at = [shown.position for shown in galleries[0].maps] if galleries else None
        place = fit.space, fit.index, fit.background
        galleries.append(gallery(*place, zmaps, names, ReportOptions.z_threshold, viewer=False, at=at))
    matched = [{pair[side] for pair in comparison.matches()} for side in (0, 1)]
    unmatched = [name for fit, own in zip(fits, matched, strict=True) for name in fit.node_names if name not in own]
    return MatchedMaps(galleries, [r for *_, r in pairs], unmatched)
