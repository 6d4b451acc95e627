"""A hidden Markov model with a regression in each state, and its fit by EM (Baum et al. 1970)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.states.markov import Forward, count_moves
from plds_cli.model.states.regression import Regression
from plds_cli.threads import map_ahead

IMAGINED_MOVES = 1.0  # the prior adds this to the count of each transition, so that none is impossible
PART_VALUES = 2**16  # whole runs are worked on in parts of about this size, which stay in the processor's cache


@dataclass(frozen=True)
class Hmm:
    """One set of parameters of a hidden Markov model."""

    moves: Array  # (K + 1, K); the last row is for the start of a run
    emissions: Array  # (K, d, m + d)
    tails: float = np.inf  # degrees of freedom; infinite for Gaussian noise

    def forward(self, data: Regression) -> Forward:
        moves = self.moves / self.moves.sum(axis=1, keepdims=True)
        return Forward.run(moves[-1], moves[:-1], data.log_densities(self.emissions, self.tails), data.first)


@dataclass(frozen=True)
class Moments:
    """What the M-step needs of the volumes in each state."""

    scatters: Array  # (K, m + d, m + d)
    counts: Array  # (K,)
    moves: Array  # (K + 1, K) counts of transitions, and of the states that runs start in

    @classmethod
    def of(cls, data: Regression, probabilities: Array, moves: Array) -> "Moments":
        weights = probabilities.T * data.usable
        return cls(np.array([data.scatter(own) for own in weights]), weights.sum(axis=1), moves)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.scatters + other.scatters, self.counts + other.counts, self.moves + other.moves)


@dataclass(frozen=True)
class Step:
    """Where EM stands: a model, and what the volumes say under it."""

    model: Hmm
    moments: Moments
    loglik: float
    objective: float  # minus the log posterior


@dataclass(frozen=True)
class Em:
    """The steps of EM towards the posterior mode. Its memory does not grow with the volumes.

    Without `memory`, each volume's state is drawn afresh, which makes the model a mixture.
    """

    data: Regression
    memory: bool = True

    @cached_property
    def parts(self) -> list[Regression]:
        starts = np.flatnonzero(self.data.first)
        edges = starts[np.diff(starts * self.data.rows.shape[1] // PART_VALUES, prepend=-1) > 0]
        return [self.data.take(slice(*ends)) for ends in zip(edges, [*edges[1:], None], strict=True)]

    def from_labels(self, labels: Array, K: int) -> Step:
        return self.expect(
            self.maximise(Moments.of(self.data, np.eye(K)[labels], count_moves(labels, self.data.first, K)))
        )

    def maximise(self, moments: Moments) -> Hmm:
        moves = IMAGINED_MOVES + (moments.moves if self.memory else np.tile(moments.counts, (len(moments.moves), 1)))
        emissions = np.array(list(map(self.data.mode, moments.scatters, moments.counts)))
        return Hmm(moves / moves.sum(axis=1, keepdims=True), emissions)

    def expect(self, model: Hmm) -> Step:
        def of_part(part: Regression) -> tuple[Moments, float]:
            forward = model.forward(part)
            probabilities, pairs = forward.smooth(summed=True)
            moves = np.vstack([pairs[0], probabilities[part.first].sum(axis=0)])
            return Moments.of(part, probabilities, moves), float(forward.scores.sum())

        results = map_ahead(of_part, self.parts) if len(self.parts) > 1 else map(of_part, self.parts)
        moments, loglik = next(results)
        for more, score in results:
            moments, loglik = moments + more, loglik + score
        on_moves = IMAGINED_MOVES * np.log(model.moves if self.memory else model.moves[0]).sum()
        return Step(model, moments, loglik, -(loglik + on_moves + self.data.log_prior(model.emissions)))

    def step(self, last: Step) -> Step:
        return self.expect(self.maximise(last.moments))

    def probabilities(self, model: Hmm) -> Array:
        """Return (T, K), the probability of each state given all the volumes."""
        return np.concatenate([model.forward(part).smooth(summed=True)[0] for part in self.parts])
