"""Two Gaussian approximations to exp(chain(x) + sum_t site_t(x_t)), for concave sites."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.latent.chain import Chain, Path
from plds_cli.model.latent.observations import Observations

HALVINGS, NEWTON_STEPS = 25, 50


@dataclass(frozen=True)
class Sites:
    """The mean of the sites under N(means_t, covs_t). With covs None, their value at the means."""

    value: Callable[[Array, Array | None], float]
    slopes: Callable[[Array, Array | None], tuple[Array, Array]]  # gradient (T, d) and negative Hessian (T, d, d)


def bound(prior: Chain, sites: Sites, path: Path) -> float:
    """The variational lower bound on the log-likelihood."""
    return prior.expected(path) + sites.value(path.means, path.covs) + path.entropy


def laplace(prior: Chain, sites: Sites, start: Array, tol: float = 1e-7) -> Path:
    """Newton's method to the mode, halving a step that overshoots. The precision is the negative Hessian there."""
    x, height = start, prior.value(start) + sites.value(start, None)
    for _ in range(NEWTON_STEPS):
        gradient, curvature = sites.slopes(x, None)
        path = prior.with_sites(x, gradient, curvature).solve()
        step = path.means - x
        if np.vdot(step, prior.gradient(x) + gradient) <= tol * x.size:
            break
        for share in 0.5 ** np.arange(HALVINGS):
            if (reached := prior.value(x + share * step) + sites.value(x + share * step, None)) >= height:
                x, height = x + share * step, reached
                break
        else:
            break
    return path


def variational(prior: Chain, sites: Sites, path: Path, steps: int = 1) -> Path:
    """Natural-gradient ascent on the bound (Khan and Lin 2017). A step that would lower it is halved or not taken."""
    height = bound(prior, sites, path)
    for _ in range(steps):
        target = prior.with_sites(path.means, *sites.slopes(path.means, path.covs))
        for share in 0.5 ** np.arange(HALVINGS // 3):
            trial = path.chain.towards(target, share).solve()
            if (reached := bound(prior, sites, trial)) >= height:
                path, height = trial, reached
                break
        else:
            break
    return path


def observe(volume: Observations, means: Array, covs: Array) -> tuple[Array, Array, Array]:
    """Update each of several Gaussians by one volume, and score it: exact for voxels, Laplace's for counts."""
    precisions, identity = np.linalg.inv(covs), np.eye(len(means))

    def heights(x: Array) -> Array:
        return (identity * volume.expected(x, None)).sum(axis=1) - 0.5 * np.einsum(
            "ki,kij,kj->k", x - means, precisions, x - means
        )

    x, height = means, heights(means)
    for _ in range(NEWTON_STEPS):
        gradient, curvature = volume.slopes(x, None, identity)
        gradient, posterior = (
            gradient - np.einsum("kij,kj->ki", precisions, x - means),
            np.linalg.inv(precisions + curvature),
        )
        step = np.einsum("kij,kj->ki", posterior, gradient)
        if np.vdot(step, gradient) < 1e-7:
            break
        for _ in range(HALVINGS):
            if not (worse := (reached := heights(x + step)) < height - 1e-9 * np.abs(height)).any():
                break
            step[worse] /= 2
        x, height = x + step, reached
    return x, posterior, height + 0.5 * np.linalg.slogdet(posterior @ precisions)[1]
