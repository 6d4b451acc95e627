"""What the estimators are told. The command line's options have the same names, and give the defaults."""

from dataclasses import dataclass, fields
from typing import Self

AUTO = "auto"  # a penalty that is to be chosen from the data


class _FromAttributes:
    @classmethod
    def of(cls, source: object) -> Self:
        """Return the settings that any object with these attributes holds."""
        return cls(**{item.name: getattr(source, item.name) for item in fields(cls)})  # type: ignore[arg-type]


@dataclass(frozen=True)
class Settings(_FromAttributes):
    """The settings of the linear dynamical system."""

    lambda_a: float | str
    lambda_c: float
    smoothness: float | str
    rotation: str  # oblique, varimax or none
    start: str  # whitened or paper
    penalize_diagonal: bool
    max_iter: int
    tol: float  # the least gain for each data value; 0 never stops


@dataclass(frozen=True)
class StateSettings(_FromAttributes):
    """The settings of the models whose dynamics switch between states."""

    model: str
    order: int
    n_states: int | None
    sweeps: int
    chains: int
    seed: int
    holdout: int | None
    split_merge: bool
    lambda_a: float | str
