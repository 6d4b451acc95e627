"""The estimator from start to finish: start, warm-up, frame, penalties, EM, order and sign."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.model.blocks import threaded_blas
from plds_cli.model.dynamics import transitions, update_dynamics, whitener
from plds_cli.model.em import Descent, Stopping, iterate
from plds_cli.model.emission import evidence_of, update_emission
from plds_cli.model.kalman import smooth
from plds_cli.model.records import (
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
from plds_cli.model.rotation import order_and_sign, varimax
from plds_cli.model.sparsity import Search, choose_lambda_a
from plds_cli.model.spectrum import Spectrum, leading_spectrum
from plds_cli.model.start import SvdModel, noise_floor, paper_start, svd_model, whitened_start
from plds_cli.options.groups import AUTO, Estimation

WARM_UP_TOL = 1e-6


@dataclass(frozen=True)
class Course:
    """How an estimate was reached."""

    penalties: Penalties
    warm_up: Array  # the unpenalised objective after each iteration of the warm-up
    objective: Array
    stop_reason: str
    searches: dict[str, Search]  # by the name of each penalty that was chosen from the data

    @classmethod
    def of(
        cls, penalties: Penalties, warm_up: Descent[Any], descent: Descent[Any], searches: dict[str, Search]
    ) -> Self:
        return cls(penalties, np.array(warm_up.history), np.array(descent.history), descent.stop_reason, searches)


@dataclass(frozen=True)
class Estimate:
    dynamics: Dynamics
    emission: Emission
    evidence: Evidence  # of the plain model, in double precision
    posterior: Posterior  # likewise, so `posterior.loglik` is log p(Y)
    course: Course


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
                from plds_cli.model.smoothness import with_roughness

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
            from plds_cli.model.smoothness import update_smooth_emission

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


def check_dimension(data: Data, d: int, spectrum: Spectrum) -> None:
    pairs, needed = len(data.timeline.pairs), d + data.timeline.inputs.shape[1] + 2
    if d >= spectrum.rank:
        advice = f"Choose -d {spectrum.rank - 1} or less." if spectrum.rank > 1 else "It needs more voxels that differ."
        raise PldsError(
            f"d = {d} is too large: the cleaned data ({data.timeline.n_observed} volumes × {data.Y.shape[1]} voxels) "
            f"has rank {spectrum.rank}, and some of it must be left for the noise. {advice}"
        )
    if pairs < needed:
        raise PldsError(
            f"Too few volumes for d = {d}: it needs {needed} pairs of consecutive uncensored volumes and there are "
            f"{pairs}. Choose a smaller -d, or censor less."
        )


def start_model(data: Data, d: int, spectrum: Spectrum | None = None) -> SvdModel:
    spectrum = spectrum or leading_spectrum(data, d + 1)
    check_dimension(data, d, spectrum)
    return svd_model(data, spectrum, d)


def rounding_error(data: Data, R: Array) -> float:
    """How far rounding can move the objective, whose largest terms cancel at the size of sum(y² / R)."""
    relative = 1e-5 if data.Y.dtype == np.float32 else 1e-10
    return relative * float((data.sum_squares / R).sum() + data.n_values)


def warm_up_rule(options: Estimation, n_values: float, tol: float = WARM_UP_TOL) -> Stopping:
    """The frame and lambda_a are read off the maps and states, so those must have settled first."""
    return Stopping(0 if options.start == "paper" else options.max_iter // 3, max(options.tol / 10, tol) * n_values)


def estimate(
    data: Data, svd: SvdModel, options: Estimation, neighbours: Array | None = None, progress: Progress = no_progress
) -> Estimate:
    """Fit the model from `start_model(data, d)`. `neighbours` lists the pairs of voxels that smoothness ties."""
    floor, searches = noise_floor(data, svd.noise), {}
    dynamics, emission = (paper_start if options.start == "paper" else whitened_start)(svd, floor)

    smoothness, L = options.smoothness, None
    if smoothness and neighbours is not None:
        from plds_cli.model.smoothness import choose_smoothness, laplacian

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


def finished_estimate(data: Data, dynamics: Dynamics, emission: Emission, course: Course) -> Estimate:
    """Smooth once more under the plain model, in double precision."""
    emission = Emission(emission.C.astype(np.float64, copy=False), emission.R)
    evidence = evidence_of(data, emission, np.float64)
    return Estimate(dynamics, emission, evidence, smooth(dynamics, evidence, data.timeline), course)


def _rotated(state: _State, U: Array) -> _State:
    emission = replace(state.emission, C=state.emission.C @ U.astype(state.emission.C.dtype))
    return replace(
        state, dynamics=state.dynamics.transformed(U), emission=emission, posterior=state.posterior.transformed(U)
    )
