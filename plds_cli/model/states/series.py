"""State models on fixed time courses: run the chains, pool them, and score them on held-out volumes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from plds_cli.model.core.records import Array, Progress, Timeline, no_progress
from plds_cli.model.core.settings import StateSettings
from plds_cli.model.states.mixture import fit_mixture
from plds_cli.model.states.regression import Regression, lagged, whitening
from plds_cli.model.states.samplers import Hmm, InfiniteHmm, OneState, StickyHmm
from plds_cli.model.states.summary import ONE_STATE, ONE_VAR, StateEstimate, by_occupancy, training_rows, vote

KEPT, STICKY_STATES = 50, 10


@dataclass(frozen=True)
class _Chain:
    models: list[Hmm]
    samples: list[Array]  # of the labels
    probabilities: Array
    objective: float = 0.0


def _sample(sampler: OneState, sweeps: int, tick: Callable[[int], None] = lambda _: None) -> _Chain:
    """Run a sampler, and return evenly spaced samples from the second half of its sweeps."""
    models, samples = [], []
    for done in range(sweeps):
        model = sampler.sweep()
        if done >= sweeps // 2 and (sweeps - 1 - done) % max(1, sweeps // (2 * KEPT)) == 0:
            models.append(model)
            samples.append(sampler.labels.copy())
        tick(done + 1)
    return _Chain(models, samples, vote(samples))


def _chains(
    data: Regression, settings: StateSettings, rng: np.random.Generator, progress: Progress, stage: str
) -> list[_Chain]:
    chains = []
    for number, chain_rng in enumerate(rng.spawn(settings.chains)):

        def tick(done: int, before: int = number * settings.sweeps) -> None:
            progress(stage, before + done, settings.chains * settings.sweeps)

        if settings.model == "var-mixture":
            mixture = fit_mixture(data, settings.n_states, settings.sweeps, chain_rng)
            chains.append(_Chain([mixture.model], [], mixture.probabilities, mixture.objective))
            tick(settings.sweeps)
        elif settings.model == "sticky-var":
            chains.append(
                _sample(StickyHmm(data, chain_rng, settings.n_states or STICKY_STATES), settings.sweeps, tick)
            )
        else:
            chains.append(_sample(InfiniteHmm(data, chain_rng, settings.split_merge), settings.sweeps, tick))
    return chains


def _best(chains: list[_Chain]) -> _Chain:
    """Return the samplers' chains pooled, or of EM's starts the best with the median number of states."""
    if chains[0].samples:
        samples = [labels for chain in chains for labels in chain.samples]
        return _Chain([model for chain in chains for model in chain.models], samples, vote(samples))
    usual = sorted(chain.probabilities.shape[1] for chain in chains)[(len(chains) - 1) // 2]
    return min((chain for chain in chains if chain.probabilities.shape[1] == usual), key=lambda chain: chain.objective)


def _held_out(
    raw: Regression, training: Array, settings: StateSettings, rng: np.random.Generator, progress: Progress
) -> dict[str, Array]:
    """Return each held-out volume's log-density given the past, under the model and the baselines.

    Densities are averaged over the samples. Nothing is learned from held-out volumes.
    """
    scored = raw.usable & ~training

    def prepared(raw: Regression) -> tuple[Regression, float]:
        transform = whitening(raw.take(training))
        return transform.apply(raw), transform.logdet

    def score(data: Regression, logdet: float, chain: _Chain) -> Array:
        scores = [model.forward(data).scores[scored] for model in chain.models]
        return logsumexp(scores, axis=0) - np.log(len(scores)) + logdet

    def one_state(data: Regression, logdet: float, heavy: bool) -> Array:
        return score(data, logdet, _sample(OneState(data.take(training), rng, heavy), 4 * KEPT))

    var, logdet = prepared(raw)
    model_data = prepared(raw.without_lags()) if settings.model == "ihmm-cov" else (var, logdet)
    # The baseline is the strongest stationary VAR here: free or shrunken, with Gaussian or heavy tails.
    baselines = [one_state(data, logdet, heavy) for data in (var, var.without_lags()) for heavy in (False, True)]
    return {
        settings.model: score(
            *model_data, _best(_chains(model_data[0].take(training), settings, rng, progress, "Held-out check"))
        ),
        ONE_STATE: one_state(*model_data, True)
        if settings.model == "ihmm-cov"
        else baselines[settings.model == "ihmm-var"],
        ONE_VAR: max(baselines, key=np.sum),
    }


def estimate_states(
    series: Array, timeline: Timeline, settings: StateSettings, progress: Progress = no_progress
) -> StateEstimate:
    """Return the states of the time courses, from all volumes.

    The held-out score comes from a second fit that has not seen the last ones.
    """
    rng, training = np.random.default_rng(settings.seed), training_rows(timeline, settings.holdout)
    with_lags = lagged(series, timeline, settings.order)
    raw = lagged(series, timeline, 0) if settings.model == "ihmm-cov" else with_lags
    transform, (for_check, for_states) = whitening(raw), rng.spawn(2)
    held_out = (
        _held_out(with_lags, training, settings, for_check, progress)
        if (with_lags.usable & ~training).sum() > 1
        else {}
    )
    data = transform.apply(raw)
    chains = _chains(data, settings, for_states, progress, "Sampling")
    probabilities = _best(chains).probabilities
    probabilities = probabilities[:, by_occupancy(probabilities, raw.usable)]
    graphs, covariances = [], []
    for weights in probabilities.T * data.usable:
        graph, mode = transform.parameters(data.emission(weights, weights.sum(), 1.0))
        graphs.append(graph)
        covariances.append(mode * (1 + (data.d + data.m + 1) / (weights.sum() + data.dof)))  # of the mean precision
    labels = np.array([chain.probabilities.argmax(axis=1) for chain in chains])
    return StateEstimate(probabilities, np.array(graphs), np.array(covariances), labels, held_out)
