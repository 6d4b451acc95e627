"""The Poisson LDS, through the stages of the Gaussian estimator: start, warm-up, frame, penalty, EM, order and sign."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from plds_cli.model.core.dynamics import transitions, update_dynamics, whitener
from plds_cli.model.core.em import Stopping, iterate
from plds_cli.model.core.records import Array, Data, Dynamics, Penalties, Progress, Timeline, no_progress
from plds_cli.model.core.rotation import order_and_sign, varimax
from plds_cli.model.core.settings import AUTO, Settings
from plds_cli.model.core.stages import Trace, warm_up_rule
from plds_cli.model.core.start import SvdModel
from plds_cli.model.counts.emission import RateProblem, prior_precisions, stacked, update_rates
from plds_cli.model.counts.records import CountModel
from plds_cli.model.latent.chain import Chain, Path, dynamics_chain
from plds_cli.model.latent.inference import Sites, bound, laplace, variational
from plds_cli.model.latent.observations import Counts, count_slopes, mean_rate
from plds_cli.model.selection.sparsity import sparsest_good_penalty, validation_errors

FIRST_PERSISTENCE, WARM_UP_TOL = 0.8, 1e-5


@dataclass(frozen=True)
class CountState:
    dynamics: Dynamics
    C: Array
    model: CountModel
    path: Path
    bound: float  # on log p(Y)
    objective: float


@dataclass(frozen=True)
class CountEstimate:
    state: CountState
    trace: Trace
    zmaps: Array
    rates: Array  # (T, n) posterior mean


def plain_chain(dynamics: Dynamics, timeline: Timeline) -> Chain:
    W, Q = np.hstack([dynamics.A, dynamics.B])[None], np.eye(len(dynamics.A))[None]
    return dynamics_chain(W, Q, dynamics.pi0, np.ones((len(timeline.observed), 1)), timeline)


def count_sites(seen: Counts) -> Sites:
    return Sites(lambda means, covs: float(seen.expected(means, covs).sum()), seen.slopes)


def observations_of(C: Array, model: CountModel, timeline: Timeline) -> Counts:
    return Counts(model.counts, C, model.shift(timeline), model.link, timeline.observed)


def infer(dynamics: Dynamics, seen: Counts, timeline: Timeline, inference: str) -> Path:
    """The posterior of the states, from no earlier guess."""
    prior, sites = plain_chain(dynamics, timeline), count_sites(seen)
    path = laplace(prior, sites, np.zeros((len(seen.counts), len(dynamics.A))))
    return variational(prior, sites, path, 10) if inference == "variational" else path


def posterior_rates(seen: Counts, path: Path) -> Array:
    """Return (T, n), the mean of each rate under the posterior of the states."""
    return mean_rate(seen.link, *seen.predictor(path.means, path.covs))


def standardised_counts(counts: Array, timeline: Timeline) -> Data:
    """Pearson residuals, in which Poisson noise has unit variance for every neuron."""
    mean = counts[timeline.observed].mean(axis=0)
    return Data((counts - mean) / np.sqrt(mean) * timeline.observed[:, None], timeline)


@dataclass(frozen=True)
class _CountProblem:
    timeline: Timeline
    inference: str
    penalties: Penalties

    def e_step(self, dynamics: Dynamics, C: Array, model: CountModel, guess: Path | Array) -> CountState:
        """Return the state under these parameters.

        `guess` is the last posterior, or only its means once the frame has changed.
        """
        prior, sites = plain_chain(dynamics, self.timeline), count_sites(observations_of(C, model, self.timeline))
        path = guess if isinstance(guess, Path) else laplace(prior, sites, guess)
        if self.inference == "variational":
            path = variational(prior, sites, path)
        elif path is guess:
            path = laplace(prior, sites, path.means)
        height, precisions = bound(prior, sites, path), prior_precisions(model, C.shape[1], self.penalties.lambda_c)
        penalty = self.penalties.on_graph(dynamics.A) + float((stacked(C, model) ** 2 @ precisions).sum()) / 2
        return CountState(dynamics, C, model, path, height, penalty - height)

    def rates(self, state: CountState) -> RateProblem:
        return RateProblem.of(state.model, state.path, self.timeline, self.penalties.lambda_c)

    def step(self, state: CountState, expanded: bool = False) -> CountState:
        """Return the state after one EM step, or the same state if a Laplace step lost ground.

        Laplace's posterior does not maximise the bound, so that can happen. Then EM has ended.
        """
        posterior = state.path.summed(self.timeline)
        dynamics = update_dynamics(posterior, self.timeline, state.dynamics, self.penalties)
        C, model = update_rates(state.C, state.model, self.rates(state))
        if expanded:
            sums = transitions(posterior, self.timeline)
            M = whitener(sums.regression()[1], sums.total / sums.count)
            new = self.e_step(dynamics.transformed(M), C @ np.linalg.inv(M), model, state.path.means @ M)
        else:
            new = self.e_step(dynamics, C, model, state.path)
        return state if self.inference == "laplace" and new.objective > state.objective else new

    def rotated(self, state: CountState, U: Array) -> CountState:
        return self.e_step(state.dynamics.transformed(U), state.C @ U, state.model, state.path.means @ U)


def _start(model: CountModel, svd: SvdModel, data: Data) -> tuple[Dynamics, Array, CountModel]:
    """Return the first parameters: slow states, and the principal maps through the link's slope at each mean rate."""
    timeline = data.timeline
    mean, d = model.counts[timeline.observed].mean(axis=0), svd.states.shape[1]
    offset = np.log(mean) if model.link == "exp" else mean + np.log(-np.expm1(-mean))
    information = count_slopes(model.link, mean, offset, None)[1]
    signal = np.sqrt(np.maximum(svd.states.var(axis=0) - 1, 0.1) * (1 - FIRST_PERSISTENCE**2))
    C = svd.maps(data) * signal / np.sqrt(information)[:, None]
    if model.link == "exp":  # a lognormal rate's squared coefficient of variation is exp(variance) - 1
        variance = np.square(C).sum(axis=1) / (1 - FIRST_PERSISTENCE**2) + 1e-12
        C, offset = C * np.sqrt(np.log1p(variance) / variance)[:, None], offset - np.log1p(variance) / 2
    dynamics = Dynamics(FIRST_PERSISTENCE * np.eye(d), np.zeros(d), np.zeros((d, timeline.inputs.shape[1])))
    return dynamics, C, replace(model, offset=offset)


