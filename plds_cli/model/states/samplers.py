"""Markov chains over state sequences: the infinite HMM, its sticky truncation, and the one-state model.

A sweep of the infinite HMM redraws every label with the states' parameters integrated out, tries one split or merge,
and samples the Dirichlet-process concentrations. It then draws parameters once, to redraw whole stretches of labels,
the prior's scale and the volumes' noise scales. Splits are proposed by a small two-state HMM, as the restricted Gibbs
scans of Nielsen (2015) cannot move a stretch of volumes. docs/state-models.md lists every departure from the thesis.
"""

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.states import splitting
from plds_cli.model.states.dirichlet import dirichlet, draw_concentration, draw_tables, log_moves
from plds_cli.model.states.gibbs import sweep_labels
from plds_cli.model.states.hmm import Hmm
from plds_cli.model.states.markov import TINY, Forward, block_labels, count_moves
from plds_cli.model.states.regression import Regression, log_student

# Gamma priors, as (shape, rate).
ALPHA, GAMMA, STICKY_TOTAL = (2.0, 1.0), (2.0, 2.0), (2.0, 0.1)
# The prior scale has mean 1, and a prior worth this many states. Left free on a short scan, it shrinks until a state
# of a few volumes costs nothing, and one state is reported as dozens.
SCALE_STATES = 10
STICKY_SHARE = (10.0, 1.0)  # Beta prior of the part of a row's concentration that goes to staying
TAILS = (3.0, 5.0, 8.0, 15.0, 30.0, 100.0, 1000.0)  # equally likely degrees of freedom of the noise scales
FIRST_STATES = 4
NEW_PER_SWEEP = 20  # room for the states born in one sweep, which is exact unless it fills; three is the most seen


class OneState:
    """The sampler of the one-state model, and the base of the others.

    It draws what all samplers share: the states' parameters, the prior scale and the noise scales.
    """

    def __init__(self, data: Regression, rng: np.random.Generator, heavy: bool) -> None:
        self.data, self.rng, self.tails = data, rng, TAILS[2] if heavy else np.inf
        self.labels, self.w, self.scale = np.zeros(len(data.rows), np.int64), np.ones(len(data.rows)), 1.0

    def draw_emissions(self, K: int) -> Array:
        members = [(self.labels == k) & self.data.usable for k in range(K)]
        return np.array(
            [self.data.emission(in_state * self.w, in_state.sum(), self.scale, self.rng) for in_state in members]
        )

    def draw_scales(self, emissions: Array) -> None:
        data = self.data
        shape = (SCALE_STATES + len(emissions)) * data.dof * data.d / 2
        rate = (SCALE_STATES * data.d + np.square(emissions[:, :, data.m :]).sum()) * data.dof / 2
        self.scale = float(self.rng.gamma(shape) / rate)
        if self.tails < np.inf:
            energies = data.energies(emissions)[np.arange(len(self.labels)), self.labels]
            logs = [log_student(energies[data.usable], data.d, tails).sum() for tails in TAILS]
            self.tails = TAILS[int(np.argmax(logs + self.rng.gumbel(size=len(TAILS))))]
            self.w = 2 * self.rng.gamma((self.tails + data.d * data.usable) / 2) / (self.tails + energies)

    def sweep(self) -> Hmm:
        emissions = self.draw_emissions(1)
        self.draw_scales(emissions)
        return Hmm(np.ones((2, 1)), emissions, self.tails)

    def moves(self, K: int, labels: Array | None = None) -> Array:
        return count_moves(self.labels if labels is None else labels, self.data.first, K)

    def halves(self) -> tuple[int, int, Array, Array, float]:
        """Pick two volumes. Returns their states, the volumes of both, a division, and its log ratio so far."""
        anchors = self.rng.choice(len(self.labels), 2, replace=False)
        a, b = self.labels[anchors]
        members = np.flatnonzero((self.labels == a) | (self.labels == b))
        proposal = splitting.propose(self.data, members, anchors, self.w, self.scale, self.rng)
        second = proposal.draw(self.rng) if a == b else self.labels[members] == b
        gain = splitting.split_gain(self.data, members, second, self.w, self.scale)
        return a, b, members, second, gain - proposal.log_probability(second)


