"""The estimator of one scan, from start to finish: start, warm-up, frame, penalties, EM, order and sign.

Maps that are given, or that `sparse_maps.py` has found, need only the penalties and EM.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plds_cli.model.core.dynamics import transitions, update_dynamics, whitener
from plds_cli.model.core.em import iterate
from plds_cli.model.core.emission import evidence_of, update_emission
from plds_cli.model.core.kalman import smooth
from plds_cli.model.core.lasso import least_squares
from plds_cli.model.core.lattice import Lattice
from plds_cli.model.core.oblique import oblique
from plds_cli.model.core.records import (
    Array,
    Data,
    Dynamics,
    Emission,
    Evidence,
    Penalties,
    Posterior,
    Progress,
    Search,
    no_progress,
)
from plds_cli.model.core.rotation import order_and_sign, turned, varimax
from plds_cli.model.core.settings import AUTO, Settings
from plds_cli.model.core.stages import FittedModel, Trace, finished_estimate, stop_rule, warm_up_rule
from plds_cli.model.core.start import SvdModel, noise_floor, paper_start, whitened_start
from plds_cli.model.fixed_maps import FixedMapsProblem, FixedMapsState, noise_under
from plds_cli.model.networks.shrinkage import shrink
from plds_cli.model.selection.sparsity import PATIENCE, Validation, with_lambda_a
from plds_cli.threads import threaded_blas


@dataclass(frozen=True)
class _State:
    """The parameters, and the posterior and objective under them."""

    dynamics: Dynamics
    emission: Emission
    posterior: Posterior
    objective: float
    earlier: Array | None = None  # the states of the iteration before, while momentum builds
    streak: int = 0  # and for how many iterations it has


@dataclass(frozen=True)
class _Problem:
    data: Data
    floor: Array
    penalties: Penalties
    laplacian: Any = None

    def with_roughness(self, evidence: Evidence, C: Array) -> Evidence:
        if not self.penalties.smoothness:
            return evidence
        from plds_cli.model.core.smoothness import with_roughness

        return with_roughness(evidence, C, self.laplacian, self.penalties.smoothness)

    def e_step(self, dynamics: Dynamics, emission: Emission, evidence: Evidence | None = None) -> _State:
        if evidence is None:
            evidence = self.with_roughness(evidence_of(self.data, emission), emission.C)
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
            emission = replace(emission, C=turned(emission.C, np.linalg.inv(M)))
        return self.step(replace(state, emission=emission, posterior=posterior.transformed(M)))

    def momentum_step(self, state: _State) -> _State:
        """Return the state after a parameter-expanded step with momentum (Nesterov 1983).

        The momentum is the part of the states' last change that no change of frame accounts for. A step that raises the
        objective is taken again without it.
        """
        X, earlier, reached = state.posterior.means, state.earlier, None
        if earlier is not None:
            move = X - earlier @ least_squares(earlier.T @ earlier, X.T @ earlier).T
            ahead = replace(state.posterior, means=X + state.streak / (state.streak + 3) * move)
            reached = self.expanded_step(replace(state, posterior=ahead))
            if reached.objective < state.objective:
                return replace(reached, earlier=X, streak=state.streak + 1)
        del reached
        return replace(self.expanded_step(state), earlier=X, streak=1)


def estimate(
    data: Data, svd: SvdModel, settings: Settings, lattice: Lattice | None = None, progress: Progress = no_progress
) -> FittedModel:
    """Fit the model with dense maps, from `start_model(data, d)`."""
    floor, searches = noise_floor(data, svd.noise), {}
    start = paper_start if settings.start == "paper" else whitened_start

    smoothness, L = settings.smoothness, None
    if smoothness and lattice:
        from plds_cli.model.selection.smoothness import choose_smoothness

        L = lattice.laplacian.astype(data.Y.dtype)
        if smoothness == AUTO:
            searches["smoothness"] = choose_smoothness(data, np.maximum(svd.noise, floor), svd.states.shape[1], L)
            smoothness = searches["smoothness"].chosen
    problem = _Problem(data, floor, Penalties(smoothness=0.0 if L is None else float(smoothness)), L)

    warm_up = iterate(
        problem.e_step(*start(data, svd, floor)),
        problem.momentum_step if settings.rotation == "oblique" else problem.expanded_step,
        warm_up_rule(settings, data.n_values),
        progress,
        "Warm-up",
    )
    problem = replace(
        problem,
        penalties=replace(problem.penalties, lambda_c=settings.lambda_c, penalize_diagonal=settings.penalize_diagonal),
    )
    if settings.rotation == "oblique":
        emission = _oblique_maps(problem, warm_up.state, lattice)
        fitted = _under_fixed_maps(problem, emission, settings, progress, sort=True)
    else:
        fitted = _in_orthogonal_frame(problem, warm_up.state, settings, progress)
    searches |= fitted.trace.searches
    return replace(fitted, trace=replace(fitted.trace, warm_up=np.array(warm_up.history), searches=searches))


def estimate_on_nodes(data: Data, C: Array, settings: Settings, progress: Progress = no_progress) -> FittedModel:
    """Return the fit of all but the (p, d) maps `C`, which keep their order and sign. They are scaled in place."""
    emission = Emission(C, noise_under(data, C))
    problem = _Problem(data, emission.R, Penalties(penalize_diagonal=settings.penalize_diagonal))
    return _under_fixed_maps(problem, emission, settings, progress, sort=False)


def _penalised(
    problem: _Problem, state: _State | FixedMapsState, settings: Settings
) -> tuple[Penalties, dict[str, Search]]:
    scan = state.posterior.means, state.dynamics, problem.data.timeline, problem.penalties
    return with_lambda_a(problem.penalties, settings.lambda_a, lambda: [Validation.of(*scan, PATIENCE)])


def _in_orthogonal_frame(problem: _Problem, state: _State, settings: Settings, progress: Progress) -> FittedModel:
    """Return the fit with Q = I, in which EM moves all the other parameters."""
    data = problem.data
    if settings.rotation == "varimax":
        state = _rotated(state, varimax(state.emission.C))
    penalties, searches = _penalised(problem, state, settings)
    penalty = penalties.on_graph(state.dynamics.A) + penalties.on_maps(state.emission.C)
    state, step = replace(state, objective=penalty - state.posterior.loglik), replace(problem, penalties=penalties).step
    descent = iterate(state, step, stop_rule(data, state.emission.R, settings), progress)
    state = _rotated(descent.state, order_and_sign(descent.state.emission.C))
    return finished_estimate(data, state.dynamics, state.emission, Trace.of(penalties, [], descent, searches))


def _oblique_maps(problem: _Problem, state: _State, lattice: Lattice | None) -> Emission:
    """Return the maps in the oblique frame, shrunk unless smoothness is on. Those of `state` are overwritten."""
    if problem.penalties.lambda_c:
        state = problem.step(state)
    emission = state.emission
    W = oblique(emission.C, emission.R, lattice)
    turned(emission.C, W, out=emission.C)
    if lattice and not problem.penalties.smoothness:
        shrink(problem.data, emission, state.posterior.transformed(np.linalg.inv(W).T), lattice)
    return emission


def _under_fixed_maps(
    problem: _Problem, emission: Emission, settings: Settings, progress: Progress, sort: bool
) -> FittedModel:
    """Return the fit of the dynamics. The maps of `emission` are scaled, and with `sort` ordered, in place."""
    data, C = problem.data, emission.C
    plain = evidence_of(data, emission, np.float64)
    fixed = FixedMapsProblem(problem.with_roughness(plain, C), data.timeline, problem.penalties)
    state = fixed.settled(settings, data, progress)
    penalties, searches = _penalised(problem, state, settings)
    fixed = replace(fixed, penalties=penalties)
    state = fixed.rescaling_step(state)
    descent = fixed.converged(state, data, emission.R, settings, progress)

    U = order_and_sign(C, state.scale) if sort else np.eye(C.shape[1])
    turned(C, state.scale[:, None] * U, out=C)
    dynamics, evidence = descent.state.dynamics.transformed(U), plain.scaled(state.scale).turned(U)
    trace = Trace.of(fixed.penalties, [], descent, searches)
    trace = replace(trace, objective=trace.objective + fixed.penalties.on_maps(C))
    return FittedModel(dynamics, emission, evidence, smooth(dynamics, evidence, data.timeline), trace)


def _rotated(state: _State, U: Array) -> _State:
    emission = replace(state.emission, C=turned(state.emission.C, U))
    return replace(
        state, dynamics=state.dynamics.transformed(U), emission=emission, posterior=state.posterior.transformed(U)
    )
