"""The hidden Markov model whose states each have a mean and a covariance (Vidaurre et al. 2017), fitted by EM."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile

import numpy as np
from scipy.cluster.vq import vq

from plds_cli.model.core.em import Stopping, iterate
from plds_cli.model.core.records import Array, Progress, Timeline, no_progress
from plds_cli.model.core.settings import StateSettings
from plds_cli.model.states.evidence import Fold, Predictor, leads_over_surrogates
from plds_cli.model.states.hmm import Em, Step
from plds_cli.model.states.markov import block_labels
from plds_cli.model.states.regression import Regression, lagged, whitening
from plds_cli.model.states.stationary import harmonised, standardised
from plds_cli.model.states.summary import (
    MOST_COMPONENTS,
    ONE_STATE,
    StateEstimate,
    by_occupancy,
    check_enough,
    kept_states,
    own_share,
    training_rows,
)

USUAL_STATES = 6  # studies report four to twelve
VOLUMES_PER_SERIES = 10  # by default, the average state has at least this many volumes for each series
# A run's covariance is in part its own, and in part that of the states that it happened to visit. Taking it out also
# takes some of the differences in occupancy that a study asks about. So it is left as it is unless the states of any
# start are the people, and otherwise goes halfway to that of all runs.
HARMONISED_SHARE = 0.5
MOST_OWN_SHARE = (
    0.05  # of the states' variance; it is about 0.01 in a task of 11 regions, and 0.4 where they are people
)
ROUGH, FINE = 3e-4, 3e-5  # EM stops at these gains per volume: to choose among starts, and in the end
LLOYD_STEPS = 10
START_VOLUMES = 20_000  # over a hundred for each series in each of the usual states


def _components(series: Array, count: int) -> Array:
    if series.shape[1] <= count:
        return series
    second = series.T @ series
    scales = np.sqrt(second.diagonal())
    return series @ (np.linalg.eigh(second / np.outer(scales, scales))[1][:, -count:] / scales[:, None])


def _predictor(raw: Regression) -> Predictor:
    """Return a predictor without models. Its rows are a constant, whose weight is a state's mean, and the series."""
    transform = whitening(raw)

    def prepare(raw: Regression) -> Regression:
        return replace(raw, rows=np.column_stack([raw.usable, transform.apply(raw).rows]).astype(np.float32), m=1)

    return Predictor([], prepare, transform.logdet)


def _clusters(raw: Regression, K: int, rng: np.random.Generator) -> Array:
    """Return first labels from a few steps of k-means."""
    points = raw.rows / raw.rows.std(axis=0)
    centres = points[rng.choice(np.flatnonzero(raw.usable), K, replace=False)]
    for _ in range(LLOYD_STEPS):
        labels = vq(points, centres, check_finite=False)[0]
        members = np.eye(K)[labels] * raw.usable[:, None]
        centres = members.T @ points / members.sum(axis=0).clip(1)[:, None]
    return labels


def _some_runs(raw: Regression, volumes: int, rng: np.random.Generator) -> Array:
    """Return True in the rows of runs, taken at random until they have so many usable `volumes`."""
    run = np.cumsum(raw.first) - 1
    order = rng.permutation(run[-1] + 1)
    enough = np.searchsorted(np.cumsum(np.bincount(run, raw.usable)[order]), volumes)
    return np.isin(run, order[: enough + 1])


def _rough_fit(em: Em, raw: Regression, K: int, sweeps: int, rng: np.random.Generator) -> Step:
    """Return the better of two starts: clusters, which favour means, and stretches of time, which favour the rest.

    The starts find their way on some of the runs of a large study, and the better one goes on with all.
    """
    some = _some_runs(raw, START_VOLUMES, rng)
    few, on_few = raw.take(some), Em(em.data.take(some))
    starts = (on_few.from_labels(labels, K) for labels in (_clusters(few, K, rng), block_labels(len(few.rows), K, rng)))
    ends = (iterate(start, on_few.step, Stopping(sweeps, ROUGH * few.usable.sum())).state for start in starts)
    best = min(ends, key=lambda end: end.objective)
    return iterate(em.step(best), em.step, Stopping(sweeps, 10 * ROUGH * raw.usable.sum())).state


