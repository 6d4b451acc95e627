"""Forward and backward passes over a chain of discrete states."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array

TINY = 1e-300


def compiled(function: Callable[..., Any]) -> Any:
    """Return `function` compiled by numba.

    Where numba is not installed, the same loops run as plain Python, about a hundred times as slowly.
    """
    try:
        import numba
    except ImportError:
        return function
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # no folder for the cache is writable
        return numba.njit(nogil=True, error_model="numpy")(function)


@compiled
def pick(weights: Array, count: int, uniform: float) -> int:
    """Draw an index below `count`, in proportion to its weight."""
    left = uniform * weights[:count].sum()
    for k in range(count - 1):
        left -= weights[k]
        if left < 0:
            return k
    return count - 1


@compiled
def _forward(initial: Array, moves: Array, log_likelihoods: Array, first: Array) -> tuple[Array, Array]:
    T, K = log_likelihoods.shape
    filtered, scores = np.empty((T, K)), np.empty(T)
    for t in range(T):
        now, top, total = t if len(moves) > 1 else 0, -np.inf, 0.0
        for k in range(K):
            top = max(top, log_likelihoods[t, k])
        for k in range(K):
            prior = initial[k] if first[t] else 0.0
            for j in range(0 if first[t] else K):
                prior += filtered[t - 1, j] * moves[now, j, k]
            filtered[t, k] = (prior + TINY) * math.exp(log_likelihoods[t, k] - top)
            total += filtered[t, k]
        for k in range(K):
            filtered[t, k] /= total
        scores[t] = top + math.log(total)
    return filtered, scores


@compiled
def _draw(filtered: Array, moves: Array, first: Array, uniforms: Array) -> Array:
    T, K = filtered.shape
    labels, weights = np.empty(T, np.int64), np.empty(K)
    for t in range(T - 1, -1, -1):
        for k in range(K):
            ends = t == T - 1 or first[t + 1]
            weights[k] = filtered[t, k] * (1.0 if ends else moves[(t + 1) % len(moves), k, labels[t + 1]] + TINY)
        labels[t] = pick(weights, K, uniforms[t])
    return labels


@compiled
def _backward(filtered: Array, moves: Array, first: Array, summed: bool) -> tuple[Array, Array]:
    T, K = filtered.shape
    marginals, pairs = filtered.copy(), np.zeros((1 if summed else T, K, K))
    for t in range(T - 1, 0, -1):
        if first[t]:
            continue
        now, place = t if len(moves) > 1 else 0, 0 if summed else t
        for j in range(K):
            marginals[t - 1, j] = 0.0
        for k in range(K):
            total = TINY
            for j in range(K):
                total += filtered[t - 1, j] * moves[now, j, k]
            share = marginals[t, k] / total
            for j in range(K):
                pair = filtered[t - 1, j] * moves[now, j, k] * share
                pairs[place, j, k] += pair
                marginals[t - 1, j] += pair
    return marginals, pairs


@dataclass(frozen=True)
class Forward:
    moves: Array
    first: Array
    filtered: Array  # (T, K)
    scores: Array  # (T,) log p(y_t | y_1..t-1)

    @classmethod
    def run(cls, initial: Array, moves: Array, log_likelihoods: Array, first: Array) -> "Forward":
        """Run the forward pass.

        `moves` is (K, K) from row to column, or (T, K, K) into each time. `first` marks the starts of runs.
        """
        moves = moves.reshape(-1, *moves.shape[-2:])
        initial, moves, log_likelihoods = map(np.ascontiguousarray, (initial, moves, log_likelihoods))
        return cls(moves, first, *_forward(initial, moves, log_likelihoods, first))

    def draw(self, rng: np.random.Generator) -> Array:
        return _draw(self.filtered, self.moves, self.first, rng.random(len(self.first)))

    def smooth(self, summed: bool = False) -> tuple[Array, Array]:
        """Return the smoothed p(z_t), and p(z_{t-1}, z_t), which is 0 at the start of a run.

        The second is (T, K, K), or if `summed` over time, (1, K, K).
        """
        return _backward(self.filtered, self.moves, self.first, summed)


def count_moves(labels: Array, first: Array, K: int) -> Array:
    """Return (K + 1, K), the transitions from row to column. The last row counts the states that runs start in."""
    sources = np.where(first, K, np.roll(labels, 1))
    return np.bincount(sources * K + labels, minlength=(K + 1) * K).reshape(K + 1, K)


def block_labels(T: int, K: int, rng: np.random.Generator) -> Array:
    """Return first labels for any of the models: stretches of random length, in a random order using every state."""
    length = max(1, min(int(rng.integers(10, 60)), T // K))
    count = -(-T // length)
    return np.repeat(rng.permutation(count) % K, length)[:T]
