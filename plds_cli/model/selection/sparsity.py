"""Choose lambda_a by blocked cross-validation of one-step prediction, on the states alone."""

import numpy as np

from plds_cli.model.core.dynamics import regressors
from plds_cli.model.core.lasso import Lasso
from plds_cli.model.core.records import Array, Penalties, Search, Timeline
from plds_cli.threads import threaded_blas

FOLDS = 5
# Each row of A is a lasso of its own, so a large A is judged on this many of them.
TARGETS = 32
# Candidates in units of sqrt(T), the standard deviation of the lasso's gradient at an absent edge of unit variance.
GRID = 2.0 ** np.arange(5, -3.1, -0.25)
PATIENCE = 4
# The minimum predicts best but keeps many false edges. Give up this share of what the edges gain for a sparser graph.
LEAN = 0.15
# Below this, a third of the absent edges get in. The search goes there only when a few spikes rule the error.
LEAST = 1.0


def validation_errors(states: Array, timeline: Timeline, penalize_diagonal: bool, patience: int = PATIENCE) -> Array:
    """Mean squared held-out error along GRID, from sparse to dense, until `patience` candidates past the best."""
    d, n_inputs = states.shape[1], timeline.inputs.shape[1]
    targets = np.linspace(0, d - 1, min(d, TARGETS)).astype(int)
    Z, X = regressors(states, timeline, timeline.pairs), states[timeline.pairs][:, targets]
    folds = np.array_split(np.arange(len(X)), min(FOLDS, len(X)))
    gram, cross = Z.T @ Z, X.T @ Z
    grams, crosses = np.array([gram - Z[f].T @ Z[f] for f in folds]), np.array([cross - X[f].T @ Z[f] for f in folds])
    unit = np.array([Penalties(np.sqrt(len(X) - len(f)), 0, 0, penalize_diagonal).weights(d, n_inputs) for f in folds])
    lasso, solutions, errors = Lasso(grams, crosses), np.zeros_like(crosses), []
    for candidate in GRID:
        with threaded_blas(d**3):
            solutions = lasso.solve(candidate * unit[:, targets], solutions, 1e-3, 300)
            errors.append(
                sum(np.square(X[f] - Z[f] @ W.T).sum() for f, W in zip(folds, solutions, strict=True)) / X.size
            )
        if candidate <= 2 and min(errors[-patience:]) > 1.001 * min(errors):
            break
    return np.array(errors)


def lean_choice(errors: Array, n_pairs: float) -> Search:
    values = GRID[: len(errors)] * np.sqrt(n_pairs)
    allowed = errors.min() + LEAN * (errors[0] - errors.min())
    return Search(values, errors, float(max(values[np.argmax(errors <= allowed)], LEAST * np.sqrt(n_pairs))))


def choose_lambda_a(states: Array, timeline: Timeline, penalize_diagonal: bool) -> Search:
    return lean_choice(validation_errors(states, timeline, penalize_diagonal), len(timeline.pairs))
