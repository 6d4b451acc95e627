"""The collapsed Gibbs sweep of the infinite HMM (Teh et al. 2006), on rank-one changes of Cholesky factors."""

import math

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.states.markov import compiled, pick


@compiled
def rank_one(factor: Array, row: Array, sign: float, work: Array) -> None:
    """Add (sign 1) or remove (sign -1) the outer product of `row`, in place."""
    n = len(row)
    for i in range(n):
        work[i] = row[i]
    for i in range(n):
        old = factor[i, i]
        new = math.sqrt(max(old * old + sign * work[i] * work[i], 1e-12 * old * old))
        cosine, sine, factor[i, i] = new / old, work[i] / old, new
        shrink = 1 / cosine
        for j in range(i + 1, n):
            factor[j, i] = (factor[j, i] + sign * sine * work[j]) * shrink
            work[j] = cosine * work[j] - sine * factor[j, i]


@compiled
def log_predictive(factor: Array, row: Array, m: int, dof: float, work: Array) -> float:
    """Return the Student-t log-density of a row's x given its z, under a posterior with `dof` degrees of freedom."""
    n = len(row)
    lags, everything, logdet = 1.0, 1.0, 0.0
    for i in range(n):
        value = row[i]
        for j in range(i):
            value -= factor[i, j] * work[j]
        work[i] = value / factor[i, i]
        everything += work[i] * work[i]
        if i < m:
            lags = everything
        else:
            logdet += math.log(factor[i, i])
    d = n - m
    constant = math.lgamma((dof + 1) / 2) - math.lgamma((dof + 1 - d) / 2) - d / 2 * math.log(math.pi * lags)
    return constant - logdet - (dof + 1) / 2 * math.log(everything / lags)


@compiled
def sweep_labels(
    rows: Array,
    m: int,
    dof: float,
    usable: Array,
    first: Array,
    labels: Array,
    factors: Array,
    moves: Array,
    beta: Array,
    K: int,
    alpha: float,
    gamma: float,
    uniforms: Array,
) -> None:
    """Redraw each label given the others. States 0 to K-1 exist, and beta[K] is the weight of all the unseen ones.

    `factors` from K on hold the prior, and the last row of `moves` counts the starts of runs. A state that empties
    keeps its place and its weight until the sweep ends. `rows` already carry their noise scale.
    """
    T, room = len(labels), len(beta)
    work, weights, logs = np.empty(rows.shape[1]), np.empty(room), np.zeros(room)
    sizes, leaving = np.zeros(room), np.zeros(room + 1)
    for t in range(T):
        sizes[labels[t]] += usable[t]
        leaving[room if first[t] else labels[t - 1]] += 1
    for t in range(T):
        before, after = room if first[t] else labels[t - 1], -1 if t == T - 1 or first[t + 1] else labels[t + 1]
        for change in (-1, 1):
            if change == 1:
                choices, top = min(K + 1, room - 1), -np.inf
                for k in range(choices):
                    logs[k] = log_predictive(factors[k], rows[t], m, dof + sizes[k], work) if usable[t] else 0.0
                    top = max(top, logs[k])
                for k in range(choices):
                    weights[k] = (moves[before, k] + alpha * beta[k]) * math.exp(logs[k] - top)
                    if after >= 0:
                        stays = 1.0 if before == k else 0.0
                        onward = moves[k, after] + alpha * beta[after] + (stays if after == k else 0.0)
                        weights[k] *= onward / (leaving[k] + alpha + stays)
                labels[t] = pick(weights, choices, uniforms[t, 0])
                if labels[t] == K:
                    beta[K + 1] = beta[K] * uniforms[t, 1] ** (1 / gamma)
                    beta[K] -= beta[K + 1]
                    K += 1
            label = labels[t]
            moves[before, label] += change
            leaving[before] += change
            if after >= 0:
                moves[label, after] += change
                leaving[label] += change
            if usable[t]:
                sizes[label] += change
                rank_one(factors[label], rows[t], float(change), work)