def estimate_counts(
    model: CountModel,
    data: Data,
    svd: SvdModel,
    settings: Settings,
    inference: str,
    progress: Progress = no_progress,
) -> CountEstimate:
    """Fit the Poisson LDS to the counts and the link in `model`.

    `data` is `standardised_counts`, and `svd` its start.
    """
    timeline = data.timeline
    problem, searches = _CountProblem(timeline, inference, Penalties()), {}
    settings = replace(settings, rotation="none" if settings.rotation == "none" else "varimax")  # counts keep Q = I
    dynamics, C, model = _start(model, svd, data)
    state, values = problem.e_step(dynamics, C, model, np.zeros_like(svd.states)), timeline.n_observed * len(C)
    stopping = warm_up_rule(settings, values, WARM_UP_TOL)
    warm_up = iterate(state, partial(problem.step, expanded=True), stopping, progress, "Warm-up")
    state = warm_up.state
    U = varimax(state.C) if settings.rotation == "varimax" else np.eye(C.shape[1])
    lambda_a = settings.lambda_a
    if lambda_a == AUTO:
        errors = validation_errors(state.path.means @ U, timeline, settings.penalize_diagonal)
        searches["lambda_a"] = sparsest_good_penalty(errors, len(timeline.pairs))
        lambda_a = searches["lambda_a"].chosen

    problem = replace(problem, penalties=Penalties(float(lambda_a), settings.lambda_c, 0.0, settings.penalize_diagonal))
    sparse = update_dynamics(
        state.path.summed(timeline).transformed(U), timeline, state.dynamics.transformed(U), problem.penalties
    )
    state = problem.e_step(sparse, state.C @ U, state.model, state.path.means @ U)
    descent = iterate(
        state, problem.step, Stopping(settings.max_iter, settings.tol * values, 1e-9 * abs(state.objective)), progress
    )
    state = problem.rotated(descent.state, order_and_sign(descent.state.C))

    information = problem.rates(state).slopes(stacked(state.C, state.model))[1]
    errors = np.sqrt(np.linalg.inv(information).diagonal(axis1=1, axis2=2)[:, : C.shape[1]])
    rates = posterior_rates(observations_of(state.C, state.model, timeline), state.path)
    return CountEstimate(
        state, Trace.of(problem.penalties, warm_up.history, descent, searches), state.C / errors, rates
    )
