"""From test statistics to z-values and q-values."""

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.threads import for_blocks

TAIL_WORK = 1000  # multiplications that take as long as one tail area


def q_values(p: Array, n_tests: int | None = None) -> Array:
    """Return the q-values of Benjamini and Hochberg (1995) for a row of p-values. NaN is no test, and stays NaN.

    With `n_tests`, these are the smallest of so many. This is `scipy.stats.false_discovery_control`, whose import
    would take as long as a whole fit.
    """
    order = np.argsort(p)[: np.isfinite(p).sum()]
    scaled = p[order] * (n_tests or len(order)) / np.arange(1, len(order) + 1)
    q = np.full(len(p), np.nan)
    q[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return q


def wallace_z(t: Array, dof: Array | float) -> Array:
    """Return Wallace's (1959) approximation to the z that has the tail area of Student's t. It needs no table."""
    return np.copysign(np.sqrt((dof - 0.5) * np.log1p(np.square(t) / dof)), t)


def t_to_z(t: Array, dof: Array | float) -> Array:
    """Return the z that has the tail area of Student's t, approximated only where that area underflows."""
    from scipy.special import ndtri, stdtr

    t, dof = np.broadcast_arrays(t, dof)
    flat, dofs, z = t.ravel(), dof.ravel(), np.empty(t.size, np.result_type(t, dof, np.float32))

    def convert(block: slice) -> None:
        tail = stdtr(dofs[block], -np.abs(flat[block]))
        z[block] = np.where(tail > 1e-300, np.copysign(ndtri(tail), flat[block]), wallace_z(flat[block], dofs[block]))

    for_blocks(convert, z.size, TAIL_WORK * z.size, 2**14)
    return z.reshape(t.shape)
