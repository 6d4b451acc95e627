"""One set of maps for many scans, each with its own A, R and pi0: EM as a map over scans and a reduce for C.

An iteration visits each scan once. The visit smooths its states, updates its A, pi0 and R, and hands back the sums
that C needs. Updating R before C makes this a conditional M-step, so the objective still never rises.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from plds_cli.model.core.course import Course, rounding_error, warm_up_rule
from plds_cli.model.core.dynamics import Transitions, transitions, update_dynamics, whitener
from plds_cli.model.core.em import Stopping, iterate
from plds_cli.model.core.emission import evidence_of, noise_variances, project
from plds_cli.model.core.kalman import smooth
from plds_cli.model.core.records import Array, Data, Dynamics, Emission, Penalties, Posterior, Progress, Search
from plds_cli.model.core.residuals import residuals_of
from plds_cli.model.core.rotation import order_and_sign, varimax
from plds_cli.model.core.smoothness import descend, laplacian, roughness
from plds_cli.model.core.spectrum import leading_spectrum
from plds_cli.model.core.start import noise_floor, start_model
from plds_cli.model.networks.zmaps import loading_variances
from plds_cli.model.selection.smoothness import choose_smoothness
from plds_cli.model.selection.sparsity import GRID, lean_choice, validation_errors
from plds_cli.options.groups import AUTO, Estimation

# Calls function(data of scan s, arguments[s]) for every scan, wherever its data is, and yields the results in order.
MapScans = Callable[[Callable[[Data, Any], Any], Iterable[Any]], Iterator[Any]]


@dataclass(frozen=True)
class Own:
    """The parameters of one scan."""

    dynamics: Dynamics
    R: Array
    floor: Array

    def transformed(self, M: Array) -> "Own":
        return replace(self, dynamics=self.dynamics.transformed(M))


@dataclass(frozen=True)
class Shared:
    C: Array
    penalties: Penalties
    roughness: Array | float = 0.0  # s C' L C

    def posterior(self, data: Data, own: Own) -> Posterior:
        evidence = evidence_of(data, Emission(self.C, own.R))
        return smooth(own.dynamics, replace(evidence, J=evidence.J + self.roughness), data.timeline)


@dataclass(frozen=True)
class CohortEstimate:
    shared: Shared
    scans: list[Own]
    zmaps: Array
    course: Course


@dataclass(frozen=True)
class _Visit:
    objective: float
    updated: Own
    pull: Array  # (p, d) R^-1 Y' X
    second_moment: Array
    transitions: Transitions


def _visit(shared: Shared, data: Data, own: Own) -> _Visit:
    posterior, timeline = shared.posterior(data, own), data.timeline
    B, S = project(data, posterior.means).astype(np.float64), posterior.second_moment(timeline)
    R = noise_variances(data, shared.C, B, S, own.floor)
    updated = Own(update_dynamics(posterior, timeline, own.dynamics, shared.penalties), R, own.floor)
    objective = shared.penalties.on_graph(own.dynamics.A) - posterior.loglik
    return _Visit(objective, updated, B / R[:, None], S, transitions(posterior, timeline))


@dataclass(frozen=True)
class _State:
    """Parameters, their objective, and what the visits under them returned."""

    shared: Shared
    scans: list[Own]
    objective: float
    updated: list[Own]
    pull: Array
    second_moments: list[Array]
    transitions: Transitions  # of all scans together


@dataclass(frozen=True)
class _Problem:
    map_scans: MapScans
    penalties: Penalties
    laplacian: Any

    def share(self, C: Array) -> Shared:
        s = self.penalties.smoothness
        return Shared(C, self.penalties, s * roughness(C, self.laplacian) if s else 0.0)

    def visit_all(self, C: Array, scans: list[Own]) -> _State:
        shared, objective, pull, updated, moments, sums = (
            self.share(C),
            self.penalties.on_maps(C),
            np.zeros_like(C),
            [],
            [],
            None,
        )
        for visit in self.map_scans(partial(_visit, shared), scans):
            objective += visit.objective
            pull += visit.pull
            sums = visit.transitions + sums if sums else visit.transitions
            updated.append(visit.updated)
            moments.append(visit.second_moment)
        assert sums
        return _State(shared, scans, objective, updated, pull, moments, sums)

    def maps(self, state: _State) -> Array:
        """Solve sum_s R_s^-1 C S_s + s L C sum_s S_s + 2 lambda_c C = sum_s R_s^-1 B_s."""
        total, s, ridge = np.sum(state.second_moments, axis=0), self.penalties.smoothness, 2 * self.penalties.lambda_c

        def apply(C: Array) -> Array:
            result = ridge * C + (s * (self.laplacian @ C) @ total if s else 0)
            for own, S in zip(state.updated, state.second_moments, strict=True):
                result += C @ S / own.R[:, None]
            return result

        spread, axes = np.linalg.eigh(total)
        weight = sum(1 / own.R for own in state.updated) / len(state.updated) + (s and s * self.laplacian.diagonal())
        divisor = np.outer(weight, spread) + ridge
        return descend(apply, lambda C: C @ axes / divisor @ axes.T, state.pull, state.shared.C, 1e-3)

    def step(self, state: _State) -> _State:
        return self.visit_all(self.maps(state), state.updated)

    def pooled_step(self, state: _State) -> _State:
        """Give all scans one A, and rescale the states so that its innovations are white.

        With an unpenalised A each, the scans would bend the weakest maps into room for overfitting their dynamics.
        """
        sums, d = state.transitions, len(state.transitions.total)
        W, innovations = sums.regression()
        M = whitener(innovations, sums.total / sums.count)
        scans = [replace(own, dynamics=Dynamics(W[:, :d], own.dynamics.pi0, W[:, d:])) for own in state.updated]
        return self.visit_all(self.maps(state) @ np.linalg.inv(M), [own.transformed(M) for own in scans])


def _introduce(d: int, L: Any, data: Data, _: None) -> tuple[Array, Own, float, float, Search | None]:
    """A scan's principal maps, its first parameters, its size, its rounding error, and its own smoothness."""
    spectrum = leading_spectrum(data, 2 * d + 10)
    svd = start_model(data, d, spectrum)
    floor = noise_floor(data, svd.noise)
    R = np.maximum(svd.noise, floor)
    own = Own(Dynamics(0.5 * np.eye(d), np.zeros(d), np.zeros_like(svd.dynamics.B)), R, floor)
    maps = project(data, spectrum.scores[:, : 2 * d + 10]).astype(np.float64)
    return maps, own, data.n_values, rounding_error(data, R), None if L is None else choose_smoothness(data, R, d, L)