def _starts(
    series: Array, timeline: Timeline, K: int, settings: StateSettings, rng: np.random.Generator, progress: Progress
) -> Iterator[tuple[Em, Step, Array]]:
    """Yield a rough fit for each of the settings' chains, with its labels."""
    raw = lagged(series, timeline, 0)
    em = Em(_predictor(raw).prepare(raw))
    for done, own_rng in enumerate(rng.spawn(settings.chains)):
        progress("Starts of EM", done, settings.chains)
        end = _rough_fit(em, raw, K, settings.sweeps, own_rng)
        yield em, end, em.probabilities(end.model).argmax(axis=1)


def _held_out_rows(timeline: Timeline, holdout: int | None) -> list[Array]:
    """Return the rows that each fit of the check leaves out: either half of every run, unless `holdout` is given.

    Most of what this model gains is the autocorrelation of BOLD, so it takes every volume to see the rest.
    """
    if holdout is not None:
        return [~training_rows(timeline, holdout)]
    later = np.concatenate([np.arange(n) >= n // 2 for n in timeline.lengths])
    return [later, ~later]


def _checked(
    series: Array, timeline: Timeline, K: int, settings: StateSettings, rng: np.random.Generator, progress: Progress
) -> tuple[dict[str, Array], Array | None]:
    """Return the held-out scores under the model and under one state, and the leads over surrogates."""
    raw, parts, folds = lagged(series, timeline, 0), _held_out_rows(timeline, settings.holdout), []
    if (raw.usable & parts[0]).sum() < 2:
        return {}, None
    scores: dict[str, Array] = {settings.model: np.zeros(0), ONE_STATE: np.zeros(0)}
    for held_out in parts:
        seen = raw.stretches(~held_out)
        blank = _predictor(seen)
        em = Em(blank.prepare(seen))
        fits = _rough_fit(em, seen, K, settings.sweeps, rng), em.from_labels(np.zeros(len(seen.rows), int), 1)
        pair = [replace(blank, models=[fit.model]) for fit in fits]
        for name, predictor in zip(scores, pair, strict=True):
            scores[name] = np.append(scores[name], predictor.scores(raw)[held_out & raw.usable])
        folds.append(Fold(held_out, *pair))
        progress("Held-out check", len(folds), len(parts))
    return scores, leads_over_surrogates(series, timeline, 0, folds, rng, progress)


def estimate_hmm(
    series: Array, timeline: Timeline, settings: StateSettings, progress: Progress = no_progress
) -> StateEstimate:
    """Return the states of the time courses. Their covariances are those of all the standardised series."""
    series, n = standardised(series, timeline), timeline.n_observed
    d = min(series.shape[1], MOST_COMPONENTS)
    K = settings.n_states or int(np.clip(n // (VOLUMES_PER_SERIES * d), 2, USUAL_STATES))
    for unseen in _held_out_rows(timeline, settings.holdout):
        check_enough(int((timeline.observed & ~unseen).sum()), K, d)
    for_check, for_starts = np.random.default_rng(settings.seed).spawn(2)
    modelled, share = _components(series, d), 0.0
    starts = _starts(modelled, timeline, K, settings, for_starts, progress)
    ends = list(takewhile(lambda start: own_share(start[2], timeline) <= MOST_OWN_SHARE, starts))
    if len(ends) < settings.chains:
        modelled, share = harmonised(modelled, timeline, 0, HARMONISED_SHARE), HARMONISED_SHARE
        ends = list(_starts(modelled, timeline, K, settings, for_starts, progress))
    (em, best, _), *rest = sorted(ends, key=lambda start: start[1].objective)
    descent = iterate(best, em.step, Stopping(settings.sweeps, FINE * n), progress)
    probabilities = em.probabilities(descent.state.model)
    probabilities = kept_states(probabilities, by_occupancy(probabilities, timeline.observed))
    covariances, whole = [], lagged(series, timeline, 0)
    for weights in probabilities.T * timeline.observed:
        mean = weights @ series / weights.sum()
        covariances.append(whole.scatter(weights) / weights.sum() - np.outer(mean, mean))
    held_out, leads = _checked(modelled, timeline, K, settings, for_check, progress)
    return StateEstimate(
        probabilities,
        np.zeros((len(covariances), series.shape[1], 0)),
        np.array(covariances),
        np.array([probabilities.argmax(axis=1), *(labels for _, _, labels in rest)]),
        held_out,
        objective=np.array(descent.history),
        leads=leads,
        harmonised=share,
    )
