"""The result of `plds contrast` on a folder of states."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.population.shuffles import Effects
from plds_cli.results import names
from plds_cli.results.contrast import Tested
from plds_cli.results.text import SHORT, write_columns

MEASURES = {"occupancy": "occupancy", "dwell": "dwell time"}  # each column of scans.tsv that is tested, in words


@dataclass(frozen=True)
class StateContrast(Tested):
    effects: Effects  # (states × measures), flat
    weights: Array  # (rows, states × measures) the subjects' own values
    states_supported: bool | None  # the verdict of `states`

    def columns(self) -> dict[str, Any]:
        """The rows of `states.tsv`."""
        K, tests = len(self.effects.z) // len(MEASURES), vars(self.effects).copy()
        rows = {"state": np.repeat(np.arange(K), len(MEASURES)), "measure": np.tile(list(MEASURES), K)}
        p_fwe = tests.pop("p_fwe")
        return rows | tests | {"supported": (tests["q"] <= self.fdr).astype(int), "p_fwe": p_fwe}

    def titles(self) -> list[str]:
        """What each row of `columns` tests, in words."""
        rows = self.columns()
        return [f"{MEASURES[name]} of state {k}" for k, name in zip(rows["state"], rows["measure"], strict=True)]

    @property
    def answer(self) -> str:
        """Whether any measure differs, and which most clearly."""
        z, q = self.effects.z, self.effects.q
        if self.too_few or not np.isfinite(z).any():
            return "the time in each state cannot be tested"
        k, count = int(np.nanargmax(np.abs(z))), int((q <= self.fdr).sum())
        verb = f"differ by {self.effect}" if self.levels else f"change with {self.effect}"
        said = f"{count} of {len(z)} measures are shown to {verb}" if count else f"no measure is shown to {verb}"
        said = said.replace(" are ", " is ", count == 1)
        return f"{said}; the clearest is the {self.titles()[k]} (z = {z[k]:.1f}, q = {q[k]:.2g})"

    @property
    def caveat(self) -> str | None:
        if self.states_supported:
            return None
        return (
            "The states were not shown to be more than a division of stationary scans, so a difference in them may be "
            "one in the scans' overall connectivity or spectra."
        )

    def summary(self) -> dict[str, Any]:
        """The content of `contrast.json`."""
        return self.design_summary() | {
            "states": int((self.effects.q <= self.fdr).sum()),
            "states_fwe": int((self.effects.p_fwe <= self.fdr).sum()),
            "states_supported": self.states_supported,
        }


def write_state_contrast(folder: Path, result: StateContrast) -> None:
    write_columns(folder / names.STATES, columns := result.columns())
    count, tests = result.weights.shape
    values = {name: np.repeat(columns[name], count) for name in ("state", "measure")}
    values |= {"subject": np.tile(result.subjects, tests), "effect": np.tile(result.values, tests)}
    write_columns(folder / names.VALUES, values | {"weight": result.weights.T.ravel()}, SHORT)