def _merged(first: Array, second: Array) -> Array:
    """The leading scaled principal maps of both together: incremental group PCA (Smith et al. 2014)."""
    both = np.hstack([first, second])
    return both @ np.linalg.eigh(both.T @ both)[1][:, ::-1][:, : max(first.shape[1], second.shape[1])]


def _validate(shared: Shared, data: Data, own: Own) -> tuple[Array, int]:
    states = shared.posterior(data, own).means
    return validation_errors(states, data.timeline, shared.penalties.penalize_diagonal, len(GRID)), len(
        data.timeline.pairs
    )


def _precisions(shared: Shared, data: Data, own: Own) -> Array:
    posterior, emission = shared.posterior(data, own), Emission(shared.C, own.R)
    residuals = residuals_of(data, shared.C, posterior.means)
    return 1 / loading_variances(emission, posterior, data.timeline, residuals.autocorrelation, 1)


def estimate_cohort(
    map_scans: MapScans, shape: tuple[int, int, int], options: Estimation, neighbours: Array | None, progress: Progress
) -> CohortEstimate:
    """`shape` is (scans, p, d). The stages are those of `estimate`."""
    (count, p, d), searches = shape, {}
    L = None if neighbours is None else laplacian(neighbours, p, np.dtype(np.float64))
    C, scans, values, rounding, chosen = np.zeros((p, 0)), [], 0.0, 0.0, []
    introductions = map_scans(partial(_introduce, d, L if options.smoothness == AUTO else None), [None] * count)
    for maps, own, size, error, search in introductions:
        C, values, rounding = _merged(C, maps), values + size, rounding + error
        scans.append(own)
        chosen += [search.chosen] if search else []
        progress("Starting", len(scans), count)
    # Maps from n scans are n times less noisy than one scan's, and need that much less smoothing.
    smoothness = float(np.median(chosen)) / count if chosen else 0.0 if L is None else float(options.smoothness)
    problem = _Problem(map_scans, Penalties(smoothness=smoothness, penalize_diagonal=options.penalize_diagonal), L)

    C = C[:, :d] / (np.linalg.norm(C[:, :d], axis=0) if options.start == "paper" else np.sqrt(values / p))
    warm_up = iterate(
        problem.visit_all(C, scans), problem.pooled_step, warm_up_rule(options, values), progress, "Warm-up"
    )
    C, scans = warm_up.state.shared.C, warm_up.state.scans
    if options.rotation == "varimax":
        U = varimax(C)
        C, scans = C @ U, [own.transformed(U) for own in scans]
    lambda_a = options.lambda_a
    if lambda_a == AUTO:
        errors, pairs = zip(*map_scans(partial(_validate, problem.share(C)), scans), strict=True)
        searches["lambda_a"] = lean_choice(np.mean(errors, axis=0), float(np.mean(pairs)))
        lambda_a = searches["lambda_a"].chosen

    problem = replace(
        problem, penalties=replace(problem.penalties, lambda_a=float(lambda_a), lambda_c=options.lambda_c)
    )
    stopping = Stopping(options.max_iter, options.tol * values, rounding)
    descent = iterate(problem.visit_all(C, scans), problem.step, stopping, progress)
    U = order_and_sign(descent.state.shared.C)
    shared, scans = problem.share(descent.state.shared.C @ U), [own.transformed(U) for own in descent.state.scans]
    zmaps = shared.C * np.sqrt(sum(map_scans(partial(_precisions, shared), scans)))
    return CohortEstimate(shared, scans, zmaps, Course.of(problem.penalties, warm_up, descent, searches))
