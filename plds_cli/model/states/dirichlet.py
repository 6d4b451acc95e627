"""The hierarchical Dirichlet process behind the transitions (Teh et al. 2006; Escobar and West 1995)."""

import numpy as np
from scipy.special import gammaln

from plds_cli.model.core.records import Array
from plds_cli.model.states.markov import TINY


def dirichlet(concentrations: Array, rng: np.random.Generator) -> Array:
    """Return a Dirichlet draw for each row, with no entry exactly zero."""
    draws = rng.gamma(concentrations) + TINY
    return draws / draws.sum(axis=-1, keepdims=True)


def log_moves(moves: Array, prior: Array, total: float | Array) -> float:
    """Return log p(labels), with each row of the transition matrix integrated out. `total` is a prior row's sum."""
    used = moves > 0
    prior = np.broadcast_to(prior, moves.shape)[used]
    return float(
        (gammaln(total) - gammaln(total + moves.sum(axis=1))).sum()
        + (gammaln(prior + moves[used]) - gammaln(prior)).sum()
    )


def draw_tables(moves: Array, prior: Array, rng: np.random.Generator) -> Array:
    """Draw how many of each transition's counts were fresh draws from the prior."""
    counts = moves.ravel()
    cell = np.repeat(np.arange(counts.size), counts)
    earlier, weight = (
        np.arange(len(cell)) - (counts.cumsum() - counts)[cell],
        np.broadcast_to(prior, moves.shape).ravel()[cell],
    )
    fresh = (earlier == 0) | (rng.random(len(cell)) * (earlier + weight) < weight)
    return np.bincount(cell[fresh], minlength=counts.size).reshape(moves.shape)


def draw_concentration(
    value: float, customers: Array, tables: int, prior: tuple[float, float], rng: np.random.Generator
) -> float:
    """Draw a Dirichlet process's concentration, given the customers of each restaurant and the tables of all.

    `prior` is the shape and rate of a Gamma.
    """
    customers = customers[customers > 0]
    rate = prior[1] - np.log(rng.beta(value + 1, customers)).sum()
    shape = prior[0] + tables - (rng.random(len(customers)) * (customers + value) < customers).sum()
    return float(rng.gamma(shape) / rate)
