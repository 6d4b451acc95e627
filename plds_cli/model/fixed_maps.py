"""The dynamics under fixed maps: given as nodes, or found and turned to their frame before.

The likelihood is the same in every frame, so the L1 term would turn maps that were free to move. Only their scale is
left to find, and it is the one that gives each network's innovations unit variance. Nothing here visits the voxels.
"""

from dataclasses import dataclass, replace

import numpy as np

from plds_cli.model.core.dynamics import LEAST_INNOVATION, correlation, sparse_dynamics, transitions, update_dynamics
from plds_cli.model.core.em import Descent, Stopping, iterate
from plds_cli.model.core.emission import LEAST_NOISE, evidence_of
from plds_cli.model.core.kalman import smooth
from plds_cli.model.core.lasso import least_squares
from plds_cli.model.core.records import (
    Array,
    Data,
    Dynamics,
    Emission,
    Evidence,
    Penalties,
    Posterior,
    Progress,
    Timeline,
    no_progress,
)
from plds_cli.model.core.residuals import lag_one, residual_squares
from plds_cli.model.core.settings import AUTO, Settings
from plds_cli.model.core.stages import stop_rule
from plds_cli.model.selection.sparsity import penalty_scale
from plds_cli.threads import map_blocks, threaded_blas

# The d² weights gain half a nat each by chance, and EM can crawl after a tenth of that for hundreds of iterations.
# So the tolerance is taken over at least this many values for each.
VALUES_PER_WEIGHT = 5000
SETTLING_TOL = 1e-5  # for the scale of the maps, where the last stage is told never to stop
USUAL_LAMBDA = 2.0  # in units of sqrt(T)


@dataclass(frozen=True)
class FixedMapsState:
    dynamics: Dynamics
    scale: Array  # (d,) the factor on each map
    posterior: Posterior
    objective: float


@dataclass(frozen=True)
class FixedMapsProblem:
    evidence: Evidence
    timeline: Timeline
    penalties: Penalties

    @property
    def work(self) -> float:
        """The multiplications in the larger products of a step, which decide whether to use threads."""
        T, d = self.evidence.H.shape
        return d * d * (T + d)

    def e_step(self, dynamics: Dynamics, scale: Array) -> FixedMapsState:
        with threaded_blas(self.work):
            posterior = smooth(dynamics, self.evidence.scaled(scale), self.timeline)
        return FixedMapsState(dynamics, scale, posterior, self.penalties.on_graph(dynamics.A) - posterior.loglik)

    def start(self, correlated: bool) -> FixedMapsState:
        """Return the state under an AR(1) for each network."""
        series, rows, inputs = self.evidence.series, self.timeline.pairs, self.timeline.inputs
        ar1, d = lag_one(series, self.timeline), series.shape[1]
        errors = series[rows] - ar1 * series[rows - 1]
        innovations = errors.T @ errors / len(rows) + np.diag(LEAST_INNOVATION * np.square(series).mean(axis=0))
        Q = correlation(innovations, len(rows)) if correlated else None
        dynamics = Dynamics(np.diag(ar1), np.zeros(d), np.zeros((d, inputs.shape[1])), Q)
        return self.e_step(dynamics, np.sqrt(innovations.diagonal()))

    def rescaling_step(self, state: FixedMapsState) -> FixedMapsState:
        """Return the state after an EM step that frees the innovations' variances, and moves them into the maps."""
        sums, first = transitions(state.posterior, self.timeline), state.posterior.means[self.timeline.starts]
        with threaded_blas(self.work):
            dynamics, innovations = sparse_dynamics(sums, first.mean(axis=0), state.dynamics, self.penalties)
        sd = np.sqrt(np.maximum(innovations.diagonal(), LEAST_INNOVATION * sums.total.diagonal() / sums.count))
        Q = None if dynamics.Q is None else correlation(innovations, sums.count)
        return self.e_step(replace(dynamics.transformed(np.diag(1 / sd)), Q=Q), state.scale * sd)

    def settled(self, settings: Settings, data: Data, progress: Progress = no_progress) -> FixedMapsState:
        """Return the state once the maps' scale has converged. lambda_a, which depends on that, has a usual value."""
        state = self.start(settings.rotation == "oblique")
        usual = USUAL_LAMBDA * np.sqrt(len(self.timeline.pairs)) * penalty_scale(state.dynamics)
        lambda_a = usual if settings.lambda_a == AUTO else float(settings.lambda_a)
        step = replace(self, penalties=replace(self.penalties, lambda_a=lambda_a)).rescaling_step
        stopping = Stopping(settings.max_iter // 3, (settings.tol or SETTLING_TOL) * _size(data, len(state.scale)))
        return iterate(step(state), step, stopping, progress, "Scale").state

    def step(self, state: FixedMapsState) -> FixedMapsState:
        with threaded_blas(self.work):
            dynamics = update_dynamics(state.posterior, self.timeline, state.dynamics, self.penalties)
        return self.e_step(dynamics, state.scale)

    def converged(
        self, state: FixedMapsState, data: Data, R: Array, settings: Settings, progress: Progress = no_progress
    ) -> Descent[FixedMapsState]:
        """Return the end of EM for the dynamics alone, from `state`."""
        stopping = replace(stop_rule(data, R, settings), least_gain=settings.tol * _size(data, len(state.scale)))
        return iterate(state, self.step, stopping, progress)


def _size(data: Data, d: int) -> float:
    return max(data.n_values, VALUES_PER_WEIGHT * d**2)


def noise_under(data: Data, C: Array) -> Array:
    """Return (p,), each voxel's residual variance after least squares on the maps, corrected for its leverage."""
    evidence = evidence_of(data, Emission(C, np.ones(len(C))))
    inverse = least_squares(evidence.J, np.eye(len(evidence.J)))
    parts = map_blocks(lambda some: np.einsum("pd,pd->p", C[some] @ inverse, C[some]), len(C), C.size * len(inverse))
    left = residual_squares(data, C, evidence.series) / np.maximum(1 - np.concatenate(list(parts)), LEAST_NOISE)
    return np.maximum(left, LEAST_NOISE * data.sum_squares) / data.timeline.n_observed
