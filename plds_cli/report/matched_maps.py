"""The matched networks of two fits, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from plds_cli.model.networks.resemblance import CORE, standardised
from plds_cli.options.commands import ReportOptions
from plds_cli.report.gallery import Gallery, gallery
from plds_cli.results.comparison import Comparison
from plds_cli.results.fit import Fit
from plds_cli.results.group import Group

MOST_PAIRS = 60


@dataclass(frozen=True)
class MatchedMaps:
    galleries: list[Gallery]  # of each fit, in the order of the pairs
    correlations: list[float]
    unmatched: list[str]


def matched_maps(comparison: Comparison, fits: Sequence[Fit | Group]) -> MatchedMaps:
    """Return the best pairs first. The second map of each is cut where the first one peaks, and takes its sign."""
    pairs, galleries = comparison.matches()[:MOST_PAIRS], list[Gallery]()
    signs = [np.ones(len(pairs)), np.sign([r for *_, r in pairs])]
    for side, fit in enumerate(fits):
        names = [str(pair[side]) for pair in pairs]
        columns = [fit.node_names.index(name) for name in names]
        at = [shown.position for shown in galleries[0].maps] if galleries else None
        if isinstance(fit, Fit):
            place, values, least, measure = (
                (fit.space, fit.index, fit.background),
                fit.zmaps,
                ReportOptions.z_threshold,
                "z",
            )
        else:
            place = fit.measures.voxels.space, fit.measures.voxels.index, fit.measures.background
            values, least, measure = standardised(fit.C), CORE, "loading"
        shown = gallery(*place, values[:, columns] * signs[side], names, least, viewer=False, at=at)
        galleries.append(replace(shown, measure=measure))
    matched = [{pair[side] for pair in comparison.matches()} for side in (0, 1)]
    unmatched = [
        name for fit, paired in zip(fits, matched, strict=True) for name in fit.node_names if name not in paired
    ]
    return MatchedMaps(galleries, [r for *_, r in pairs], unmatched)