class InfiniteHmm(OneState):
    """The sampler of the infinite HMM: beta ~ GEM(gamma), and each row of the transition matrix ~ DP(alpha, beta)."""

    def __init__(self, data: Regression, rng: np.random.Generator, split_merge: bool = True) -> None:
        super().__init__(data, rng, heavy=True)
        self.labels, self.split_merge = block_labels(len(data.rows), FIRST_STATES, rng), split_merge
        self.beta = np.full(self.labels.max() + 2, 1 / (self.labels.max() + 2))  # the last entry is all unseen states
        self.alpha = self.gamma = 1.0

    def adopt(self, labels: Array, beta: Array) -> None:
        used, self.labels = np.unique(labels, return_inverse=True)
        self.beta = np.append(beta[used], np.delete(beta, used).sum()).clip(TINY)

    def draw_labels(self) -> None:
        data, K = self.data, len(self.beta) - 1
        room = K + NEW_PER_SWEEP + 1
        factors = np.tile(np.diag(np.sqrt(data.prior(self.scale))), (room, 1, 1))
        factors[:K] = [data.factor((self.labels == k) * self.w, self.scale) for k in range(K)]
        beta, rows = np.pad(self.beta, (0, NEW_PER_SWEEP)), data.rows * np.sqrt(self.w[:, None])
        sweep_labels(
            rows, data.m, float(data.dof), data.usable, data.first, self.labels, factors, self.moves(room), beta, K,
            self.alpha, self.gamma, self.rng.random((len(rows), 2)),
        )  # fmt: skip
        self.adopt(self.labels, beta)

    def try_split_merge(self) -> None:
        """Propose one split or merge, and accept or reject it.

        A split also divides the state's weight, uniformly. Weights have the density gamma^K / prod(beta_k).
        """
        a, b, members, second, ratio = self.halves()
        is_split, K = a == b, len(self.beta) - 1
        apart, together, beta_apart = self.labels.copy(), self.labels.copy(), np.insert(self.beta, K, 0.0)
        if is_split:
            b, share = K, self.rng.random()
            apart[members[second]], beta_apart[[a, b]] = (
                b,
                np.maximum(self.beta[a] * np.array([share, 1 - share]), TINY),
            )
        together[members], whole = a, beta_apart[a] + beta_apart[b]
        beta_together = beta_apart.copy()
        beta_together[[a, b]] = whole, 0.0
        ratio += np.log(self.gamma) + 2 * np.log(whole) - np.log(beta_apart[[a, b]]).sum()
        for sign, labels, beta in ((1, apart, beta_apart), (-1, together, beta_together)):
            ratio += sign * log_moves(self.moves(K + 1, labels), self.alpha * beta[:-1], self.alpha)
        if splitting.accepted(ratio, is_split, self.rng):
            self.adopt(*((apart, beta_apart) if is_split else (together, beta_together)))

    def sweep(self) -> Hmm:
        self.draw_labels()
        if self.split_merge:
            self.try_split_merge()
        K, rng = len(self.beta) - 1, self.rng
        moves = self.moves(K)
        tables = draw_tables(moves, self.alpha * self.beta[:-1], rng)
        self.alpha = draw_concentration(self.alpha, moves.sum(axis=1), tables.sum(), ALPHA, rng)
        self.gamma = draw_concentration(self.gamma, tables.sum(keepdims=True)[0], K, GAMMA, rng)
        self.beta = dirichlet(np.append(tables.sum(axis=0), self.gamma), rng)

        # Parameters are drawn only to redraw the scales and whole stretches of labels, and are then forgotten.
        emissions, rows = (
            self.draw_emissions(K),
            dirichlet(np.pad(moves, ((0, 0), (0, 1))) + self.alpha * self.beta, rng)[:, :-1],
        )
        labels = Forward.run(rows[-1], rows[:-1], self.data.log_densities(emissions, self.tails), self.data.first).draw(
            rng
        )
        if np.bincount(labels, minlength=K).all():
            self.labels = labels
        self.draw_scales(emissions)
        return Hmm(rows, emissions, self.tails)


class StickyHmm(OneState):
    """The weak limit of the sticky HDP-HMM with at most K states (Fox et al. 2008), by blocked Gibbs sampling."""

    def __init__(self, data: Regression, rng: np.random.Generator, K: int) -> None:
        super().__init__(data, rng, heavy=False)
        self.K, self.labels = K, block_labels(len(data.rows), min(K, FIRST_STATES), rng)
        self.beta, self.total, self.share, self.gamma = np.full(K, 1 / K), 10.0, 0.9, 1.0

    def _prior(self) -> Array:
        """Return the concentrations of each row. The last row, for the start of a run, has no stickiness."""
        return np.vstack([self.total * ((1 - self.share) * self.beta + self.share * np.eye(self.K)), self.beta]).clip(
            TINY
        )

    def try_split_merge(self) -> None:
        """Propose one split or merge, and accept or reject it.

        Without this, two copies of one state each overfit their own stretches, and rarely join.
        """
        a, b, members, second, ratio = self.halves()
        is_split, together, apart = a == b, self.labels.copy(), self.labels.copy()
        together[members] = a
        free = np.setdiff1d(np.arange(self.K), together)
        if not len(free):
            return
        apart[members[second]] = self.rng.choice(free) if is_split else b
        prior = self._prior()
        scores = [log_moves(self.moves(self.K, labels), prior, prior.sum(axis=1)) for labels in (apart, together)]
        if splitting.accepted(ratio + scores[0] - scores[1] + np.log(len(free)), is_split, self.rng):
            self.labels = apart if is_split else together

    def sweep(self) -> Hmm:
        self.try_split_merge()
        rng, K, moves = self.rng, self.K, self.moves(self.K)
        tables = draw_tables(moves, self._prior(), rng)
        sticky = rng.binomial(tables[:K].diagonal(), self.share / (self.share + self.beta * (1 - self.share)))
        self.total = draw_concentration(self.total, moves[:K].sum(axis=1), tables[:K].sum(), STICKY_TOTAL, rng)
        self.share = float(rng.beta(STICKY_SHARE[0] + sticky.sum(), STICKY_SHARE[1] + tables[:K].sum() - sticky.sum()))
        from_beta = tables.sum(axis=0) - sticky
        dishes = draw_tables(from_beta, np.array(self.gamma / K), rng).sum()
        self.gamma = draw_concentration(self.gamma, from_beta.sum(keepdims=True), dishes, GAMMA, rng)
        self.beta = dirichlet(from_beta + self.gamma / K, rng)
        model = Hmm(dirichlet(moves + self._prior(), rng), self.draw_emissions(K))
        self.labels = model.forward(self.data).draw(rng)
        self.draw_scales(model.emissions)
        return model
