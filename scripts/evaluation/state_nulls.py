"""Studies without states, each with a twin that has one. `calibration.py states` prints how often plds tells."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import signal, stats

from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.core.settings import StateSettings
from plds_cli.model.population.shuffles import SignFlips, column_effects
from plds_cli.model.states.gaussian import estimate_hmm
from plds_cli.model.states.summary import time_in_states
from plds_cli.options.commands import StatesOptions
from scripts.evaluation.beds import DATA
from scripts.evaluation.studies import model_of

Rng = np.random.Generator
COMPONENTS, DWELL = 10, 60


@cache
def hcp_runs() -> list[Array]:
    """The 120 runs of 30 people, on ten principal components."""
    runs = [stats.zscore(np.load(path).astype(float)) for path in sorted(DATA.glob("hcp30/sub-*.npy"))]
    axes = np.linalg.eigh(sum(run.T @ run for run in runs))[1][:, -COMPONENTS:]
    return [stats.zscore(run @ axes) for run in runs]


def own_var(run: Array, rng: Rng, tails: float = np.inf, extra: Array | float = 0.0) -> Array:
    """A run from this one's VAR, with `extra` added to the innovations in units of their size."""
    A = np.linalg.lstsq(run[:-1], run[1:])[0]
    covariance = np.cov((run[1:] - run[:-1] @ A).T)
    noise = rng.standard_normal(run.shape)
    if tails < np.inf:
        noise /= np.sqrt(rng.chisquare(tails, (len(run), 1)) / tails)
    series = (noise + extra) @ np.linalg.cholesky(covariance).T
    for t in range(1, len(run)):
        series[t] += series[t - 1] @ A
    return series


def _phases(run: Array, rng: Rng, extra: Array | float = 0.0) -> Array:
    spectrum = np.fft.rfft(run, axis=0)
    copy = np.fft.irfft(spectrum * np.exp(2j * np.pi * rng.random((len(spectrum), 1))), len(run), axis=0)
    return copy + extra


def _filtered(run: Array, rng: Rng, extra: Array | float = 0.0) -> Array:
    return signal.sosfiltfilt(signal.butter(4, 0.4, output="sos"), own_var(run, rng, extra=extra), axis=0)


STATIONARY: dict[str, Callable[..., Array]] = {
    "Each person's own VAR": own_var,
    "The same with heavy tails": lambda run, rng, extra: own_var(run, rng, 5.0, extra),
    "The same, low-pass filtered": _filtered,
    "Each person's own spectra": _phases,
}


def stationary_study(null: str, people: int, volumes: int, rng: Rng, twin: bool) -> tuple[list[Array], Array]:
    """The scans, and when a twin's change is on: a source that all share, three times the size of the noise."""
    pattern, scans, on = stats.ortho_group.rvs(COMPONENTS, random_state=rng)[0], [], []
    for k in rng.permutation(max(people, 30))[:people]:
        run = hcp_runs()[4 * (k % 30) + k // 30 % 4]
        state = (np.cumsum(rng.random(len(run)) < 1 / DWELL) + rng.integers(2)) % 2
        extra = 3.0 * twin * (state * rng.standard_normal(len(run)))[:, None] * pattern
        kept = slice((len(run) - volumes) // 2, (len(run) + volumes) // 2)  # which has no period, as the whole may
        scans.append(STATIONARY[null](run, rng, extra=extra)[kept])
        on.append(state[kept])
    return scans, np.concatenate(on)


def _censored(scan: Array, rng: Rng) -> tuple[Array, Array]:
    return scan, np.repeat(rng.permutation(len(scan) // 3 + 1) % 5 > 0, 3)[: len(scan)]


DIFFERENCES: dict[str, Callable[[Array, Rng], tuple[Array, Array]]] = {
    "nothing": lambda scan, _: (scan, np.ones(len(scan), bool)),
    "length": lambda scan, _: (scan[: len(scan) // 2], np.ones(len(scan) // 2, bool)),
    "censoring": _censored,
}


def times_in_states(difference: str, count: int, rng: Rng, volumes: int = 240) -> Array:
    """(3, count, measures) for real stretches of rest: as they are, after the `difference`, and as its twin.

    The twin spends a tenth of its time in a state of its own.
    """
    stretches = [part for run in hcp_runs() for part in np.split(run, len(run) // volumes)]
    plain = [stretches[k] for k in rng.permutation(len(stretches))[:count]]
    raised = 2.0 * (np.arange(volumes) % 120 < 12)[:, None]
    scans = [DIFFERENCES["nothing"](scan, rng) for scan in plain]
    scans += [DIFFERENCES[difference](scan + extra, rng) for extra in (0, raised) for scan in plain]
    values, observed = zip(*scans, strict=True)
    timeline = Timeline.of(list(map(len, values)), np.concatenate(observed))
    found = estimate_hmm(np.vstack(values), timeline, StateSettings.of(StatesOptions(model="hmm", holdout=0, chains=1)))
    labels, K = found.labels, len(found.covariances)
    times = [time_in_states(labels[run], timeline.part(run.start, run.stop), K) for run in timeline.runs]
    return np.array([np.r_[each["occupancy"], each["dwell"]] for each in times]).reshape(3, count, -1)


def contrast_finds(times: Array, people: int, twin: bool, rng: Rng, flips: int = 199) -> bool:
    """Whether any measure is supported between two random groups, of which one has the difference."""
    second, chosen = np.arange(people) % 2, rng.permutation(times.shape[1])[:people]
    values = times[second * (1 + twin), chosen]
    shuffles = SignFlips(model_of(second), flips, int(rng.integers(2**31)))
    return bool((column_effects(shuffles, [values], values.shape[1]).q <= 0.05).any())
