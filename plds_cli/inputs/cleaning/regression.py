"""Remove mean, trend, slow cosines and confounds in one regression, and scale each voxel."""

from dataclasses import dataclass, replace

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.model.core.records import Array
from plds_cli.threads import cached_width, for_blocks

# Left-over variation under these shares of a voxel's variation, or of its level, is rounding.
EXPLAINED_AWAY, SINGLE_ROUNDING = 1e-6, 5e-8


@dataclass(frozen=True)
class Design:
    """The regressors of one run, as a rule that also reaches past its training volumes."""

    length: int  # training volumes
    detrend: bool
    cosines: int
    confound_mean: Array
    confound_sd: Array

    def rows(self, times: Array, confounds: Array) -> Array:
        """Return the design matrix at `times`.

        Cosines mean nothing beyond the volumes they were fitted to, so with them the drift holds its last value.
        """
        times = np.minimum(times, self.length - 1) if self.cosines else times
        phase = (times[:, None] + 0.5) / self.length
        cosines = np.cos(np.pi * phase * np.arange(1, self.cosines + 1))
        trend = [2 * phase - 1] * self.detrend
        return np.hstack([np.ones_like(phase), *trend, cosines, (confounds - self.confound_mean) / self.confound_sd])


@dataclass(frozen=True)
class Transform:
    """The cleaning of one run: raw = design.rows(...) @ coefficients + scale * cleaned."""

    design: Design
    coefficients: Array  # (k, p)
    scale: Array  # (p,)
    mean: Array  # (p,)
    inverse_gram: Array  # (k, k) of the design, for the uncertainty of its extrapolation
    rank: int

    def restricted(self, keep: Array) -> "Transform":
        return replace(self, coefficients=self.coefficients[:, keep], scale=self.scale[keep], mean=self.mean[keep])


def make_design(confounds: Array, observed: Array, detrend: bool, cycles_per_volume: float) -> Design:
    length, seen = len(confounds), confounds[observed]
    mean, sd = seen.mean(axis=0), seen.std(axis=0)
    sd = np.where(sd > 1e-12 * np.abs(mean), sd, np.inf)  # a constant confound becomes a column of zeros
    return Design(length, detrend, min(int(2 * length * cycles_per_volume), length - 1), mean, sd)


def regress_out(
    Y: Array, observed: Array, design: Design, confounds: Array, standardize: bool, name: object
) -> Transform:
    """Clean `Y` in place, from its observed rows alone. Censored rows become 0.

    A voxel with a gap, or with nothing left, becomes 0 too, and gets a scale of 0 (constant) or NaN (gap).
    """
    X = design.rows(np.arange(len(Y)), confounds)[observed]
    left, singular, right = np.linalg.svd(X, full_matrices=False)
    rank = int((singular > 1e-7 * singular[0]).sum())
    if len(X) - rank < 3:
        raise PldsError(
            f"{name} has too few volumes: {len(X)} usable, and cleaning takes up {rank} of them. "
            "Use a longer run, fewer confounds or a lower --high-pass."
        )
    basis, solve = left[:, :rank], right[:rank].T / singular[:rank]
    coefficients = np.empty((X.shape[1], Y.shape[1]))
    scale, mean = np.empty((2, Y.shape[1]))
    rows = slice(None) if observed.all() else observed

    def clean_block(block: slice) -> None:
        values = Y[rows, block].astype(np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            level = values.mean(axis=0)
        gaps = ~np.isfinite(level)
        values[:, gaps] = level[gaps] = 0
        values -= level
        weights = basis.T @ values
        values -= basis @ weights
        left = np.einsum("tp,tp->p", values, values)
        sd = np.sqrt(left / (len(X) - 1))
        live = (left > EXPLAINED_AWAY**2 * np.square(weights).sum(axis=0)) & (sd > SINGLE_ROUNDING * np.abs(level))
        divisor = np.where(live, sd if standardize else 1.0, np.inf)
        values /= divisor
        Y[rows, block] = values
        coefficients[:, block] = solve @ weights
        coefficients[0, block] += level
        scale[block], mean[block] = np.where(live, divisor, np.where(gaps, np.nan, 0.0)), level

    for_blocks(clean_block, Y.shape[1], 20 * Y.size, cached_width(len(Y)))
    Y[~observed] = 0
    return Transform(design, coefficients, scale, mean, solve @ solve.T, rank)
