"""The exact Kalman filter and smoother, in the d × d form.

Covariances depend on which volumes are observed, not on their values, and settle within a few steps. Each distinct
one is computed once; the means then advance over whole stretches of volumes that share it.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy

from plds_cli.model.core.records import Array, Dynamics, Evidence, Posterior, Timeline

SETTLED = 1e-12


@dataclass(eq=False)
class _Step:
    """One distinct filtering step, linked to the steps that can follow it."""

    observed: bool
    precision: Array  # P^-1, with P the predicted covariance
    cov: Array  # V = (P^-1 + J)^-1
    logdet: float  # log |I + P J|
    following: dict[bool, "_Step"] = field(default_factory=dict)


@dataclass(frozen=True)
class Filtered:
    means: Array  # (T, d) E[x_t | y_1..t]
    predicted: Array  # (T, d) E[x_t | y_1..t-1]
    stretches: list[list[tuple[_Step, slice]]]  # per run, the rows that share a step
    loglik: float

    @property
    def covariances(self) -> list[Array]:
        """Cov(x_t | y_1..t) for each t. Equal ones are the same array."""
        return [step.cov for run in self.stretches for step, rows in run for _ in range(rows.start, rows.stop)]


def inverse_and_logdet(matrix: Array) -> tuple[Array, float]:
    """Return the inverse and the log-determinant of a positive definite matrix.

    They come from its Cholesky factor, so that the inverse is symmetric and positive.
    """
    factor, failed = scipy.linalg.lapack.dpotrf(
        matrix.T, lower=True
    )  # NumPy's wrappers cost more than a small factorisation does
    if failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    inverse = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
    return inverse.T @ inverse, 2 * float(np.log(factor.diagonal()).sum())


def recur(F: Array, terms: Array) -> Array:
    """Solve x_t = F x_{t-1} + terms_t from x_{-1} = 0, in place, by doubling: log T products, not T."""
    shift = 1
    while shift < len(terms) and np.abs(F).max() > 1e-17:
        terms[shift:] += terms[:-shift] @ F.T
        F, shift = F @ F, 2 * shift
    return terms


def _same(first: Array, second: Array) -> bool:
    change = first - second
    return bool(np.vdot(change, change) <= SETTLED**2 * np.vdot(second, second))


def _steps(A: Array, Q: Array, J: Array, timeline: Timeline) -> list[list[tuple[_Step, slice]]]:
    first: dict[bool, _Step] = {}
    settled: dict[bool, _Step] = {}

    def make(predicted: Array, observed: bool) -> _Step:
        precision, logdet = inverse_and_logdet(predicted)
        if not observed:
            return _Step(False, precision, predicted, 0.0)
        cov, logdet_posterior = inverse_and_logdet(precision + J)
        return _Step(True, precision, cov, logdet + logdet_posterior)

    def after(previous: _Step | None, observed: bool) -> _Step:
        links = previous.following if previous else first
        if observed not in links:
            step = make(A @ previous.cov @ A.T + Q if previous else Q, observed)
            for known in (settled.get(observed), previous):
                if known and known.observed == observed and _same(step.precision, known.precision):
                    step = settled[observed] = known
                    break
            links[observed] = step
        return links[observed]

    stretches = []
    for run in timeline.runs:
        run_stretches: list[tuple[_Step, slice]] = []
        flags, t = timeline.observed[run], run.start
        for end in [*(run.start + 1 + np.flatnonzero(flags[1:] != flags[:-1])).tolist(), run.stop]:
            while t < end:
                step = after(run_stretches[-1][0] if run_stretches else None, observed := bool(timeline.observed[t]))
                stop = end if t + 1 < end and after(step, observed) is step else t + 1
                run_stretches.append((step, slice(t, stop)))
                t = stop
        stretches.append(run_stretches)
    return stretches


def run_filter(dynamics: Dynamics, evidence: Evidence, timeline: Timeline) -> Filtered:
    """m_t = V_t (P_t^-1 a_t + h_t), with a_t = A m_{t-1} + B u_t the predicted mean."""
    A, J, H = dynamics.A, evidence.J, evidence.H * timeline.observed[:, None]
    stretches = _steps(A, dynamics.noise, J, timeline)
    drive = timeline.inputs @ dynamics.B.T
    drive[timeline.starts] = dynamics.pi0
    means, logdet = np.empty_like(H), 0.0
    for run in stretches:
        carried = np.zeros(len(A))
        for step, rows in run:
            prior = drive[rows].copy()
            prior[0] += carried
            terms = (prior @ step.precision + H[rows]) @ step.cov
            means[rows] = recur(step.cov @ step.precision @ A, terms) if len(terms) > 1 else terms
            carried = A @ means[rows.stop - 1]
            logdet += len(terms) * step.logdet

    predicted = drive
    predicted[timeline.later] += means[timeline.later - 1] @ A.T
    a, m, h = (array[timeline.observed] for array in (predicted, means, H))
    surprise = h - a @ J
    loglik = evidence.constant + 0.5 * (np.vdot(a, h) + np.vdot(m, surprise) - logdet)
    return Filtered(means, predicted, stretches, float(loglik))


def smooth(dynamics: Dynamics, evidence: Evidence, timeline: Timeline) -> Posterior:
    """Rauch-Tung-Striebel: x_t = m_t + G_t (x_{t+1} - a_{t+1}), with the gain G_t = V_t A' P_{t+1}^-1."""
    filtered = run_filter(dynamics, evidence, timeline)
    A, means = dynamics.A, filtered.means.copy()
    cov_observed, cov_all, cov_last, cov_cross = np.zeros((4, *A.shape))
    gains: dict[_Step, tuple[Array, Array]] = {}
    for run in filtered.stretches:
        last, last_rows = run[-1]
        cov = last.cov
        cov_last += cov
        cov_all += cov
        cov_observed += last.observed * cov
        for step, rows in reversed(run):
            start, stop = rows.start, min(rows.stop, last_rows.stop - 1)
            if start < stop:
                if step not in gains:
                    spread = step.cov @ A.T
                    G = spread @ next(iter(step.following.values())).precision  # the same for both
                    gains[step] = G, step.cov - G @ spread.T
                G, conditional = gains[step]
                terms = filtered.means[start:stop] - filtered.predicted[start + 1 : stop + 1] @ G.T
                terms[-1] += G @ means[stop]
                means[start:stop] = recur(G, terms[::-1].copy())[::-1]
                cov, total, cross = _smooth_covariances(cov, G, conditional, stop - start)
                cov_all += total
                cov_observed += step.observed * total
                cov_cross += cross
    return Posterior(means, cov_observed, cov_all, cov_all - cov_last, cov_cross, filtered.loglik)


def _smooth_covariances(cov: Array, G: Array, conditional: Array, count: int) -> tuple[Array, Array, Array]:
    """Step `count` volumes back from `cov`. Returns the last covariance, their sum, and the sum of lagged ones."""
    total, cross = np.zeros((2, *G.shape))
    while count:
        lagged = cov @ G.T
        earlier = conditional + G @ lagged
        repeats = count if count > 1 and _same(earlier, cov) else 1
        total += repeats * earlier
        cross += repeats * lagged
        cov, count = earlier, count - repeats
    return cov, total, cross
