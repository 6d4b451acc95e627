"""A fingerprint from the whole dynamics of scans in one frame.

A and Q decide, between them, how the states covary within a volume and from one volume to the next. The first is
compared in tangent space (Varoquaux et al. 2010). The second, once the first is divided out, is what remains of A.
The states also covary with what the shared maps leave of the voxels. That is the part of the voxels' own tangent
vector which reaches out of the maps' span, and it tells as much about a person as the rest.
"""

import numpy as np

from plds_cli.model.comparison.distances import cosine_distances
from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.core.tangent import inverse_root, matrix_function

# The share of the distance that is lagged. It is the smaller, as lagged estimates are the noisier.
LAGGED_SHARE = 0.2
# A direction that a short scan does not span is given this much of the cohort's variance.
LEAST_VARIANCE = 0.01
MEAN_STEPS = 3


def moments(states: Array, timeline: Timeline) -> Array:
    """(2, d, d) the states' covariance within a volume, and with the volume before."""
    seen, rows = states[timeline.observed], timeline.pairs
    return np.stack([seen.T @ seen / len(seen), states[rows].T @ states[rows - 1] / len(rows)])


def _to_reference(covariances: Array) -> Array:
    """The W for which the geometric mean of W S W' is I."""
    mean = covariances.mean(axis=0)
    W = inverse_root(mean, 1e-10 * np.trace(mean))
    for _ in range(MEAN_STEPS):
        step = matrix_function(W @ covariances @ W.T, np.log, LEAST_VARIANCE).mean(axis=0)
        W = matrix_function(-step / 2, np.exp) @ W
    return W


def dynamics_distances(scans: Array, outside: Array | None = None) -> Array:
    """Return the distances between the dynamics of scans in one frame.

    `scans` holds the `moments` of each, and `outside` the covariance (scans, voxels, d) of its whitened residuals with
    its states.

    Two scans are compared as they are, for centring would make them opposites.
    """
    many = len(scans) > 2
    W = _to_reference(scans[:, 0]) if many else np.diag(scans[:, 0].mean(axis=0).diagonal() ** -0.5)
    within, lagged = W @ scans[:, 0] @ W.T, W @ scans[:, 1] @ W.T
    root, distances = inverse_root(within, LEAST_VARIANCE), []
    logarithm = matrix_function(within, np.log, LEAST_VARIANCE)
    for part in (logarithm, root @ lagged @ root, *([] if outside is None else [outside @ W.T])):
        rows = (part - many * part.mean(axis=0)).reshape(len(part), -1)
        distances.append(cosine_distances(rows @ rows.T))
    inside = (1 - LAGGED_SHARE) * distances[0] + LAGGED_SHARE * distances[1]
    return np.maximum(np.mean([inside, *distances[2:]], axis=0), 0)
