"""The Python API, as `help()` and an editor show it."""

import doctest
import inspect
import pydoc

import pytest

import plds_cli as plds
from scripts.stub import STUB, stub

FUNCTIONS = [name for name in plds.__all__ if name.islower()]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_example_runs_and_each_parameter_is_explained(name):
    function = getattr(plds, name)
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(function.__doc__, {}, name, None, 0))
    assert (result.failed, result.attempted > 1) == (0, True)
    assert all(f"\n{parameter} : " in inspect.getdoc(function) for parameter in inspect.signature(function).parameters)


def test_help_lists_the_functions_with_their_keywords():
    assert "high_pass: float | None = None" in pydoc.plain(pydoc.render_doc(plds))


def test_the_stub_is_current():
    assert STUB.read_text() == stub(), "run python -m scripts.stub"
