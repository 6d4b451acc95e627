"""The loop that every EM-like estimator here runs, with its stopping rule."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from plds_cli.errors import PldsError
from plds_cli.model.core.records import Progress, no_progress

CONVERGED, MAX_ITER = "converged", "max_iter"


class Scored(Protocol):
    @property
    def objective(self) -> float: ...


State = TypeVar("State", bound=Scored)
Reached = TypeVar("Reached")


@dataclass(frozen=True)
class Stopping:
    max_iter: int
    least_gain: float  # stop once an iteration lowers the objective by less; 0 never stops
    rounding: float = math.inf  # the largest rise that rounding can explain; infinite where a rise is legitimate


@dataclass(frozen=True)
class Descent(Generic[Reached]):
    state: Reached
    history: list[float]  # the objective after each iteration
    stop_reason: str


def iterate(
    state: State,
    step: Callable[[State], State],
    stopping: Stopping,
    progress: Progress = no_progress,
    stage: str = "EM",
) -> Descent[State]:
    """Apply `step` until the objective stops falling. A rise beyond rounding is an error."""
    history: list[float] = []
    previous = state.objective
    for iteration in range(1, stopping.max_iter + 1):
        state = step(state)
        objective = state.objective
        if not math.isfinite(objective) or objective - previous > stopping.rounding:
            trouble = f"rose by {objective - previous:.3g}" if math.isfinite(objective) else "is no longer finite"
            raise PldsError(
                f"The fit failed: its objective {trouble} at iteration {iteration}. "
                "Try a smaller -d, or --precision double."
            )
        history.append(objective)
        progress(stage, iteration, stopping.max_iter)
        if stopping.least_gain and previous - objective < stopping.least_gain:
            return Descent(state, history, CONVERGED)
        previous = objective
    return Descent(state, history, MAX_ITER)
