"""Fit a switching model from a plain one: starts, chains, each regime's own maps, and the held-out score."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.cluster.vq import vq

from plds_cli.model.core.em import Descent, Stopping, iterate
from plds_cli.model.core.emission import evidence_of, project
from plds_cli.model.core.lasso import least_squares
from plds_cli.model.core.records import (
    Array,
    Data,
    Dynamics,
    Emission,
    Evidence,
    Penalties,
    Progress,
    Timeline,
    no_progress,
)
from plds_cli.model.core.settings import AUTO, StateSettings
from plds_cli.model.latent.chain import Path, dynamics_chain
from plds_cli.model.latent.inference import Sites, laplace
from plds_cli.model.latent.observations import GaussianObservations, Observations
from plds_cli.model.states.markov import block_labels
from plds_cli.model.states.stationary import harmonised
from plds_cli.model.states.summary import ONE_VAR, StateEstimate, by_occupancy, check_enough, kept_states, training_rows
from plds_cli.model.states.switches import Switches
from plds_cli.model.states.switching import Belief, Regimes, Seen, Switching
from plds_cli.model.states.switching_filter import predict_each

USUAL_STATES, STARTS, START_ITERATIONS, TOL = 2, 4, 30, 1e-4
# A regime's maps are drawn towards the shared ones as if by this many volumes, which also keeps them in one frame.
SHARED_VOLUMES = 50
OWN_LAGS = 2  # of the VAR that stands for a run's own dynamics: latent states seen through noise need more than one


@dataclass(frozen=True)
class Plain:
    """The fit to start from. `voxels` is needed only to give each regime its own maps."""

    dynamics: Dynamics
    observations: Observations
    timeline: Timeline
    inference: str = "variational"
    voxels: tuple[Data, Emission] | None = None


def _own_maps(data: Data, shared: Emission, rows: Array, second: Array, path: Path, weights: Array) -> Seen:
    """Return the observations under each regime's own maps, from weighted regressions on the `rows` being fitted.

    `second` is the mean second moment of the states.
    """
    weights, prior, maps, penalty = weights * data.timeline.observed[rows, None], SHARED_VOLUMES * second, [], 0.0
    for share in weights.T:
        weighted = np.zeros((len(rows), path.means.shape[1]))
        weighted[rows] = path.means * share[:, None]
        S = weighted[rows].T @ path.means + np.tensordot(share, path.covs, 1)
        maps.append(np.linalg.solve(S + prior, (project(data, weighted) + shared.C @ prior).T).T)
        penalty += 0.5 * float(np.vdot((maps[-1] - shared.C) @ prior, (maps[-1] - shared.C) / shared.R[:, None]))
    return Seen(_with_maps(data, shared, np.array(maps)).take(rows), np.array(maps), penalty)


def _with_maps(data: Data, shared: Emission, maps: Array) -> GaussianObservations:
    return GaussianObservations.of(
        [[evidence_of(data, Emission(C, shared.R), np.float64)] for C in maps], data.timeline.observed
    )


def _first_labels(means: Array, K: int, by_place: bool, rng: np.random.Generator) -> Array:
    """Return random first labels, in which regimes are stretches of time or, `by_place`, regions of latent space."""
    if by_place:
        return vq(means, means[rng.choice(len(means), K, replace=False)])[0]
    return block_labels(len(means), K, rng)


def with_bias(timeline: Timeline, rows: Array) -> Timeline:
    """Return the timeline of `rows`, with a constant as one more input."""
    lengths, inputs = (
        [int(rows[run].sum()) for run in timeline.runs],
        np.column_stack([timeline.inputs, np.ones(len(rows))]),
    )
    return Timeline.of(lengths, timeline.observed[rows], inputs[rows])


def fit_switching(
    plain: Plain, rows: Array, K: int, settings: StateSettings, rng: np.random.Generator
) -> Descent[Belief]:
    """Settle the regimes on the plain model's posterior from a few starts, then let the posterior move too."""
    timeline, seen, d = with_bias(plain.timeline, rows), Seen(plain.observations.take(rows)), len(plain.dynamics.A)
    T, lambda_a = len(timeline.observed), settings.lambda_a
    model = Switching(timeline, Penalties(2 * np.sqrt(T / K) if lambda_a == AUTO else float(lambda_a)), plain.inference)
    W = np.tile(np.column_stack([plain.dynamics.A, plain.dynamics.B, np.zeros(d)]), (K, 1, 1))
    switches = Switches(np.zeros((K, K)), np.zeros((K, d)) if settings.model == "rslds" and K > 1 else None)
    Q0 = plain.dynamics.noise
    regimes, even = Regimes(W, np.tile(Q0, (K, 1, 1)), plain.dynamics.pi0, switches, Q0), np.full((T, K), 1 / K)
    sites = Sites(
        lambda x, _: float(seen.observations.expected(x, None).sum()), partial(seen.observations.slopes, weights=even)
    )
    path = laplace(dynamics_chain(W, regimes.Q, regimes.pi0, even, timeline, Q0), sites, np.zeros((T, d)))

    starts = []
    for number in range(STARTS if K > 1 else 1):
        weights = np.eye(K)[_first_labels(path.means, K, number % 2 == 1, rng)]
        pairs = np.roll(weights, 1, axis=0)[:, :, None] * weights[:, None] * ~model.first[:, None, None]
        start = model.assign(model.maximise(regimes, path, weights, pairs), seen, path)
        starts.append(iterate(start, model.step_with_fixed_path, Stopping(START_ITERATIONS, 10 * TOL * T)).state)
    if plain.voxels:
        model = replace(model, remap=partial(_own_maps, *plain.voxels, rows, path.means.T @ path.means / T))
    best = min(starts, key=lambda belief: belief.objective)
    return iterate(
        best, model.step, Stopping(settings.sweeps, TOL * T, 1e-8 * abs(best.objective) + 1e-3 * T * bool(plain.voxels))
    )


