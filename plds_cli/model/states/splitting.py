"""Proposals that divide the volumes of one state in two, for split-merge moves (after Jain and Neal 2004).

The proposal is the posterior of a small two-state HMM, so it can move whole stretches and its probability is exact.
It depends on the volumes of both halves together, never on how they are divided now, so a merge can evaluate it too.
"""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.states.markov import Forward
from plds_cli.model.states.regression import Regression

STICKINESS = (0.6, 0.9, 0.98, 0.995)
REFINEMENTS = 3


@dataclass(frozen=True)
class Proposal:
    members: Array  # rows, in order
    forward: Forward
    log_likelihoods: Array

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw a division: True for the members that go with the second anchor."""
        return self.forward.draw(rng) == 1

    def log_probability(self, second: Array) -> float:
        halves = second.astype(int)
        steps = np.where(self.forward.first, 0.5, self.forward.moves[0, np.roll(halves, 1), halves])
        return float(
            np.log(steps).sum() + self.log_likelihoods[np.arange(len(halves)), halves].sum() - self.forward.scores.sum()
        )


def propose(
    data: Regression, members: Array, anchors: Array, w: Array, scale: float, rng: np.random.Generator
) -> Proposal:
    """Return a proposal to divide the `members` between the two `anchors`.

    Half of the proposals look at the data, which finds real splits. The others do not, which undoes chance ones.
    """
    stay, part, w = STICKINESS[rng.integers(len(STICKINESS))], data.take(members), w[members]
    moves, first = np.array([[stay, 1 - stay], [1 - stay, stay]]), part.first | (np.diff(members, prepend=-2) > 1)
    places = np.searchsorted(members, anchors)

    def conditioned(log_likelihoods: Array) -> Proposal:
        log_likelihoods[places, [1, 0]] = -np.inf
        return Proposal(members, Forward.run(np.full(2, 0.5), moves, log_likelihoods, first), log_likelihoods)

    if rng.random() < 0.5:
        return conditioned(np.zeros((len(members), 2)))
    shares = np.exp(-np.abs(members[:, None] - anchors) / (data.m + data.d)) + 0.01
    for _ in range(REFINEMENTS):
        emissions = np.array([part.emission(share * w, share @ part.usable, scale) for share in shares.T])
        proposal = conditioned(part.log_densities(emissions, w=w))
        shares = proposal.forward.smooth()[0]
    return proposal


def split_gain(data: Regression, members: Array, second: Array, w: Array, scale: float) -> float:
    """Return the log marginal likelihood of the two halves, less that of the whole."""
    part, w = data.take(members), w[members]
    return (
        part.log_marginal(second, w, scale)
        + part.log_marginal(~second, w, scale)
        - part.log_marginal(second | True, w, scale)
    )


def accepted(log_ratio: float, splitting: bool, rng: np.random.Generator) -> bool:
    """Draw whether a split or merge is accepted. `log_ratio` is that of the split, and a merge has its inverse."""
    return bool(-rng.exponential() < (log_ratio if splitting else -log_ratio))
