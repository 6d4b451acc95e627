"""Many small regressions at once, from one Gram matrix, and the forward selection of their controls.

A row of `controls` lists the columns that one target is regressed on. Rows are padded to one length with -1.
"""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.threads import blocks

# A column is collinear with the controls when they leave less than this share of its variance.
COLLINEAR = 1e-9
BLOCK_VALUES, BLOCK_TARGETS = 2**20, 40


@dataclass(frozen=True)
class Regressions:
    """For each target and source, the regression (1) of the target on the source and on the target's other controls."""

    coefficient: Array  # (targets, sources) of the source; NaN where it, or the target, is empty or collinear
    scale: Array  # (targets, sources) its standard error times the root of the degrees of freedom
    n_controls: Array  # (targets, sources) not counting the source
    of_controls: Array  # (targets, k) the coefficients of the regression on the controls alone

    @property
    def fisher_z(self) -> Array:
        """The inverse hyperbolic tangent of the partial correlation."""
        return np.arcsinh(self.coefficient / self.scale)


def _regress_block(gram: Array, targets: Array, controls: Array, sources: slice) -> tuple[Array, ...]:
    """Return the fields of `Regressions` for some of the targets.

    By the Frisch-Waugh theorem, a source that is no control needs only what the controls leave of it.
    """
    variances, rows = gram.diagonal(), np.arange(len(targets))[:, None]
    used = (controls >= 0) & (variances[controls] > 0)
    among = gram[controls[:, :, None], controls[:, None, :]] * (used[:, :, None] & used[:, None, :])
    ridge = np.where(used, 1e-3 * COLLINEAR * variances[controls], 1)
    inverse = np.linalg.inv(among + ridge[:, :, None] * np.eye(controls.shape[1]))
    inverse *= used[:, :, None]
    with_target, with_sources = gram[controls, targets[:, None]], gram[controls, sources]
    of_controls = (inverse @ with_target[:, :, None])[:, :, 0]

    target_left = (variances[targets] - (of_controls * with_target).sum(axis=1))[:, None]
    source_left = variances[sources] - np.einsum("tks,tks->ts", with_sources, inverse @ with_sources)
    covariance = gram[targets, sources] - (of_controls[:, None] @ with_sources)[:, 0]

    # Where the source is a control already, the same three come from the inverse, with that control taken out again.
    is_source = used & (controls >= sources.start) & (controls < sources.stop)
    members = np.broadcast_to(rows, controls.shape)[is_source], controls[is_source] - sources.start
    source_left[members] = 1 / inverse.diagonal(axis1=1, axis2=2)[is_source]
    covariance[members] = of_controls[is_source] * source_left[members]
    target_left = np.repeat(target_left, source_left.shape[1], axis=1)
    target_left[members] += of_controls[is_source] * covariance[members]
    n_controls = np.repeat(used.sum(axis=1, keepdims=True), source_left.shape[1], axis=1)
    n_controls[members] -= 1

    least = COLLINEAR * variances[targets, None]
    source_left[(source_left <= COLLINEAR * variances[sources]) | (target_left <= least)] = np.nan
    coefficient = covariance / source_left
    unexplained = np.maximum(target_left - coefficient * covariance, least)
    return coefficient, np.sqrt(unexplained / source_left), n_controls, of_controls


def regress(gram: Array, targets: Array, controls: Array, sources: slice) -> Regressions:
    """Return the regressions of the columns `targets` on each of the columns `sources`, given their `controls`."""
    n, k, counts = sources.stop - sources.start, controls.shape[1], (controls >= 0).sum(axis=1)
    shape = len(targets), n
    regressions_of = Regressions(np.empty(shape), np.empty(shape), np.empty(shape, int), np.zeros(controls.shape))
    # Targets with about as many controls go together, without their padding, as the time goes with its square.
    ranked, places = np.argsort(counts), np.argsort(controls < 0, axis=1, kind="stable")
    for part in blocks(len(targets), max(1, min(BLOCK_VALUES // ((k + 1) * n), BLOCK_TARGETS))):
        rows = ranked[part]
        used = rows[:, None], places[rows, : counts[rows].max()]
        (
            regressions_of.coefficient[rows],
            regressions_of.scale[rows],
            regressions_of.n_controls[rows],
            regressions_of.of_controls[used],
        ) = _regress_block(gram, targets[rows], controls[used], sources)
    return regressions_of


def selection_z(d: int) -> float:
    """Return the z that the best of d unrelated sources would about reach (Foster and George 1994)."""
    return float(np.sqrt(2 * np.log(max(d, 2))))


def select_forward(gram: Array, controls: Array, sources: slice, effective_n: Array, most: Array) -> Array:
    """Return `controls`, (d, k), extended by forward selection (3) among the `sources`. Row j is for column j.

    `effective_n` is each target's effective sample size, and `most` the number that may be added to it.
    """
    threshold = selection_z(sources.stop - sources.start)
    active, added = np.flatnonzero(most > 0), 0
    while len(active):
        regressions = regress(gram, active, controls[active], sources)
        dof = np.maximum(effective_n[active, None] - regressions.n_controls - 3, 0)
        z = np.zeros((len(active), len(gram) + 1))  # the last column takes the padding, -1
        z[:, sources] = np.nan_to_num(np.abs(regressions.fisher_z) * np.sqrt(dof))
        np.put_along_axis(z, np.column_stack([active, controls[active]]), 0, axis=1)
        passes, added = z.max(axis=1) >= threshold, added + 1
        if passes.any():
            controls = np.column_stack([controls, np.full(len(controls), -1)])
            controls[active[passes], -1] = z.argmax(axis=1)[passes]
        active = active[passes & (most[active] > added)]
    return controls


def membership(controls: Array, d: int) -> Array:
    """Return (d, d), True at [j, i] where column i is among the `controls` of j, which are all under d."""
    chosen = np.zeros((d, d + 1), bool)
    np.put_along_axis(chosen, controls, True, axis=1)
    return chosen[:, :d]
