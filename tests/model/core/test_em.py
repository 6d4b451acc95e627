"""The loop and its stopping rule."""

from dataclasses import dataclass

import numpy as np
import pytest

from plds_cli.errors import PldsError
from plds_cli.model.core.em import Stopping, iterate


@dataclass
class Scored:
    objective: float


@pytest.mark.parametrize(("value", "says"), [(11.0, "rose by 1"), (np.nan, "no longer finite")])
def test_a_rising_or_nan_objective_is_an_error(value, says):
    with pytest.raises(PldsError, match=says):
        iterate(Scored(10.0), lambda _: Scored(value), Stopping(5, 0, 1e-6))


def test_the_history_is_what_was_computed_even_where_rounding_raised_it():
    values = iter([9.0, 9.0000005, 8.0])
    assert iterate(Scored(10.0), lambda _: Scored(next(values)), Stopping(3, 0, 1e-6)).history == [9.0, 9.0000005, 8.0]
