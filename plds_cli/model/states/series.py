"""State models on fixed time courses: run the chains, pool them, and score them on held-out volumes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from plds_cli.model.core.em import Stopping, iterate
from plds_cli.model.core.records import Array, Progress, Timeline, no_progress
from plds_cli.model.core.settings import StateSettings
from plds_cli.model.states.evidence import Fold, Predictor, leads_over_surrogates
from plds_cli.model.states.hmm import Em, Hmm
from plds_cli.model.states.mixture import draw_mixture, fit_mixture
from plds_cli.model.states.regression import Regression, lagged, whitening
from plds_cli.model.states.samplers import InfiniteHmm, OneState, StickyHmm
from plds_cli.model.states.stationary import harmonised
from plds_cli.model.states.summary import (
    ONE_STATE,
    ONE_VAR,
    StateEstimate,
    by_occupancy,
    kept_states,
    training_rows,
    vote,
)

KEPT, STICKY_STATES, WARMING_STEPS = 50, 10, 10


@dataclass(frozen=True)
class _Chain:
    models: list[Hmm]
    samples: list[Array]  # of the labels
    probabilities: Array
    objective: float = 0.0
    w: Array = field(
        default_factory=lambda: np.ones(1)
    )  # the posterior mean of each volume's weight, the inverse of its noise scale
    scale: float = 1.0  # and of the prior's scale


def _sample(sampler: OneState, sweeps: int, tick: Callable[[int], None] = lambda _: None) -> _Chain:
    """Run a sampler, and return evenly spaced samples from the second half of its sweeps."""
    models, samples, w, scale = [], [], np.zeros(len(sampler.w)), 0.0
    for done in range(sweeps):
        model = sampler.sweep()
        if done >= sweeps // 2 and (sweeps - 1 - done) % max(1, sweeps // (2 * KEPT)) == 0:
            models.append(model)
            samples.append(sampler.labels.copy())
            w, scale = w + sampler.w, scale + sampler.scale
        tick(done + 1)
    return _Chain(models, samples, vote(samples), w=w / len(models), scale=scale / len(models))


def _warmed(sampler: InfiniteHmm) -> InfiniteHmm:
    """Return the sampler after a few steps of EM have made its first states differ.

    Random stretches of many runs are alike, so they merge at once, and the one state that is left splits only rarely.
    Those of a single run are few enough to differ.
    """
    if sampler.data.first.sum() == 1:
        return sampler
    em = Em(sampler.data)
    end = iterate(em.from_labels(sampler.labels, sampler.labels.max() + 1), em.step, Stopping(WARMING_STEPS, 0)).state
    sampler.adopt(end.model.forward(sampler.data).draw(sampler.rng), sampler.beta)
    return sampler


def _chains(
    data: Regression, settings: StateSettings, rng: np.random.Generator, progress: Progress, stage: str
) -> list[_Chain]:
    chains = []
    for number, chain_rng in enumerate(rng.spawn(settings.chains)):

        def tick(done: int, before: int = number * settings.sweeps) -> None:
            progress(stage, before + done, settings.chains * settings.sweeps)

        if settings.model == "var-mixture":
            mixture = fit_mixture(data, settings.n_states, settings.sweeps, chain_rng)
            probabilities = mixture.model.forward(data).filtered
            models = [draw_mixture(data, probabilities, chain_rng) for _ in range(KEPT)]
            chains.append(_Chain(models, [], probabilities, mixture.objective))
            tick(settings.sweeps)
        elif settings.model == "sticky-var":
            chains.append(
                _sample(StickyHmm(data, chain_rng, settings.n_states or STICKY_STATES), settings.sweeps, tick)
            )
        else:
            chains.append(_sample(_warmed(InfiniteHmm(data, chain_rng, settings.split_merge)), settings.sweeps, tick))
    return chains


def _best(chains: list[_Chain]) -> _Chain:
    """Return the samplers' chains pooled, or of EM's starts the best with the median number of states."""
    if chains[0].samples:
        samples = [labels for chain in chains for labels in chain.samples]
        w, scale = np.mean([chain.w for chain in chains], axis=0), float(np.mean([chain.scale for chain in chains]))
        return _Chain([model for chain in chains for model in chain.models], samples, vote(samples), w=w, scale=scale)
    usual = sorted(chain.probabilities.shape[1] for chain in chains)[(len(chains) - 1) // 2]
    return min((chain for chain in chains if chain.probabilities.shape[1] == usual), key=lambda chain: chain.objective)


def _checked(
    series: Array, timeline: Timeline, settings: StateSettings, rng: np.random.Generator, progress: Progress
) -> tuple[dict[str, Array], Array | None]:
    """Return each held-out volume's log-density under the model and the baselines, and the leads over surrogates.

    No state and no baseline is learned from held-out volumes.
    """
    raw, training = lagged(series, timeline, settings.order), training_rows(timeline, settings.holdout)
    if (scored := raw.usable & ~training).sum() < 2:
        return {}, None
    var = whitening(raw.take(training))
    with_lags = Predictor([], var.apply, var.logdet)
    shrunken = replace(with_lags, prepare=lambda raw: var.apply(raw).without_lags())
    blank = with_lags
    if settings.model == "ihmm-cov":
        plain = whitening(raw.without_lags().take(training))
        blank = Predictor([], lambda raw: plain.apply(raw.without_lags()), plain.logdet)

    def one_state(blank: Predictor, heavy: bool) -> Predictor:
        return replace(blank, models=_sample(OneState(blank.prepare(raw).take(training), rng, heavy), 4 * KEPT).models)

    # The rival is the strongest stationary VAR here: free or shrunken, with Gaussian or heavy tails.
    baselines = [one_state(each, heavy) for each in (with_lags, shrunken) for heavy in (False, True)]
    chain = _best(_chains(blank.prepare(raw).take(training), settings, rng, progress, "Held-out check"))
    predictors = {
        settings.model: replace(blank, models=chain.models),
        ONE_STATE: one_state(blank, True) if settings.model == "ihmm-cov" else baselines[settings.model == "ihmm-var"],
        ONE_VAR: max(baselines, key=lambda baseline: baseline.scores(raw)[scored].sum()),
    }
    fold = Fold(~training, predictors[settings.model], predictors[ONE_VAR])
    return (
        {name: predictor.scores(raw)[scored] for name, predictor in predictors.items()},
        leads_over_surrogates(series, timeline, settings.order, [fold], rng, progress),
    )


def estimate_states(
    series: Array, timeline: Timeline, settings: StateSettings, progress: Progress = no_progress
) -> StateEstimate:
    """Return the states of the time courses, from all volumes, once each run's own VAR is taken out.

    The held-out score comes from a second fit that has not seen the last ones.
    """
    series = harmonised(series, timeline, settings.order)
    raw = lagged(series, timeline, 0 if settings.model == "ihmm-cov" else settings.order)
    transform, (for_check, for_states) = whitening(raw), np.random.default_rng(settings.seed).spawn(2)
    held_out, leads = _checked(series, timeline, settings, for_check, progress)
    data = transform.apply(raw)
    chains = _chains(data, settings, for_states, progress, "Sampling")
    best = _best(chains)
    probabilities = kept_states(best.probabilities, by_occupancy(best.probabilities, raw.usable))
    graphs, covariances = [], []
    for weights in probabilities.T * data.usable:
        graph, mode = transform.parameters(data.emission(weights * best.w, weights.sum(), best.scale))
        graphs.append(graph)
        covariances.append(mode * (1 + (data.d + data.m + 1) / (weights.sum() + data.dof)))  # of the mean precision
    labels = np.array([chain.probabilities.argmax(axis=1) for chain in chains])
    return StateEstimate(probabilities, np.array(graphs), np.array(covariances), labels, held_out, leads=leads)
