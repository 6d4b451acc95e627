"""What a contrast's numbers do not say: too few people, one global shift, or a nuisance that goes with the effect."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.population.linear_model import LinearModel, fit_columns

# The chance of a needless warning that the effect goes with the scans' quality, shared among its measures.
QUALITY_LEVEL = 0.05
TR, NOISE = "the repetition time (TR)", "the noise from volume to volume"
LENGTH, CENSORING = "the length of the scans", "the share of censored volumes"
# Between two groups, another TR or filter moves that noise by more than this share of it, and nothing in a brain does.
OTHER_FILTER = 0.15
# An effect is one shift where this share of the correlations move one way, among enough that chance would not do so.
ONE_WAY, FEWEST_PAIRS = 0.8, 28


class Association(NamedTuple):
    r: float  # partial, given the covariates
    changes_weights: bool  # whether the nuisance truly changes what is measured, so that no test can allow for it


def associations(model: LinearModel, measures: Mapping[str, Array]) -> dict[str, Association]:
    """Return those of the scans' `measures`, each (rows, 1), that go with the effect by more than chance."""
    from scipy.special import ndtri

    varied = {name: values for name, values in measures.items() if len(np.unique(values[np.isfinite(values)])) > 1}
    related = {}
    for name, values in varied.items():
        values = np.nan_to_num(values, nan=float(np.nanmean(values)))  # a scan without it counts for neither side
        fitted = fit_columns(model, values)
        if abs(fitted.z[0]) > -ndtri(QUALITY_LEVEL / 2 / len(varied)):
            r = float(fitted.r_squared[0]) ** 0.5
            gap = 2 * r * model.residuals(values).std() / abs(values.mean())
            related[name] = Association(r, name == TR or (name == NOISE and gap > OTHER_FILTER))
    return related


def smallest_p(n_clusters: int, permutations: int) -> float:
    """Return the least p that flips of sign can give. Flipping everyone, or no one, gives the data again."""
    return max(0.5 ** (n_clusters - 1), 1 / (1 + permutations))


def fewest_clusters(level: float) -> int:
    """Return how many people or families it takes before a p can reach `level`."""
    return 1 + int(np.ceil(-np.log2(level)))


def global_shift(effects: Array) -> float | None:
    """Return the share of the effects on correlations that rise, or minus the share that fall, if nearly all do."""
    known = effects[np.isfinite(effects)]
    if len(known) < FEWEST_PAIRS:
        return None
    share = max((known > 0).mean(), -(known < 0).mean(), key=abs)
    return float(share) if abs(share) >= ONE_WAY else None