def one_step_scores(plain: Plain, belief: Belief) -> tuple[Array, Array]:
    """Return `predict_each` over all volumes, held-out ones included."""
    own_maps = plain.voxels and belief.seen.maps is not None and _with_maps(*plain.voxels, belief.seen.maps)
    everything = with_bias(plain.timeline, np.ones(len(plain.timeline.observed), bool))
    return predict_each(belief.regimes, own_maps or plain.observations, everything)


def _without_held_out(plain: Plain, rows: Array, path: Path) -> Plain:
    """Refit the shared maps on `rows` alone. Small regimes lean on them, and would gain from what they had seen."""
    if plain.voxels is None:
        return plain
    (data, shared), states = plain.voxels, path.means * rows[:, None]
    C = least_squares(states.T @ states + path.covs[rows].sum(axis=0), project(data, states))
    return replace(plain, observations=_with_maps(data, shared, C[None]), voxels=(data, replace(shared, C=C)))


def _harmonised(plain: Plain) -> Plain:
    """Return the model with evidence in which all runs have one noise and the same stationary dynamics.

    Counts and the voxels behind a regime's own maps are no time courses that could be carried over, and stay.
    """
    seen, timeline = plain.observations, plain.timeline
    if len(timeline.lengths) == 1 or plain.voxels or not isinstance(seen, GaussianObservations):
        return plain
    series = np.vstack([Evidence(J, seen.H[0, seen.source == fit], 0.0).series for fit, J in enumerate(seen.J[0])])
    series, J = harmonised(series, timeline, OWN_LAGS), seen.J[0].mean(axis=0)
    H = series @ J * timeline.observed[:, None]
    constant = (timeline.n_observed * np.linalg.slogdet(J / (2 * np.pi))[1] - np.vdot(H, series)) / 2
    return replace(plain, observations=GaussianObservations.of([[Evidence(J, H, constant)]], timeline.observed))


def estimate_switching(plain: Plain, settings: StateSettings, progress: Progress = no_progress) -> StateEstimate:
    timeline, K, rng = plain.timeline, settings.n_states or USUAL_STATES, np.random.default_rng(settings.seed)

    training, held_out = training_rows(timeline, settings.holdout), {}
    check_enough(int((training & timeline.observed).sum()), K, len(plain.dynamics.A))
    given, plain = plain, _harmonised(plain)

    def chains(plain: Plain, rows: Array, K: int, count: int, stage: str) -> list[Descent[Belief]]:
        descents: list[Descent[Belief]] = []
        for chain_rng in rng.spawn(count):
            progress(stage, len(descents), count)
            descents.append(fit_switching(plain, rows, K, settings, chain_rng))
        return sorted(descents, key=lambda descent: descent.state.objective)

    ranked = chains(plain, np.ones(len(training), bool), K, settings.chains, "EM")
    if (scored := timeline.observed & ~training).sum() > 1:
        blind = _without_held_out(plain, training & timeline.observed, ranked[0].state.path)
        for name, size, count in ((settings.model, K, settings.chains), (ONE_VAR, 1, 1)):
            belief = chains(blind, training, size, count, "Held-out check")[0].state
            held_out[name] = one_step_scores(blind, belief)[0][scored]
    best, d = ranked[0].state, len(plain.dynamics.A)
    order, regimes = by_occupancy(best.weights, timeline.observed), best.regimes
    return StateEstimate(
        kept_states(best.weights, order),
        regimes.W[order, :, :d],
        regimes.Q[order],
        np.array([descent.state.weights.argmax(axis=1) for descent in ranked]),
        held_out,
        drives=regimes.W[order, :, d:],
        recurrence=None if regimes.switches.pull is None else regimes.switches.pull[order],
        maps=None if best.seen.maps is None else best.seen.maps[order],
        latent=best.path.means,
        objective=np.array(ranked[0].history),
        harmonised=float(plain is not given),
    )
