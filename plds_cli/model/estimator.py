"""The estimator from start to finish: start, warm-up, frame, penalties, EM, order and sign."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plds_cli.model.core.course import Course, Estimate, finished_estimate, rounding_error, warm_up_rule
from plds_cli.model.core.dynamics import transitions, update_dynamics, whitener
from plds_cli.model.core.em import Stopping, iterate
from plds_cli.model.core.emission import evidence_of, update_emission
from plds_cli.model.core.kalman import smooth
from plds_cli.model.core.records import (
    Array,
    Data,
    Dynamics,
    Emission,
    Evidence,
    Penalties,
    Posterior,
    Progress,
    no_progress,
)
from plds_cli.model.core.rotation import order_and_sign, varimax
from plds_cli.model.core.start import SvdModel, noise_floor, paper_start, whitened_start
from plds_cli.model.selection.sparsity import choose_lambda_a
from plds_cli.options.groups import AUTO, Estimation
from plds_cli.threads import threaded_blas


@dataclass(frozen=True)
class _State:
    dynamics: Dynamics
    emission: Emission
    posterior: Posterior
    objective: float


@dataclass(frozen=True)
class _Problem:
    data: Data
    floor: Array
    penalties: Penalties
    laplacian: Any = None

    def e_step(self, dynamics: Dynamics, emission: Emission, evidence: Evidence | None = None) -> _State:
        if evidence is None:
            evidence = evidence_of(self.data, emission)
            if self.penalties.smoothness:
                from plds_cli.model.core.smoothness import with_roughness

                evidence = with_roughness(evidence, emission.C, self.laplacian, self.penalties.smoothness)
        with threaded_blas(dynamics.A.size**1.5):
            posterior = smooth(dynamics, evidence, self.data.timeline)
        penalty = self.penalties.on_graph(dynamics.A) + self.penalties.on_maps(emission.C)
        return _State(dynamics, emission, posterior, penalty - posterior.loglik)

    def step(self, state: _State) -> _State:
        data, posterior, penalties = self.data, state.posterior, self.penalties
        with threaded_blas(state.dynamics.A.size**1.5):
            dynamics = update_dynamics(posterior, data.timeline, state.dynamics, penalties)
        if penalties.smoothness:
            from plds_cli.model.core.smoothness import update_smooth_emission

            update = update_smooth_emission(data, posterior, state.emission, penalties, self.floor, self.laplacian)
        else:
            update = update_emission(data, posterior, state.emission, penalties.lambda_c, self.floor)
        return self.e_step(dynamics, *update)

    def expanded_step(self, state: _State) -> _State:
        """Parameter-expanded EM (Liu, Rubin and Wu 1998): refit the states' scale, which plain EM barely moves."""
        posterior, timeline = state.posterior, self.data.timeline
        M = whitener(
            transitions(posterior, timeline).regression()[1], posterior.second_moment(timeline) / timeline.n_observed
        )
        emission = state.emission
        if self.penalties.smoothness:  # only the iterative M-step starts from the previous maps
            emission = replace(emission, C=emission.C @ np.linalg.inv(M).astype(emission.C.dtype))
        return self.step(replace(state, emission=emission, posterior=posterior.transformed(M)))


def estimate(
    data: Data, svd: SvdModel, options: Estimation, neighbours: Array | None = None, progress: Progress = no_progress
) -> Estimate:
    """Fit the model from `start_model(data, d)`. `neighbours` lists the pairs of voxels that smoothness ties."""
    floor, searches = noise_floor(data, svd.noise), {}
    dynamics, emission = (paper_start if options.start == "paper" else whitened_start)(svd, floor)

    smoothness, L = options.smoothness, None
    if smoothness and neighbours is not None:
        from plds_cli.model.core.smoothness import laplacian
        from plds_cli.model.selection.smoothness import choose_smoothness

        L = laplacian(neighbours, len(floor), data.Y.dtype)
        if smoothness == AUTO:
            searches["smoothness"] = choose_smoothness(data, np.maximum(svd.noise, floor), len(dynamics.A), L)
            smoothness = searches["smoothness"].chosen
    problem = _Problem(data, floor, Penalties(smoothness=0.0 if L is None else float(smoothness)), L)
    state = problem.e_step(dynamics, emission)

    warm_up = iterate(state, problem.expanded_step, warm_up_rule(options, data.n_values), progress, "Warm-up")
    state = warm_up.state
    if options.rotation == "varimax":
        state = _rotated(state, varimax(state.emission.C))
    lambda_a = options.lambda_a
    if lambda_a == AUTO:
        searches["lambda_a"] = choose_lambda_a(state.posterior.means, data.timeline, options.penalize_diagonal)
        lambda_a = searches["lambda_a"].chosen

    penalties = Penalties(float(lambda_a), options.lambda_c, problem.penalties.smoothness, options.penalize_diagonal)
    penalty = penalties.on_graph(state.dynamics.A) + penalties.on_maps(state.emission.C)
    state = replace(state, objective=penalty - state.posterior.loglik)
    stopping = Stopping(options.max_iter, options.tol * data.n_values, rounding_error(data, state.emission.R))
    descent = iterate(state, replace(problem, penalties=penalties).step, stopping, progress)

    state = _rotated(descent.state, order_and_sign(descent.state.emission.C))
    return finished_estimate(data, state.dynamics, state.emission, Course.of(penalties, warm_up, descent, searches))


def _rotated(state: _State, U: Array) -> _State:
    emission = replace(state.emission, C=state.emission.C @ U.astype(state.emission.C.dtype))
    return replace(
        state, dynamics=state.dynamics.transformed(U), emission=emission, posterior=state.posterior.transformed(U)
    )
